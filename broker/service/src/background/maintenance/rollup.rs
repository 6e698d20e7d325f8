//! Keeps the message counts per minute and per day up to date.

use std::time::Duration;

use rowmq_commit::{Result, transact};
use rowmq_store::PartitionWindows;

use crate::{
    background::{BackgroundJob, NextStep},
    broker::Broker,
};

#[derive(Default)]
pub(super) struct StatsRollup(PartitionWindows);

impl BackgroundJob for StatsRollup {
    const NAME: &str = "tallies";
    const INTERVAL: Duration = Duration::from_secs(5);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        let partitions = &broker.next_partitions(&self.0);
        if !broker.storage.store.read().await?.has_stale_stats(partitions).await? {
            return Ok(NextStep::AfterInterval);
        }
        transact!(broker.storage, |tx| Ok(NextStep::immediately_if(
            tx.update_stats(partitions).await?
        )))
        .await
    }
}
