//! Adds new messages to the summaries that searches go by.

use rowmq_commit::{Result, transact};
use rowmq_engine::Offset;
use rowmq_store::{Partition, PartitionId, Session, Sought, Summary, Upkeep};

use crate::broker::Broker;

/// The offsets that one step looks through for a labelled message, and that it then reads.
const SKIPPED: i64 = 1 << 18;
const READ: i64 = 1 << 14;

pub(super) async fn step(broker: &Broker, id: PartitionId) -> Result<()> {
    let (turn, mut session, snapshot) = broker.storage.browse().await?;
    let before = session.upkeep(id).await?.summarised;
    let Some(partition) = session.partitions(vec![id]).await?.pop() else { return Ok(()) };
    let (summarised, summaries) = summarise(&mut session, &partition, before).await?;
    drop((turn, session));

    // A step that has not caught up leaves the partition due.
    let summarised_at = if summarised < partition.head { 0 } else { snapshot.now };
    transact!(broker.storage, |tx| {
        let upkeep = tx.lock_upkeep(id).await?;
        // Otherwise another broker has been here.
        if upkeep.summarised == before {
            tx.save_summaries(id, &summaries).await?;
            tx.save_upkeep(Upkeep { summarised, summarised_at, ..upkeep }).await?;
        }
        Ok(())
    })
    .await
}

/// Returns how far it got, and the summaries that are new or have grown.
async fn summarise(
    session: &mut Session,
    partition: &Partition,
    from: Offset,
) -> Result<(Offset, Vec<Summary>)> {
    let (id, from) = (partition.id, from.max(partition.tail));
    let end = partition.head.min(from + SKIPPED).max(from);
    let Some(first) = session.first_sought(id, from..end, Sought::LABELLED).await? else {
        return Ok((end, Vec::new()));
    };
    let mut summaries = Vec::from_iter(session.last_summary(id).await?);
    let mut next = first;
    for segment in session.segments(id, first..end.min(first + READ)).await? {
        next = next.max(segment.first_offset);
        for message in segment.from(next).unwrap_or_default() {
            Summary::extend(&mut summaries, next, &message.record)?;
            next += 1;
        }
    }
    Ok((next, summaries))
}
