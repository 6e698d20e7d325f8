//! How far each log has been summarised and compacted. Whoever rewrites rows of a log locks this
//! row. It is separate from the partition's row, so that no publish waits for that work.

use rowmq_api::Span;
use rowmq_engine::{Millis, Offset};

use crate::{
    PartitionId, PartitionSet, Result, Session,
    sql::{Row, Table, Value, values},
};

pub(super) const MAINTENANCE: Table = Table {
    name: "rowmq_upkeep",
    key: "partition_id",
    rest: "summarised, summarised_at, compacted, considered, compact_at",
};

/// A log is summarised once this many messages have no summary. A search has to read those messages
/// in full.
const MAX_UNSUMMARISED: i64 = 4096;
/// A log with fewer new messages is summarised after this time.
const SUMMARISE_INTERVAL: Span = Span::from_secs(60);
/// An archive with a shorter retention is not worth compacting.
const MIN_COMPACTED_RETENTION: Span = Span::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MaintenanceState {
    pub partition: PartitionId,
    /// Every labelled message below this offset is in a summary.
    pub summarised_to: Offset,
    pub summarised_at: Millis,
    /// The archive below this offset is compacted.
    pub compacted_to: Offset,
    /// The archive from `compacted_to` up to this offset has been found too short to fill another
    /// row.
    pub examined_to: Offset,
    /// When that short remainder is compacted anyway.
    pub compact_at: Millis,
}

impl MaintenanceState {
    fn new(partition: PartitionId) -> Self {
        Self {
            partition,
            summarised_to: Offset(0),
            summarised_at: Millis(0),
            compacted_to: Offset(0),
            examined_to: Offset(0),
            compact_at: Millis::NEVER,
        }
    }

    fn read(row: &mut Row) -> Result<Self> {
        Ok(Self {
            partition: row.int()?,
            summarised_to: row.int()?,
            summarised_at: row.int()?,
            compacted_to: row.int()?,
            examined_to: row.int()?,
            compact_at: row.int()?,
        })
    }

    fn row(self) -> Vec<Value> {
        let Self { partition, summarised_to, summarised_at, compacted_to, examined_to, compact_at } =
            self;
        values![partition, summarised_to, summarised_at, compacted_to, examined_to, compact_at]
    }
}

impl Session {
    pub async fn get_maintenance_state(
        &mut self,
        partition: PartitionId,
    ) -> Result<MaintenanceState> {
        let sql = MAINTENANCE.select("WHERE partition_id = ?", values![partition]);
        Ok(self
            .query_first(sql, MaintenanceState::read)
            .await?
            .unwrap_or(MaintenanceState::new(partition)))
    }

    /// Locks a partition's maintenance state. A missing row cannot be locked, so the row is
    /// inserted on first use.
    pub async fn lock_maintenance_state(
        &mut self,
        partition: PartitionId,
    ) -> Result<MaintenanceState> {
        let sql = MAINTENANCE.select("{by key} WHERE partition_id = ? {lock}", values![partition]);
        if let Some(state) = self.query_first(sql, MaintenanceState::read).await? {
            return Ok(state);
        }
        self.insert(&MAINTENANCE, vec![MaintenanceState::new(partition).row()]).await?;
        Ok(MaintenanceState::new(partition))
    }

    pub async fn upsert_maintenance_state(&mut self, state: MaintenanceState) -> Result<()> {
        self.upsert(&MAINTENANCE, vec![state.row()]).await
    }

    pub async fn list_partitions_to_summarise(
        &mut self,
        partitions: &PartitionSet,
        now: Millis,
    ) -> Result<Vec<PartitionId>> {
        let due = "p.head - u.summarised >= ? OR (p.head > u.summarised AND u.summarised_at <= ?)";
        let values = values![MAX_UNSUMMARISED, now - SUMMARISE_INTERVAL];
        self.list_partitions_where(partitions, ["p.head > 0", due], values).await
    }

    pub async fn list_partitions_to_compact(
        &mut self,
        partitions: &PartitionSet,
        now: Millis,
    ) -> Result<Vec<PartitionId>> {
        let conditions =
            ["p.retention >= ? AND p.passed > 0", "p.passed > u.considered OR u.compact_at <= ?"];
        self.list_partitions_where(partitions, conditions, values![MIN_COMPACTED_RETENTION, now])
            .await
    }

    /// The partitions `p` that are `eligible`, and whose maintenance state `u` is missing or `due`.
    async fn list_partitions_where(
        &mut self,
        partitions: &PartitionSet,
        [eligible, due]: [&str; 2],
        values: Vec<Value>,
    ) -> Result<Vec<PartitionId>> {
        let sql = format!(
            "SELECT p.id FROM rowmq_partitions p {{by key}} WHERE {eligible} \
             AND COALESCE((SELECT {due} FROM rowmq_upkeep u WHERE u.partition_id = p.id), TRUE) \
             AND p.id {{in set}}"
        );
        self.query_partitions(partitions, &sql, values, Row::int).await
    }
}
