//! The log.

use std::ops::Range;

use rowmq_engine::{Millis, Offset};

use super::READ_BYTES;
use crate::{
    PartitionId, Result, Segment, Session,
    sql::{Row, Sql, Table, Value, values},
};

pub(super) const SEGMENTS: Table = Table {
    name: "rowmq_segments",
    key: "partition_id, end_offset",
    rest: "first_offset, end_bytes, first_id, appended_at, messages",
};

fn row(segment: &Segment) -> Vec<Value> {
    let Segment { partition, first_offset, end_bytes, appended_at, .. } = *segment;
    let first_id = segment.first_id().map_or(0, |id| id.0);
    values![
        partition,
        segment.end_offset(),
        first_offset,
        end_bytes,
        first_id,
        appended_at,
        segment.encode()
    ]
}

impl Session {
    pub async fn append(&mut self, segments: impl IntoIterator<Item = &Segment>) -> Result<()> {
        let rows = segments.into_iter().map(row).collect();
        self.insert(&SEGMENTS, rows).await
    }

    /// The segment that holds the start of `offsets`, and as many of those that hold the rest as
    /// one read may take.
    pub async fn segments(
        &mut self,
        partition: PartitionId,
        offsets: Range<Offset>,
    ) -> Result<Vec<Segment>> {
        let sql = "SELECT first_offset, end_bytes, appended_at, messages FROM rowmq_segments \
                   WHERE partition_id = ? AND end_offset > ? AND end_offset < ? AND first_offset < ? \
                   AND end_bytes <= ? + (SELECT end_bytes FROM rowmq_segments \
                       WHERE partition_id = ? AND end_offset > ? ORDER BY end_offset LIMIT 1) \
                   ORDER BY end_offset LIMIT 1024";
        let Range { start, end } = offsets;
        let beyond = end + Segment::MOST_MESSAGES as i64;
        let values = values![partition, start, beyond, end, READ_BYTES, partition, start];
        let read = |row: &mut Row| {
            let (first_offset, end_bytes, appended_at) = (row.int()?, row.int()?, row.int()?);
            let messages = Segment::decode(row.bytes()?)?;
            Ok(Segment { partition, first_offset, end_bytes, appended_at, messages })
        };
        self.query(Sql::new(sql, values), read).await
    }

    /// When the message at `offset` joined the log.
    pub async fn appended_at(
        &mut self,
        partition: PartitionId,
        offset: Offset,
    ) -> Result<Option<Millis>> {
        let sql = "SELECT appended_at FROM rowmq_segments WHERE partition_id = ? AND end_offset > ? \
                   ORDER BY end_offset LIMIT 1";
        self.first(Sql::new(sql, values![partition, offset]), Row::int).await
    }

    /// The last boundary between segments up to `offset`, and the bytes before it.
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
