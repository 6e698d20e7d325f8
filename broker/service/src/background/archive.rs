//! Removes what every group has consumed, once its retention has run out.
//!
//! A *mark* says that all groups had passed an offset by some time. When a mark is older than the
//! retention, the log's tail moves up to it, and the segments below become garbage.

use std::time::Duration;

use rowmq_commit::Result;
use rowmq_store::{Garbage, PartitionId, Session};

use super::{Chore, Pace};
use crate::broker::Broker;

/// The partitions that share a transaction, and whose publishes wait for it.
const STEP: usize = 16;

pub(super) struct Archive;

impl Chore for Archive {
    const NAME: &str = "archive";
    const PAUSE: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        let due = {
            let mut session = broker.storage.store.read().await?;
            let now = session.moment().await?.now;
            session.partitions_to_archive(now).await?
        };
        let mut result = Ok(Pace::Rest);
        for partitions in due.chunks(STEP) {
            if commit(broker, partitions).await.is_ok() {
                continue;
            }
            // One partition that is locked or damaged must not stop the others.
            for partition in partitions {
                result = commit(broker, &[*partition]).await.and(result);
            }
        }
        result
    }
}

async fn commit(broker: &Broker, partitions: &[PartitionId]) -> Result<()> {
    let mut tx = broker.storage.store.begin().await?;
    let result = archive(&mut tx, partitions).await;
    tx.finish(result).await
}

async fn archive(tx: &mut Session, ids: &[PartitionId]) -> Result<()> {
    let mut partitions = tx.lock_partitions(ids.to_vec()).await?;
    let floors = tx.floors(ids).await?;
    // Read after the floors, so that a mark is never older than the settlements that it covers.
    let now = tx.moment().await?.now;
    let mut garbage = Vec::new();
    for partition in &mut partitions {
        if let Some(floor) = floors.get(&partition.id).filter(|floor| **floor > partition.passed) {
            tx.mark(partition, *floor, now).await?;
        }
        if let Some(expired) = tx.take_marks(partition, now - partition.retention).await?
            && let Some((tail, bytes)) = tx.boundary(partition.id, expired).await?
            && tail > partition.tail
        {
            (partition.tail, partition.tail_bytes) = (tail, bytes);
            garbage.push(Garbage::Consumed(partition.id, tail));
        }
    }
    tx.discard(&garbage, now).await?;
    Ok(tx.save_partitions(&partitions).await?)
}
