//! The stored summaries of the log.

use std::ops::Range;

use bytes::Bytes;
use rowmq_engine::Offset;

use crate::{
    PartitionId, Result, SearchTerm, Session, Summary,
    sql::{Dialect, Row, Sql, Table, values},
    summary::{BLOCK_BYTES, MAX_OFFSETS},
};

pub(super) const SUMMARIES: Table = Table {
    name: "rowmq_summaries",
    key: "partition_id, first_offset",
    rest: "end_offset, terms, bits",
};

/// The most summaries that one statement checks.
const PAGE_ROWS: usize = 2048;

/// Where in a log a search term may be.
#[derive(Clone, Debug, Default)]
pub struct SummaryMatches {
    /// The ranges that may have the term, in order.
    pub ranges: Vec<Range<Offset>>,
    /// The summaries from this offset on have not been checked.
    pub checked_to: Offset,
}

impl Session {
    pub async fn get_last_summary(&mut self, partition: PartitionId) -> Result<Option<Summary>> {
        let sql = "SELECT first_offset, end_offset, terms, bits FROM rowmq_summaries \
                   WHERE partition_id = ? ORDER BY first_offset DESC LIMIT 1";
        let read = |row: &mut Row| {
            let (offsets, terms) = (row.int()?..row.int()?, row.int()?);
            Ok(Summary { offsets, terms, bits: row.slice()?.to_vec() })
        };
        self.query_first(Sql::new(sql, values![partition]), read).await
    }

    pub async fn upsert_summaries(
        &mut self,
        partition: PartitionId,
        all: &[Summary],
    ) -> Result<()> {
        let row = |Summary { offsets, terms, bits }: &Summary| {
            values![partition, offsets.start, offsets.end, *terms, Bytes::copy_from_slice(bits)]
        };
        self.upsert(&SUMMARIES, all.iter().map(row).collect()).await
    }

    /// Finds the parts of `offsets` that may have `term`. All of `offsets` must have been
    /// summarised.
    pub async fn search_summaries(
        &mut self,
        partition: PartitionId,
        offsets: Range<Offset>,
        term: SearchTerm,
    ) -> Result<SummaryMatches> {
        let position = if self.dialect() == Dialect::Postgres { "CAST(? AS INTEGER)" } else { "?" };
        let sql = format!(
            "SELECT first_offset, end_offset, SUBSTR(bits, {position}, {BLOCK_BYTES}) \
             FROM rowmq_summaries WHERE partition_id = ? AND first_offset > ? AND first_offset < ? \
             AND end_offset > ? ORDER BY first_offset LIMIT {PAGE_ROWS}"
        );
        let Range { start, end } = offsets;
        let values =
            values![term.block_start() as i64 + 1, partition, start - MAX_OFFSETS, end, start];
        let read = |row: &mut Row| {
            Ok((start.max(row.int()?)..end.min(row.int()?), term.may_be_in(row.slice()?)))
        };
        let checked = self.query(Sql::new(sql, values), read).await?;
        let checked_to = checked.get(PAGE_ROWS - 1).map_or(end, |(last, _)| last.end);
        let ranges = checked.into_iter().filter_map(|(part, is_match)| is_match.then_some(part));
        Ok(SummaryMatches { ranges: ranges.collect(), checked_to })
    }
}
