//! The log.

use std::ops::Range;

use bytes::Bytes;
use rowmq_engine::{CLOCK_TOLERANCE, Millis, NEVER, Offset};

use super::{READ_BYTES, locators::LOCATORS};
use crate::{
    Bundle, Packed, PartitionId, Record, Result, Segment, Session, Stored,
    sql::{Row, Sql, Table, Value, values},
};

pub(super) const SEGMENTS: Table = Table {
    name: "rowmq_segments",
    key: "partition_id, end_offset",
    rest: "first_offset, end_bytes, first_id, appended_at, oldest_at, labelled, messages",
};

/// A row of the log, without its messages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    pub offsets: Range<Offset>,
    /// The bytes of all records in the partition up to its end.
    pub end_bytes: i64,
    pub appended_at: Millis,
}

/// What a row must have to be worth reading.
#[derive(Clone, Copy, Debug)]
pub struct Sought {
    pub labelled: bool,
    pub published_before: Millis,
}

impl Sought {
    pub const LABELLED: Self = Self { labelled: true, published_before: NEVER };
}

fn columns(row: &Packed) -> Vec<Value> {
    values![
        row.partition,
        row.offsets.end,
        row.offsets.start,
        row.end_bytes,
        if let [(first_id, _)] = row.runs[..] { first_id.0 } else { 0 },
        row.appended_at,
        row.oldest_at,
        i64::from(row.is_labelled),
        row.bytes.clone()
    ]
}

/// The rows that hold some of a range. `values_for` gives its values.
const OVERLAPPING: &str =
    "partition_id = ? AND end_offset > ? AND end_offset < ? AND first_offset < ?";

fn values_for(partition: PartitionId, Range { start, end }: Range<Offset>) -> Vec<Value> {
    values![partition, start, end + Segment::MOST_MESSAGES as i64, end]
}

impl Session {
    pub async fn append(&mut self, segments: impl IntoIterator<Item = &Segment>) -> Result<()> {
        let rows: Vec<_> = segments.into_iter().map(Packed::plain).collect();
        self.insert_rows(&rows).await
    }

    /// Puts ascending `rows` in the place of those that held the same messages. The caller holds
    /// the partition's upkeep.
    pub async fn replace_rows(&mut self, rows: &[Packed]) -> Result<()> {
        let within = "partition_id = ? AND end_offset > ? AND end_offset <= ?";
        for run in rows.chunk_by(|one, next| one.offsets.end == next.offsets.start) {
            let bounds =
                values![run[0].partition, run[0].offsets.start, run[run.len() - 1].offsets.end];
            for table in [&SEGMENTS, &LOCATORS] {
                self.change(table.delete(within, bounds.clone())).await?;
            }
        }
        self.insert_rows(rows).await
    }

    async fn insert_rows(&mut self, rows: &[Packed]) -> Result<()> {
        self.insert(&SEGMENTS, rows.iter().map(columns).collect()).await?;
        self.save_locators(rows).await
    }

    /// The row that holds the start of `offsets`, and as many of those that hold the rest as one
    /// read may take.
    pub async fn rows(
        &mut self,
        partition: PartitionId,
        offsets: Range<Offset>,
    ) -> Result<Vec<Bundle>> {
        let sql = format!(
            "SELECT first_offset, end_bytes, appended_at, messages FROM rowmq_segments \
             WHERE {OVERLAPPING} AND end_bytes <= ? + (SELECT end_bytes FROM rowmq_segments \
                 WHERE partition_id = ? AND end_offset > ? ORDER BY end_offset LIMIT 1) \
             ORDER BY end_offset LIMIT {}",
            Segment::MOST_MESSAGES
        );
        let rest = values![READ_BYTES, partition, offsets.start];
        let read = |row: &mut Row| {
            Bundle::decode((partition, row.int()?, row.int()?), row.int()?, row.bytes()?)
        };
        self.query(Sql::new(sql, [values_for(partition, offsets), rest].concat()), read).await
    }

    /// The segments in those rows, from the one that holds the start of `offsets` on.
    pub async fn segments(
        &mut self,
        partition: PartitionId,
        offsets: Range<Offset>,
    ) -> Result<Vec<Segment>> {
        let start = offsets.start;
        let mut segments = Vec::new();
        for row in self.rows(partition, offsets).await? {
            let mut own = row.into_segments();
            let skipped = own.partition_point(|segment| segment.end_offset() <= start);
            if skipped > 0 {
                own.drain(..skipped);
                // Records share their row's buffer, and a few must not keep all of it in a cache.
                for Stored { record, .. } in own.iter_mut().flat_map(|it| &mut it.messages) {
                    *record = Record::from_bytes(Bytes::copy_from_slice(record.bytes()))?;
                }
            }
            segments.extend(own);
        }
        Ok(segments)
    }

