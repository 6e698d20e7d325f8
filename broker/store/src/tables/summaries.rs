//! The stored summaries of the log.

use std::ops::Range;

use bytes::Bytes;
use rowmq_engine::Offset;

use crate::{
    PartitionId, Result, Session, Summary, Term,
    sql::{Dialect, Row, Sql, Table, values},
    summary::{BLOCK_BYTES, MOST_OFFSETS},
};

pub(super) const SUMMARIES: Table = Table {
    name: "rowmq_summaries",
    key: "partition_id, first_offset",
    rest: "end_offset, terms, bits",
};

/// The summaries that one statement probes.
const PROBES: usize = 2048;

impl Session {
    pub async fn last_summary(&mut self, partition: PartitionId) -> Result<Option<Summary>> {
        let sql = "SELECT first_offset, end_offset, terms, bits FROM rowmq_summaries \
                   WHERE partition_id = ? ORDER BY first_offset DESC LIMIT 1";
        let read = |row: &mut Row| {
            let (offsets, terms) = (row.int()?..row.int()?, row.int()?);
            Ok(Summary { offsets, terms, bits: row.slice()?.to_vec() })
        };
        self.first(Sql::new(sql, values![partition]), read).await
    }

    pub async fn save_summaries(&mut self, partition: PartitionId, all: &[Summary]) -> Result<()> {
        let row = |Summary { offsets, terms, bits }: &Summary| {
            values![partition, offsets.start, offsets.end, *terms, Bytes::copy_from_slice(bits)]
        };
        self.upsert(&SUMMARIES, all.iter().map(row).collect()).await
    }

    /// The parts of `offsets`, which are summarised, that may have `term`, and how far it has looked.
    pub async fn probe(
        &mut self,
        partition: PartitionId,
        offsets: Range<Offset>,
        term: Term,
    ) -> Result<(Vec<Range<Offset>>, Offset)> {
        let position = if self.dialect() == Dialect::Postgres { "CAST(? AS INTEGER)" } else { "?" };
        let sql = format!(
            "SELECT first_offset, end_offset, SUBSTR(bits, {position}, {BLOCK_BYTES}) \
             FROM rowmq_summaries WHERE partition_id = ? AND first_offset > ? AND first_offset < ? \
             AND end_offset > ? ORDER BY first_offset LIMIT {PROBES}"
        );
        let Range { start, end } = offsets;
        let values =
            values![term.position() as i64 + 1, partition, start - MOST_OFFSETS, end, start];
        let read = |row: &mut Row| {
            Ok((row.int()?.max(start)..row.int()?.min(end), term.may_be_in(row.slice()?)))
        };
        let probed = self.query(Sql::new(sql, values), read).await?;
        let end = probed.get(PROBES - 1).map_or(end, |(last, _)| last.end);
        Ok((probed.into_iter().filter_map(|(part, yes)| yes.then_some(part)).collect(), end))
    }
}
