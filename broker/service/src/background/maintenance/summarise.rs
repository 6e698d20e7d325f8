//! Adds new messages to the summaries, which are the Bloom filters that a search by key or tag
//! uses.

use rowmq_commit::{Result, transact};
use rowmq_engine::{Millis, Offset};
use rowmq_store::{LogRowFilter, MaintenanceState, Partition, PartitionId, Session, Summary};

use crate::broker::Broker;

/// The number of offsets that one step scans for a message with a key or a tag.
const SCAN_OFFSETS: i64 = 1 << 18;
/// The number of offsets that one step reads, from the first such message.
const READ_OFFSETS: i64 = 1 << 14;

pub(super) async fn step(broker: &Broker, id: PartitionId) -> Result<()> {
    let (permit, mut session, snapshot) = broker.storage.bulk_read().await?;
    let before = session.get_maintenance_state(id).await?.summarised_to;
    let Some(partition) = session.list_partitions(vec![id]).await?.pop() else { return Ok(()) };
    let (summarised_to, summaries) = summarise(&mut session, &partition, before).await?;
    drop((permit, session));

    // If the step has not reached the head, the partition stays due.
    let summarised_at = if summarised_to < partition.head { Millis(0) } else { snapshot.now };
    transact!(broker.storage, |tx| {
        let state = tx.lock_maintenance_state(id).await?;
        // The summaries were built without a lock. Discard them if another broker has saved its
        // own.
        if state.summarised_to == before {
            tx.upsert_summaries(id, &summaries).await?;
            tx.upsert_maintenance_state(MaintenanceState { summarised_to, summarised_at, ..state })
                .await?;
        }
        Ok(())
    })
    .await
}

/// Returns the offset that was reached, and the summaries that are new or have grown.
async fn summarise(
    session: &mut Session,
    partition: &Partition,
    from: Offset,
) -> Result<(Offset, Vec<Summary>)> {
    let (id, from) = (partition.id, from.max(partition.tail));
    let end = partition.head.min(from + SCAN_OFFSETS).max(from);
    let Some(first) = session.find_log_row(id, from..end, LogRowFilter::LABELLED).await? else {
        return Ok((end, Vec::new()));
    };
    let mut summaries = Vec::from_iter(session.get_last_summary(id).await?);
    let mut next = first;
    for segment in session.list_segments(id, first..end.min(first + READ_OFFSETS)).await? {
        next = next.max(segment.first_offset);
        for message in segment.messages_from(next).unwrap_or_default() {
            Summary::extend(&mut summaries, next, &message.record)?;
            next += 1;
        }
    }
    Ok((next, summaries))
}