    /// The rows that hold some of `offsets`.
    pub async fn extents(
        &mut self,
        partition: PartitionId,
        offsets: Range<Offset>,
    ) -> Result<Vec<Extent>> {
        let sql = format!(
            "SELECT first_offset, end_offset, appended_at, end_bytes \
             FROM rowmq_segments WHERE {OVERLAPPING} ORDER BY end_offset"
        );
        let read = |row: &mut Row| {
            let (offsets, appended_at) = (row.int()?..row.int()?, row.int()?);
            Ok(Extent { offsets, appended_at, end_bytes: row.int()? })
        };
        self.query(Sql::new(sql, values_for(partition, offsets)), read).await
    }

    /// The first of `offsets` that is in a row worth reading.
    pub async fn first_sought(
        &mut self,
        partition: PartitionId,
        offsets: Range<Offset>,
        sought: Sought,
    ) -> Result<Option<Offset>> {
        let sql = format!(
            "SELECT first_offset FROM rowmq_segments \
             WHERE {OVERLAPPING} AND labelled >= ? AND oldest_at < ? ORDER BY end_offset LIMIT 1"
        );
        let (start, rest) =
            (offsets.start, values![i64::from(sought.labelled), sought.published_before]);
        let sql = Sql::new(sql, [values_for(partition, offsets), rest].concat());
        Ok(self.first(sql, Row::int).await?.map(|first| first.max(start)))
    }

    /// When the message at `offset` joined the log. In the archive, it may have been a bit earlier.
    pub async fn appended_at(
        &mut self,
        partition: PartitionId,
        offset: Offset,
    ) -> Result<Option<Millis>> {
        let sql = "SELECT appended_at FROM rowmq_segments WHERE partition_id = ? AND end_offset > ? \
                   ORDER BY end_offset LIMIT 1";
        self.first(Sql::new(sql, values![partition, offset]), Row::int).await
    }

    /// Since when the message at `offset` has been in the log. Append times never go back, so after
    /// a step back of the clock they lie in the future, and the time of publishing is nearer.
    pub async fn logged_since(
        &mut self,
        partition: PartitionId,
        offset: Offset,
        now: Millis,
    ) -> Result<Option<Millis>> {
        let sql = "SELECT CASE WHEN appended_at > ? THEN oldest_at ELSE appended_at END \
                   FROM rowmq_segments WHERE partition_id = ? AND end_offset > ? \
                   ORDER BY end_offset LIMIT 1";
        self.first(Sql::new(sql, values![now + CLOCK_TOLERANCE, partition, offset]), Row::int).await
    }

    /// The first of `offsets` that joined the log at `time` or later, and the bytes before it.
    pub async fn first_since(
        &mut self,
        partition: PartitionId,
        offsets: Range<Offset>,
        time: Millis,
    ) -> Result<Option<(Offset, i64)>> {
        // Append times never go back, so a binary search finds the row without an index on them.
        let Range { start: mut low, end: mut high } = offsets;
        while low < high {
            let middle = low.midpoint(high);
            match self.appended_at(partition, middle).await? {
                Some(appended_at) if appended_at < time => low = middle + 1,
                _ => high = middle,
            }
        }
        // It takes a second look only if rows were merged during the search.
        while low < offsets.end {
            let segments = self.segments(partition, low..low + 1).await?;
            if let Some(found) = segments.iter().find(|segment| segment.appended_at >= time) {
                let rest = found.from(low).unwrap_or(&found.messages);
                let bytes: i64 = rest.iter().map(|message| message.record.size()).sum();
                return Ok(Some((found.end_offset() - rest.len() as i64, found.end_bytes - bytes)));
            }
            low = segments.last().map_or(offsets.end, Segment::end_offset);
        }
        Ok(None)
    }

    /// The last boundary between rows up to `offset`, and the bytes before it.
    pub async fn boundary(
        &mut self,
        partition: PartitionId,
        offset: Offset,
    ) -> Result<Option<(Offset, i64)>> {
        let sql = "SELECT end_offset, end_bytes FROM rowmq_segments \
                   WHERE partition_id = ? AND end_offset <= ? ORDER BY end_offset DESC LIMIT 1";
        self.first(Sql::new(sql, values![partition, offset]), |row| Ok((row.int()?, row.int()?)))
            .await
    }
}
