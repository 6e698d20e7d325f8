//! Checkpoints SQLite's write-ahead log, so that the log stays short and no commit batch has to do
//! it.

use std::time::Duration;

use rowmq_commit::Result;

use super::{BackgroundJob, NextStep};
use crate::broker::Broker;

pub(super) struct WalCheckpoint;

impl BackgroundJob for WalCheckpoint {
    const NAME: &str = "checkpoint";
    const INTERVAL: Duration = Duration::from_millis(100);

    async fn wait_for_work(&self, broker: &Broker) {
        broker.dispatcher.changed().await;
    }

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        broker.storage.store.checkpoint_wal().await?;
        Ok(NextStep::AfterInterval)
    }
}
