//! How far each log has been summarised and compacted. It is apart from the partition's own row, so
//! that no publish waits for either.

use rowmq_engine::{Millis, NEVER, Offset};

use crate::{
    PartitionId, Result, Session,
    sql::{Row, Sql, Table, Value, values},
};

pub(super) const UPKEEP: Table = Table {
    name: "rowmq_upkeep",
    key: "partition_id",
    rest: "summarised, summarised_at, compacted, considered, compact_at",
};

/// A search reads this much of a log without a summary, or what came within this time.
const UNSUMMARISED: i64 = 4096;
const SUMMARISE_EVERY: Millis = 60_000;
/// An archive that is kept for less is not worth rewriting.
const SHORTEST_COMPACTED: Millis = 60_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Upkeep {
    pub partition: PartitionId,
    /// Every labelled message below this is in a summary.
    pub summarised: Offset,
    pub summarised_at: Millis,
    pub compacted: Offset,
    /// The archive up to here has been found too short to fill another row.
    pub considered: Offset,
    /// When that remainder is compacted all the same.
    pub compact_at: Millis,
}

impl Upkeep {
    fn new(partition: PartitionId) -> Self {
        Self {
            partition,
            summarised: 0,
            summarised_at: 0,
            compacted: 0,
            considered: 0,
            compact_at: NEVER,
        }
    }

    fn read(row: &mut Row) -> Result<Self> {
        Ok(Self {
            partition: row.int()?,
            summarised: row.int()?,
            summarised_at: row.int()?,
            compacted: row.int()?,
            considered: row.int()?,
            compact_at: row.int()?,
        })
    }

    fn row(self) -> Vec<Value> {
        let Self { partition, summarised, summarised_at, compacted, considered, compact_at } = self;
        values![partition, summarised, summarised_at, compacted, considered, compact_at]
    }
}

impl Session {
    pub async fn upkeep(&mut self, partition: PartitionId) -> Result<Upkeep> {
        let sql = UPKEEP.select("WHERE partition_id = ?", values![partition]);
        Ok(self.first(sql, Upkeep::read).await?.unwrap_or(Upkeep::new(partition)))
    }

    /// Creates the row on first use.
    pub async fn lock_upkeep(&mut self, partition: PartitionId) -> Result<Upkeep> {
        let sql = UPKEEP.select("{by key} WHERE partition_id = ? {lock}", values![partition]);
        if let Some(upkeep) = self.first(sql, Upkeep::read).await? {
            return Ok(upkeep);
        }
        self.insert(&UPKEEP, vec![Upkeep::new(partition).row()]).await?;
        Ok(Upkeep::new(partition))
    }

    pub async fn save_upkeep(&mut self, upkeep: Upkeep) -> Result<()> {
        self.upsert(&UPKEEP, vec![upkeep.row()]).await
    }

    pub async fn partitions_to_summarise(&mut self, now: Millis) -> Result<Vec<PartitionId>> {
        let due = "p.head - COALESCE(u.summarised, 0) >= ? \
                   OR (p.head > COALESCE(u.summarised, 0) AND COALESCE(u.summarised_at, 0) <= ?)";
        self.partitions_where(due, values![UNSUMMARISED, now - SUMMARISE_EVERY]).await
    }

    pub async fn partitions_to_compact(&mut self, now: Millis) -> Result<Vec<PartitionId>> {
        let due =
            "p.retention >= ? AND (p.passed > COALESCE(u.considered, 0) OR u.compact_at <= ?)";
        self.partitions_where(due, values![SHORTEST_COMPACTED, now]).await
    }

    async fn partitions_where(
        &mut self,
        due: &str,
        values: Vec<Value>,
    ) -> Result<Vec<PartitionId>> {
        let sql = format!(
            "SELECT p.id FROM rowmq_partitions p \
             LEFT JOIN rowmq_upkeep u ON u.partition_id = p.id WHERE {due}"
        );
        self.query(Sql::new(sql, values), Row::int).await
    }
}
