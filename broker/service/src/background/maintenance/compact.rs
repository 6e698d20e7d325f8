//! Merges the segments that every group has consumed into larger, compressed segments.

use std::ops::Range;

use rowmq_api::Span;
use rowmq_commit::{Result, transact};
use rowmq_engine::{Millis, Offset};
use rowmq_store::{
    EncodedLogRow, Error as StoreError, LogRow, LogRowInfo, MaintenanceState, Partition,
    PartitionId, Segment, Session,
};

use crate::broker::Broker;

/// The approximate size of a row in the database, without its messages.
const ROW_BYTES: usize = 128;
/// The maximum time between the first and the last message of a merged row. The limit is also a
/// hundredth of the retention, because a row is deleted only when all its messages have expired.
const MAX_ROW_SPAN: Span = Span::from_secs(3600);

#[derive(Debug, PartialEq, Eq)]
enum Plan {
    Merge(Range<Offset>),
    /// Wait until more messages have been consumed, or until this time.
    Wait(Millis),
}

/// Chooses how many of the first `rows` to merge into one row. `start_bytes` is the partition's
/// byte position at the start of `rows`.
fn plan(rows: &[LogRowInfo], start_bytes: i64, max_bytes: i64, span: Span, now: Millis) -> Plan {
    let Some(first) = rows.first() else { return Plan::Wait(Millis::NEVER) };
    let count = |last: &LogRowInfo| last.offsets.end - first.offsets.start;
    let fits = |last: &&LogRowInfo| {
        count(last) <= Segment::MAX_MESSAGES as i64
            && last.end_bytes - start_bytes <= max_bytes
            && last.appended_at <= first.appended_at + span
    };
    let last = rows.iter().take_while(fits).last().unwrap_or(first);
    let is_full = Some(last) != rows.last() || count(last) >= Segment::MAX_MESSAGES as i64;
    if is_full || first.appended_at + span <= now {
        Plan::Merge(first.offsets.start..last.offsets.end)
    } else {
        Plan::Wait(first.appended_at + span)
    }
}

pub(super) async fn step(broker: &Broker, id: PartitionId) -> Result<()> {
    let max_bytes = broker.storage.store.segment_bytes();
    let (permit, mut session, snapshot) = broker.storage.bulk_read().await?;
    let before = session.get_maintenance_state(id).await?;
    let Some(partition) = session.list_partitions(vec![id]).await?.pop() else { return Ok(()) };
    let (mut after, mut rows) = (before, Vec::new());
    match choose(&mut session, &partition, before.compacted_to, max_bytes, snapshot.now).await? {
        Plan::Wait(time) => (after.examined_to, after.compact_at) = (partition.archive_end, time),
        Plan::Merge(offsets) => {
            rows = session.list_log_rows(id, offsets.clone()).await?;
            after.compacted_to = rows.last().map_or(offsets.end, |last| last.offsets().end);
            // Stay due, so that the next step checks whether more is left.
            after.compact_at = Millis(0);
        }
    }
    // Compression is slow, so it runs without a connection or a lock, and off the async threads.
    drop((permit, session));
    let encoded = tokio::task::spawn_blocking(move || compress(rows, max_bytes)).await;
    let encoded = encoded.map_err(|_| StoreError::Damaged("segment"))??;

    transact!(broker.storage, |tx| {
        let state = tx.lock_maintenance_state(id).await?;
        let current = tx.list_partitions(vec![id]).await?.pop().map(|it| (it.edition, it.tail));
        // Discard the result if another broker has compacted these rows, or if they were changed or
        // removed since they were read.
        if state.compacted_to == before.compacted_to
            && current == Some((partition.edition, partition.tail))
        {
            tx.replace_log_rows(&encoded).await?;
            let MaintenanceState { summarised_to, summarised_at, .. } = state;
            tx.upsert_maintenance_state(MaintenanceState { summarised_to, summarised_at, ..after })
                .await?;
        }
        Ok(())
    })
    .await
}

async fn choose(
    session: &mut Session,
    partition: &Partition,
    compacted_to: Offset,
    max_bytes: usize,
    now: Millis,
) -> Result<Plan> {
    let start = compacted_to.max(partition.tail);
    let end = partition.archive_end.min(start + Segment::MAX_MESSAGES as i64 + 1);
    let mut rows = session.list_log_row_infos(partition.id, start..end).await?;
    rows.retain(|row| row.offsets.end <= partition.archive_end);
    let start_bytes =
        session.find_log_row_boundary(partition.id, start).await?.map_or(0, |it| it.bytes);
    let (start_bytes, span) = (
        start_bytes.max(partition.tail_bytes),
        Span::from_millis(partition.retention.millis() / 100),
    );
    Ok(plan(&rows, start_bytes, max_bytes as i64 * 7 / 8, span.min(MAX_ROW_SPAN), now))
}

/// Merges and compresses `rows`. Returns no rows if that saves less than a fifth, because a rewrite
/// also costs the database work.
fn compress(rows: Vec<LogRow>, max_bytes: usize) -> Result<Vec<EncodedLogRow>, StoreError> {
    let before: usize = rows.iter().map(|row| ROW_BYTES + row.size()).sum();
    let encoded = LogRow::merge(rows).map_or(Ok(Vec::new()), |merged| merged.encode(max_bytes))?;
    let after: usize = encoded.iter().map(|row| ROW_BYTES + row.size()).sum();
    Ok(if after < before / 5 * 4 { encoded } else { Vec::new() })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plans `rows`, which are given by their message counts and times. Each message has 10 bytes,
    /// and a merged row may span 50 ms.
    fn plan_of(rows: &[(i64, i64)], max_bytes: i64, now: i64) -> Plan {
        let extent = |end: &mut i64, &(count, appended_at): &(i64, i64)| {
            *end += count;
            let offsets = Offset(*end - count)..Offset(*end);
            Some(LogRowInfo { offsets, end_bytes: *end * 10, appended_at: Millis(appended_at) })
        };
        let rows: Vec<_> = rows.iter().scan(0, extent).collect();
        plan(&rows, 0, max_bytes, Span::from_millis(50), Millis(now))
    }

    fn merge_up_to(end: i64) -> Plan {
        Plan::Merge(Offset(0)..Offset(end))
    }

    #[test]
    fn a_row_is_closed_by_its_count_its_bytes_or_its_span() {
        assert_eq!(plan_of(&[(4000, 0), (96, 0)], i64::MAX, 0), merge_up_to(4096));
        assert_eq!(plan_of(&[(4000, 0), (97, 0)], i64::MAX, 0), merge_up_to(4000));
        assert_eq!(plan_of(&[(5, 0), (5, 0), (5, 0)], 100, 0), merge_up_to(10));
        assert_eq!(plan_of(&[(50, 0), (5, 0)], 100, 0), merge_up_to(50));
        assert_eq!(plan_of(&[(1, 0), (1, 50), (1, 51)], 100, 0), merge_up_to(2));
    }

    #[test]
    fn a_remainder_waits_for_one_span() {
        assert_eq!(plan_of(&[], 100, 0), Plan::Wait(Millis::NEVER));
        assert_eq!(plan_of(&[(1, 10), (1, 20)], 100, 59), Plan::Wait(Millis(60)));
        assert_eq!(plan_of(&[(1, 10), (1, 20)], 100, 60), merge_up_to(2));
    }
}
