//! Deletes the cursors of broadcast consumers whose registration has expired.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use rowmq_commit::Result;

use super::{BackgroundJob, NextStep};
use crate::broker::Broker;

/// Every member is checked once in this many steps. That finds a member whose registration was
/// deleted by a request that then failed to remove the member.
const STEPS_PER_FULL_CHECK: u32 = 30;

#[derive(Default)]
pub(super) struct BroadcastExpiry {
    steps: AtomicU32,
}

impl BackgroundJob for BroadcastExpiry {
    const NAME: &str = "departures";
    const INTERVAL: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        let (mut session, snapshot) = broker.storage.read().await?;
        let groups = snapshot.catalog.groups.values().filter(|group| !group.members.is_empty());
        let groups = Vec::from_iter(groups);
        let ids = groups.iter().map(|group| group.id).collect();
        let mut expired = session.list_expired_consumers(ids, snapshot.now).await?;
        drop(session);
        let checks_all = self.steps.fetch_add(1, Relaxed).is_multiple_of(STEPS_PER_FULL_CHECK);
        let mut result = Ok(NextStep::AfterInterval);
        for group in groups {
            let mut expired = expired.remove(&group.id).unwrap_or_default();
            expired.retain(|name| group.members.contains(name));
            let names = if checks_all { &*group.members } else { &expired };
            if !names.is_empty() {
                result = broker.remove_departed_members(group, names).await.and(result);
            }
        }
        result
    }
}
