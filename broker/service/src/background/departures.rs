//! Drops the cursors of broadcast consumers whose registration has expired.

use std::time::Duration;

use rowmq_commit::Result;

use super::{Chore, Pace};
use crate::broker::Broker;

pub(super) struct Departures;

impl Chore for Departures {
    const NAME: &str = "departures";
    const PAUSE: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        let (catalog, mut result) = (broker.snapshot().await?.catalog, Ok(Pace::Rest));
        for group in catalog.groups.values().filter(|group| !group.members.is_empty()) {
            result = broker.drop_departed(group).await.and(result);
        }
        result
    }
}
