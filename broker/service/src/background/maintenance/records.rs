//! Maintains the records that only people read: producers, backlog history, sessions and the audit
//! log.

use std::time::Duration;

use rowmq_commit::{Result, transact};
use rowmq_store::{PartitionSet, PartitionWindows};

use crate::{
    background::{BackgroundJob, NextStep},
    broker::Broker,
};

/// Saves the recent producers and the changes of the backlogs.
#[derive(Default)]
pub(super) struct RecordWriter(PartitionWindows);

impl BackgroundJob for RecordWriter {
    const NAME: &str = "notes";
    const INTERVAL: Duration = Duration::from_secs(5);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        broker.save_producers().await?;
        // A sum cannot be split into windows, so the idle partitions are read once for all of them.
        let catalog = &broker.snapshot().await?.catalog;
        let is_last = self.0.next(catalog).is_last();
        let partitions =
            &if is_last { PartitionSet::ALL } else { broker.active_partitions.to_set() };
        if broker.storage.store.read().await?.has_changed_backlogs(partitions, catalog).await? {
            transact!(broker.storage, |tx| Ok(tx.update_backlogs(partitions, catalog).await?))
                .await?;
        }
        Ok(NextStep::AfterInterval)
    }
}

/// Deletes the records that are too old.
pub(super) struct RecordExpiry;

impl BackgroundJob for RecordExpiry {
    const NAME: &str = "expiry of records";
    const INTERVAL: Duration = Duration::from_secs(60);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        transact!(broker.storage, |tx| {
            let now = tx.read_clock().await?.now;
            Ok(NextStep::immediately_if(tx.delete_old_history(now).await?))
        })
        .await
    }
}
