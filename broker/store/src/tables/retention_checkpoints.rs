//! Retention checkpoints. Each says that all groups had settled everything below an offset at a
//! time. The retention of those messages counts from that time.

use std::collections::HashMap;

use rowmq_api::Span;
use rowmq_engine::{Millis, Offset};

use crate::{
    CursorId, Partition, PartitionId, PartitionSet, Result, Session,
    sql::{Row, Sql, Table, Value, values},
};

pub(super) const RETENTION_CHECKPOINTS: Table =
    Table { name: "rowmq_marks", key: "partition_id, marked_at", rest: "passed" };

/// A checkpoint is made once a minute, or a hundred times within the retention if that is more
/// often.
const CHECKPOINT_INTERVAL: Span = Span::from_secs(60);

impl Session {
    /// The partitions that may need a new checkpoint, or whose first checkpoint is older than their
    /// retention, by id.
    pub async fn list_partitions_to_archive(
        &mut self,
        partitions: &PartitionSet,
        now: Millis,
    ) -> Result<Vec<PartitionId>> {
        let sql = format!(
            "SELECT p.id FROM rowmq_partitions p {{by key}} WHERE (? - p.first_mark_at >= p.retention \
             OR (p.passed < p.head \
                 AND (p.last_mark_at <= ? OR (? - p.last_mark_at) * 100 >= p.retention) \
                 AND p.passed < (SELECT MIN({}) FROM {} WHERE c.partition_id = p.id))) \
             AND p.id {{in set}}",
            self.floor_of_cursor(),
            self.cursors_by_partition()
        );
        let values = values![now, now - CHECKPOINT_INTERVAL, now];
        let mut due = self.query_partitions(partitions, &sql, values, Row::int).await?;
        due.sort_unstable();
        Ok(due)
    }

    /// The offset below which the cursor `c` has settled everything. Leases and lanes are read in
    /// one statement. With two, a message that moves from a lease to a lane could be missed in both.
    fn floor_of_cursor(&self) -> String {
        format!(
            "{}(c.floor_offset, COALESCE((SELECT l.floor_offset FROM rowmq_lanes l {} \
                 WHERE l.cursor_id = c.id ORDER BY l.floor_offset LIMIT 1), c.floor_offset))",
            self.max_and_min().1,
            self.by_index("rowmq_lanes_by_floor")
        )
    }

    /// For each of `partitions` that has a group, the offset below which all groups have settled
    /// everything.
    pub async fn list_lowest_floors(
        &mut self,
        partitions: &[PartitionId],
    ) -> Result<HashMap<PartitionId, Offset>> {
        let cursors = format!("{} WHERE c.partition_id", self.cursors_by_partition());
        self.list_floors(&cursors, partitions, ("MIN", Offset::min)).await
    }

    /// For each partition of `cursors`, the highest offset below which one of `cursors` has settled
    /// everything.
    pub async fn list_highest_floors(
        &mut self,
        cursors: &[CursorId],
    ) -> Result<HashMap<PartitionId, Offset>> {
        self.list_floors("rowmq_cursors c {by key} WHERE c.id", cursors, ("MAX", Offset::max)).await
    }

    async fn list_floors(
        &mut self,
        cursors: &str,
        ids: &[impl Copy + Into<Value>],
        (aggregate, pick): (&str, fn(Offset, Offset) -> Offset),
    ) -> Result<HashMap<PartitionId, Offset>> {
        // `+ 0` keeps the planner from reading a whole index for the order of the groups.
        let sql = format!(
            "SELECT c.partition_id + 0, {aggregate}({}), \
                 MIN(COALESCE((SELECT p.head FROM rowmq_partitions p WHERE p.id = c.partition_id), 0)) \
             FROM {cursors} IN (?...) GROUP BY 1",
            self.floor_of_cursor()
        );
        let read = |row: &mut Row| Ok((row.int()?, row.int::<Offset>()?.min(row.int()?)));
        let mut floors = HashMap::new();
        for (partition, floor) in
            self.query(Sql::new(sql, vec![]).with_list(ids.to_vec()), read).await?
        {
            let picked = floors.entry(partition).or_insert(floor);
            *picked = pick(floor, *picked);
        }
        Ok(floors)
    }

    /// Records that all groups of a locked partition have settled everything below `archive_end`.
    /// Updates `partition`, which the caller stores.
    pub async fn upsert_retention_checkpoint(
        &mut self,
        partition: &mut Partition,
        archive_end: Offset,
        now: Millis,
    ) -> Result<()> {
        partition.archive_end = archive_end;
        partition.last_checkpoint_at = now.max(partition.last_checkpoint_at);
        partition.first_checkpoint_at =
            partition.first_checkpoint_at.min(partition.last_checkpoint_at);
        self.upsert(
            &RETENTION_CHECKPOINTS,
            vec![values![partition.id, partition.last_checkpoint_at, archive_end]],
        )
        .await
    }

    /// Deletes a locked partition's checkpoints up to `time`, and returns the offset of the last of
    /// them. Updates `partition`, which the caller stores.
    pub async fn take_retention_checkpoints(
        &mut self,
        partition: &mut Partition,
        time: Millis,
    ) -> Result<Option<Offset>> {
        if partition.first_checkpoint_at == Millis::NEVER || partition.first_checkpoint_at > time {
            return Ok(None);
        }
        let sql = "SELECT passed FROM rowmq_marks WHERE partition_id = ? AND marked_at <= ? \
                   ORDER BY marked_at DESC LIMIT 1";
        let archive_end =
            self.query_first(Sql::new(sql, values![partition.id, time]), Row::int).await?;
        self.execute(
            RETENTION_CHECKPOINTS
                .delete("partition_id = ? AND marked_at <= ?", values![partition.id, time]),
        )
        .await?;
        let sql = "SELECT marked_at FROM rowmq_marks WHERE partition_id = ? AND marked_at > ? \
                   ORDER BY marked_at LIMIT 1";
        let next = self.query_first(Sql::new(sql, values![partition.id, time]), Row::int).await?;
        partition.first_checkpoint_at = next.unwrap_or(Millis::NEVER);
        Ok(archive_end)
    }
}
