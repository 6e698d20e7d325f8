//! The log. Each row holds many consecutive messages of one partition.

use std::ops::Range;

use bytes::Bytes;
use rowmq_api::MessageId;
use rowmq_engine::{Millis, Offset};

use super::{READ_BYTES, locators::LOCATORS};
use crate::{
    EncodedLogRow, LogPosition, LogRow, PartitionId, Pending, Record, Result, Segment, Session,
    StoredMessage,
    sql::{Row, Sql, Table, Value, values},
};

pub(super) const SEGMENTS: Table = Table {
    name: "rowmq_segments",
    key: "partition_id, end_offset",
    rest: "first_offset, end_bytes, first_id, appended_at, oldest_at, labelled, messages",
};

/// A row of the log, without its messages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogRowInfo {
    pub offsets: Range<Offset>,
    /// The total size of all records in the partition, up to the end of this row.
    pub end_bytes: i64,
    pub appended_at: Millis,
}

/// What a row of the log must have for a search to read it.
#[derive(Clone, Copy, Debug)]
pub struct LogRowFilter {
    /// Whether the row must have a message with a key, a tag or a look-up key.
    pub is_labelled: bool,
    /// The row must have a message that was published before this time.
    pub published_before: Millis,
}

impl LogRowFilter {
    pub const LABELLED: Self = Self { is_labelled: true, published_before: Millis::NEVER };
}

fn columns(row: &EncodedLogRow) -> Vec<Value> {
    values![
        row.partition,
        row.offsets.end,
        row.offsets.start,
        row.end_bytes,
        if let [(first_id, _)] = row.id_runs[..] { first_id } else { MessageId(0) },
        row.appended_at,
        row.oldest_at,
        i64::from(row.is_labelled),
        row.bytes.clone()
    ]
}

/// The condition for the rows that hold a part of a range of offsets. `overlapping_values` gives
/// its values.
const OVERLAPPING: &str =
    "partition_id = ? AND end_offset > ? AND end_offset < ? AND first_offset < ?";

fn overlapping_values(partition: PartitionId, Range { start, end }: Range<Offset>) -> Vec<Value> {
    values![partition, start, end + Segment::MAX_MESSAGES as i64, end]
}

/// The segments in `rows`, beginning with the segment that holds `start`.
pub fn segments_from(rows: Vec<LogRow>, start: Offset) -> Result<Vec<Segment>> {
    let mut segments = Vec::new();
    for row in rows {
        let mut row_segments = row.into_segments();
        let skipped = row_segments.partition_point(|segment| segment.end_offset() <= start);
        if skipped > 0 {
            row_segments.drain(..skipped);
            // Records share their row's buffer. Copy the remaining records, so that a few
            // cached records do not keep the whole buffer alive.
            for StoredMessage { record, .. } in
                row_segments.iter_mut().flat_map(|it| &mut it.messages)
            {
                *record = Record::from_bytes(Bytes::copy_from_slice(record.bytes()))?;
            }
        }
        segments.extend(row_segments);
    }
    Ok(segments)
}

impl Session {
    /// Appends segments to their logs. The caller has locked their partitions.
    pub async fn insert_segments(
        &mut self,
        segments: impl IntoIterator<Item = &Segment>,
    ) -> Result<()> {
        let rows: Vec<_> = segments.into_iter().map(EncodedLogRow::plain).collect();
        self.insert_log_rows(&rows).await
    }

    /// Replaces the rows that held the same messages as `rows`, which must ascend. The caller has
    /// locked the partition's maintenance state, so that no other transaction rewrites these rows.
    pub async fn replace_log_rows(&mut self, rows: &[EncodedLogRow]) -> Result<()> {
        let within = "partition_id = ? AND end_offset > ? AND end_offset <= ?";
        for run in rows.chunk_by(|previous, next| previous.offsets.end == next.offsets.start) {
            let bounds =
                values![run[0].partition, run[0].offsets.start, run[run.len() - 1].offsets.end];
            for table in [&SEGMENTS, &LOCATORS] {
                self.execute(table.delete(within, bounds.clone())).await?;
            }
        }
        self.insert_log_rows(rows).await
    }

    async fn insert_log_rows(&mut self, rows: &[EncodedLogRow]) -> Result<()> {
        self.insert(&SEGMENTS, rows.iter().map(columns).collect()).await?;
        self.insert_locators(rows).await
    }

    /// The row that holds the start of `offsets`, and as many of the following rows in `offsets` as
    /// one read may take.
    pub async fn list_log_rows(
        &mut self,
        partition: PartitionId,
        offsets: Range<Offset>,
    ) -> Result<Vec<LogRow>> {
        let pending = self.queue_log_rows(partition, offsets);
        self.fetch(pending).await
    }

