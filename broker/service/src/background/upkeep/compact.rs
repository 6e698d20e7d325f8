//! Merges the rows that every group has consumed into larger, compressed ones.

use std::ops::Range;

use rowmq_commit::{Result, transact};
use rowmq_engine::{Millis, NEVER, Offset};
use rowmq_store::{
    Bundle, Error as StoreError, Extent, Packed, Partition, PartitionId, Segment, Session, Upkeep,
};

use crate::broker::Broker;

/// What a row takes in the database besides its messages, roughly.
const ROW_BYTES: usize = 128;
/// A row goes only once all of it has expired, so it spans a hundredth of the retention at most.
const LONGEST_SPAN: Millis = 3_600_000;

#[derive(Debug, PartialEq, Eq)]
enum Plan {
    Merge(Range<Offset>),
    /// Until more has been archived, or until this time.
    Wait(Millis),
}

/// Chooses the first of `rows` that make one. They start after `start_bytes` of the partition.
fn plan(rows: &[Extent], start_bytes: i64, most_bytes: i64, span: Millis, now: Millis) -> Plan {
    let Some(first) = rows.first() else { return Plan::Wait(NEVER) };
    let count = |last: &Extent| last.offsets.end - first.offsets.start;
    let fits = |last: &&Extent| {
        count(last) <= Segment::MOST_MESSAGES as i64
            && last.end_bytes - start_bytes <= most_bytes
            && last.appended_at - first.appended_at <= span
    };
    let last = rows.iter().take_while(fits).last().unwrap_or(first);
    let is_full = Some(last) != rows.last() || count(last) >= Segment::MOST_MESSAGES as i64;
    if is_full || first.appended_at + span <= now {
        Plan::Merge(first.offsets.start..last.offsets.end)
    } else {
        Plan::Wait(first.appended_at + span)
    }
}

pub(super) async fn step(broker: &Broker, id: PartitionId) -> Result<()> {
    let most_bytes = broker.storage.store.segment_bytes();
    let (turn, mut session, snapshot) = broker.storage.browse().await?;
    let before = session.upkeep(id).await?;
    let Some(partition) = session.partitions(vec![id]).await?.pop() else { return Ok(()) };
    let (mut after, mut rows) = (before, Vec::new());
    match choose(&mut session, &partition, before.compacted, most_bytes, snapshot.now).await? {
        Plan::Wait(time) => (after.considered, after.compact_at) = (partition.passed, time),
        Plan::Merge(offsets) => {
            rows = session.rows(id, offsets.clone()).await?;
            after.compacted = rows.last().map_or(offsets.end, |last| last.offsets().end);
            // The next step sees whether more is left.
            after.compact_at = 0;
        }
    }
    drop((turn, session));
    let packed = tokio::task::spawn_blocking(move || compress(rows, most_bytes)).await;
    let packed = packed.map_err(|_| StoreError::Damaged("segment"))??;

    transact!(broker.storage, |tx| {
        let upkeep = tx.lock_upkeep(id).await?;
        let current = tx.partitions(vec![id]).await?.pop().map(|it| (it.edition, it.tail));
        // Otherwise another broker has been here, or rows have been changed or removed.
        if upkeep.compacted == before.compacted
            && current == Some((partition.edition, partition.tail))
        {
            tx.replace_rows(&packed).await?;
            let Upkeep { summarised, summarised_at, .. } = upkeep;
            tx.save_upkeep(Upkeep { summarised, summarised_at, ..after }).await?;
        }
        Ok(())
    })
    .await
}

async fn choose(
    session: &mut Session,
    partition: &Partition,
    compacted: Offset,
    most_bytes: usize,
    now: Millis,
) -> Result<Plan> {
    let start = compacted.max(partition.tail);
    let end = partition.passed.min(start + Segment::MOST_MESSAGES as i64 + 1);
    let mut rows = session.extents(partition.id, start..end).await?;
    rows.retain(|row| row.offsets.end <= partition.passed);
    let start_bytes = session.boundary(partition.id, start).await?.map_or(0, |(_, bytes)| bytes);
    let (start_bytes, span) = (start_bytes.max(partition.tail_bytes), partition.retention / 100);
    Ok(plan(&rows, start_bytes, most_bytes as i64 * 7 / 8, span.min(LONGEST_SPAN), now))
}

/// Nothing, if that would save less than a fifth: rewriting costs the database too.
fn compress(rows: Vec<Bundle>, most_bytes: usize) -> Result<Vec<Packed>, StoreError> {
    let before: usize = rows.iter().map(|row| ROW_BYTES + row.size()).sum();
    let packed = Bundle::merge(rows).map_or(Ok(Vec::new()), |merged| merged.pack(most_bytes))?;
    let after: usize = packed.iter().map(|row| ROW_BYTES + row.size()).sum();
    Ok(if after < before / 5 * 4 { packed } else { Vec::new() })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Rows by their messages, of 10 bytes each, and their time.
    fn rows(rows: &[(i64, Millis)]) -> Vec<Extent> {
        let extent = |end: &mut Offset, &(count, appended_at): &(i64, Millis)| {
            *end += count;
            Some(Extent { offsets: *end - count..*end, end_bytes: *end * 10, appended_at })
        };
        rows.iter().scan(0, extent).collect()
    }

    #[test]
    fn a_row_is_closed_by_its_count_its_bytes_or_its_span() {
        assert_eq!(plan(&rows(&[(4000, 0), (96, 0)]), 0, NEVER, 50, 0), Plan::Merge(0..4096));
        assert_eq!(plan(&rows(&[(4000, 0), (97, 0)]), 0, NEVER, 50, 0), Plan::Merge(0..4000));
        assert_eq!(plan(&rows(&[(5, 0), (5, 0), (5, 0)]), 0, 100, 50, 0), Plan::Merge(0..10));
        assert_eq!(plan(&rows(&[(50, 0), (5, 0)]), 0, 100, 50, 0), Plan::Merge(0..50));
        assert_eq!(plan(&rows(&[(1, 0), (1, 50), (1, 51)]), 0, 100, 50, 0), Plan::Merge(0..2));
    }

    #[test]
    fn a_remainder_waits_for_one_span() {
        assert_eq!(plan(&[], 0, 100, 50, 0), Plan::Wait(NEVER));
        assert_eq!(plan(&rows(&[(1, 10), (1, 20)]), 0, 100, 50, 59), Plan::Wait(60));
        assert_eq!(plan(&rows(&[(1, 10), (1, 20)]), 0, 100, 50, 60), Plan::Merge(0..2));
    }
}
