//! Removes the messages that every group has consumed, when their retention has ended.
//!
//! A *retention checkpoint* records that all groups had passed an offset at some time. When a
//! checkpoint is older than the retention, the log's tail moves up to it, and the segments below
//! the tail become garbage.

use std::time::Duration;

use rowmq_commit::Result;
use rowmq_store::{Garbage, LogPosition, PartitionId, PartitionWindows, Session};

use super::{BackgroundJob, NextStep};
use crate::broker::Broker;

/// The number of partitions that one transaction locks. Publishes to them wait for that
/// transaction.
const PARTITIONS_PER_TRANSACTION: usize = 16;

#[derive(Default)]
pub(super) struct LogRetention(PartitionWindows);

impl BackgroundJob for LogRetention {
    const NAME: &str = "archive";
    const INTERVAL: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        let due = {
            let mut session = broker.storage.store.read().await?;
            let now = session.read_clock().await?.now;
            session.list_partitions_to_archive(&broker.next_partitions(&self.0), now).await?
        };
        let mut result = Ok(NextStep::AfterInterval);
        for partitions in due.chunks(PARTITIONS_PER_TRANSACTION) {
            if commit(broker, partitions).await.is_ok() {
                continue;
            }
            // Retry each partition alone, so that a locked or damaged partition does not stop the
            // others.
            for partition in partitions {
                result = commit(broker, &[*partition]).await.and(result);
            }
        }
        result
    }
}

async fn commit(broker: &Broker, partitions: &[PartitionId]) -> Result<()> {
    let mut tx = broker.storage.store.begin().await?;
    let result = advance_tails(&mut tx, partitions).await;
    tx.finish(result).await
}

async fn advance_tails(tx: &mut Session, ids: &[PartitionId]) -> Result<()> {
    let mut partitions = tx.lock_partitions(ids.to_vec()).await?;
    let floors = tx.list_lowest_floors(ids).await?;
    // Read the clock after the floors, so that a checkpoint is never older than the acks that it
    // covers.
    let now = tx.read_clock().await?.now;
    let mut garbage = Vec::new();
    for partition in &mut partitions {
        if let Some(floor) =
            floors.get(&partition.id).filter(|floor| **floor > partition.archive_end)
        {
            tx.upsert_retention_checkpoint(partition, *floor, now).await?;
        }
        if let Some(expired) =
            tx.take_retention_checkpoints(partition, now - partition.retention).await?
            && let Some(LogPosition { offset: tail, bytes }) =
                tx.find_log_row_boundary(partition.id, expired).await?
            && tail > partition.tail
        {
            (partition.tail, partition.tail_bytes) = (tail, bytes);
            garbage.push(Garbage::Segments(partition.id, tail));
        }
    }
    tx.insert_garbage(&garbage, now).await?;
    Ok(tx.upsert_partitions(&partitions).await?)
}
