//! Deletes the cursors of broadcast consumers whose registration has expired.

use std::time::Duration;

use rowmq_commit::Result;

use super::{BackgroundJob, NextStep};
use crate::broker::Broker;

pub(super) struct BroadcastExpiry;

impl BackgroundJob for BroadcastExpiry {
    const NAME: &str = "departures";
    const INTERVAL: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        let (catalog, mut result) = (broker.snapshot().await?.catalog, Ok(NextStep::AfterInterval));
        for group in catalog.groups.values().filter(|group| !group.members.is_empty()) {
            result = broker.remove_departed_members(group).await.and(result);
        }
        result
    }
}