    /// Queues a [`Self::list_log_rows`].
    pub fn queue_log_rows(
        &mut self,
        partition: PartitionId,
        offsets: Range<Offset>,
    ) -> Pending<LogRow> {
        let sql = format!(
            "SELECT partition_id, first_offset, end_bytes, appended_at, messages FROM rowmq_segments \
             WHERE {OVERLAPPING} AND end_bytes <= ? + (SELECT end_bytes FROM rowmq_segments \
                 WHERE partition_id = ? AND end_offset > ? ORDER BY end_offset LIMIT 1) \
             ORDER BY end_offset LIMIT {}",
            Segment::MAX_MESSAGES
        );
        let rest = values![READ_BYTES, partition, offsets.start];
        let read = |row: &mut Row| {
            LogRow::decode(row.int()?, row.int()?, row.int()?, row.int()?, row.bytes()?)
        };
        self.queue(Sql::new(sql, [overlapping_values(partition, offsets), rest].concat()), read)
    }

    /// The segments in the rows of [`Self::list_log_rows`], beginning with the segment that holds
    /// the start of `offsets`.
    pub async fn list_segments(
        &mut self,
        partition: PartitionId,
        offsets: Range<Offset>,
    ) -> Result<Vec<Segment>> {
        let start = offsets.start;
        segments_from(self.list_log_rows(partition, offsets).await?, start)
    }

    /// Describes the rows that hold a part of `offsets`.
    pub async fn list_log_row_infos(
        &mut self,
        partition: PartitionId,
        offsets: Range<Offset>,
    ) -> Result<Vec<LogRowInfo>> {
        let sql = format!(
            "SELECT first_offset, end_offset, appended_at, end_bytes \
             FROM rowmq_segments WHERE {OVERLAPPING} ORDER BY end_offset"
        );
        let read = |row: &mut Row| {
            let (offsets, appended_at) = (row.int()?..row.int()?, row.int()?);
            Ok(LogRowInfo { offsets, appended_at, end_bytes: row.int()? })
        };
        self.query(Sql::new(sql, overlapping_values(partition, offsets)), read).await
    }

    /// The first of `offsets` that is in a row which matches `filter`.
    pub async fn find_log_row(
        &mut self,
        partition: PartitionId,
        offsets: Range<Offset>,
        filter: LogRowFilter,
    ) -> Result<Option<Offset>> {
        let sql = format!(
            "SELECT first_offset FROM rowmq_segments \
             WHERE {OVERLAPPING} AND labelled >= ? AND oldest_at < ? ORDER BY end_offset LIMIT 1"
        );
        let (start, rest) =
            (offsets.start, values![i64::from(filter.is_labelled), filter.published_before]);
        let sql = Sql::new(sql, [overlapping_values(partition, offsets), rest].concat());
        Ok(self.query_first(sql, Row::int).await?.map(|first| start.max(first)))
    }

    /// When the row that holds `offset` was appended. A merged row of the archive has the time of
    /// its last message, so the message at `offset` may be a little older.
    pub async fn get_append_time(
        &mut self,
        partition: PartitionId,
        offset: Offset,
    ) -> Result<Option<Millis>> {
        let sql = "SELECT appended_at FROM rowmq_segments WHERE partition_id = ? AND end_offset > ? \
                   ORDER BY end_offset LIMIT 1";
        self.query_first(Sql::new(sql, values![partition, offset]), Row::int).await
    }

    /// The position of the first of `offsets` that was appended at `time` or later.
    pub async fn find_log_position_by_time(
        &mut self,
        partition: PartitionId,
        offsets: Range<Offset>,
        time: Millis,
    ) -> Result<Option<LogPosition>> {
        // Append times never go back, so a binary search finds the row without an index on them.
        let Range { start: mut low, end: mut high } = offsets;
        while low < high {
            let middle = Offset(low.0.midpoint(high.0));
            match self.get_append_time(partition, middle).await? {
                Some(appended_at) if appended_at < time => low = middle + 1,
                _ => high = middle,
            }
        }
        // This loop repeats only if rows were merged during the search.
        while low < offsets.end {
            let segments = self.list_segments(partition, low..low + 1).await?;
            if let Some(found) = segments.iter().find(|segment| segment.appended_at >= time) {
                let rest = found.messages_from(low).unwrap_or(&found.messages);
                let bytes: i64 = rest.iter().map(|message| message.record.size()).sum();
                return Ok(Some(LogPosition {
                    offset: found.end_offset() - rest.len() as i64,
                    bytes: found.end_bytes - bytes,
                }));
            }
            low = segments.last().map_or(offsets.end, Segment::end_offset);
        }
        Ok(None)
    }

    /// The last boundary between two rows that is at or before `offset`.
    pub async fn find_log_row_boundary(
        &mut self,
        partition: PartitionId,
        offset: Offset,
    ) -> Result<Option<LogPosition>> {
        let sql = "SELECT end_offset, end_bytes FROM rowmq_segments \
                   WHERE partition_id = ? AND end_offset <= ? ORDER BY end_offset DESC LIMIT 1";
        let read = |row: &mut Row| Ok(LogPosition { offset: row.int()?, bytes: row.int()? });
        self.query_first(Sql::new(sql, values![partition, offset]), read).await
    }
}
