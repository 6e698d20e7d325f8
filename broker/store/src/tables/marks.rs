//! How far all groups have come, and since when.

use std::collections::HashMap;

use rowmq_engine::{Millis, NEVER, Offset};

use crate::{
    CursorId, Partition, PartitionId, Result, Session,
    sql::{Row, Sql, Table, values},
};

pub(super) const MARKS: Table =
    Table { name: "rowmq_marks", key: "partition_id, marked_at", rest: "passed" };

/// A mark is made once a minute, or a hundred times within a shorter retention.
const MARK_EVERY: Millis = 60_000;

fn pair(row: &mut Row) -> Result<(i64, i64)> {
    Ok((row.int()?, row.int()?))
}

impl Session {
    /// The partitions that may need a new mark, or whose first mark has run out.
    pub async fn partitions_to_archive(&mut self, now: Millis) -> Result<Vec<PartitionId>> {
        let sql = "SELECT p.id FROM rowmq_partitions p WHERE ? - p.first_mark_at >= p.retention \
                   OR (p.passed < p.head \
                       AND (p.last_mark_at <= ? OR (? - p.last_mark_at) * 100 >= p.retention) \
                       AND p.passed < (SELECT MIN(c.floor_offset) FROM rowmq_cursors c \
                                       WHERE c.partition_id = p.id) \
                       AND NOT EXISTS (SELECT 1 FROM rowmq_cursors c \
                           JOIN rowmq_lanes l ON l.cursor_id = c.id \
                           WHERE c.partition_id = p.id AND l.floor_offset <= p.passed)) \
                   ORDER BY p.id";
        self.query(Sql::new(sql, values![now, now - MARK_EVERY, now]), Row::int).await
    }

    /// For each of `partitions` that has a group, the offset below which all groups are done.
    pub async fn floors(
        &mut self,
        partitions: &[PartitionId],
    ) -> Result<HashMap<PartitionId, Offset>> {
        self.pick_floors("c.partition_id", partitions, Offset::min).await
    }

    /// For the partitions of `cursors`, the offset below which one of them has settled everything.
    pub async fn furthest_floors(
        &mut self,
        cursors: &[CursorId],
    ) -> Result<HashMap<PartitionId, Offset>> {
        self.pick_floors("c.id", cursors, Offset::max).await
    }

    async fn pick_floors(
        &mut self,
        column: &'static str,
        ids: &[i64],
        pick: fn(Offset, Offset) -> Offset,
    ) -> Result<HashMap<PartitionId, Offset>> {
        // One statement, or a message that moves from a lease to a lane could be missed in both.
        let sql = format!(
            "SELECT c.partition_id, p.head, c.floor_offset, COALESCE((SELECT l.floor_offset FROM rowmq_lanes l \
                 WHERE l.cursor_id = c.id ORDER BY l.floor_offset LIMIT 1), c.floor_offset) \
             FROM rowmq_cursors c JOIN rowmq_partitions p ON p.id = c.partition_id \
             WHERE {column} IN (?...)"
        );
        let read = |row: &mut Row| Ok((row.int()?, row.int()?.min(row.int()?).min(row.int()?)));
        let mut floors = HashMap::new();
        for (partition, floor) in self.query(Sql::new(sql, vec![]).list(ids.to_vec()), read).await?
        {
            let picked = floors.entry(partition).or_insert(floor);
            *picked = pick(floor, *picked);
        }
        Ok(floors)
    }

    /// For each of `partitions` in which anything is consumed, the bytes that the slowest group is
    /// done with. What is archived stays consumed when the last group is deleted.
    pub async fn settled_bytes(
        &mut self,
        partitions: Vec<PartitionId>,
    ) -> Result<HashMap<PartitionId, i64>> {
        let sql = "SELECT partition_id, MIN(settled_bytes) FROM rowmq_cursors \
                   WHERE partition_id IN (?...) GROUP BY partition_id";
        let sql = Sql::new(sql, vec![]).list(partitions.clone());
        let mut settled: HashMap<_, _> = self.query(sql, pair).await?.into_iter().collect();
        let sql = "SELECT p.id, COALESCE((SELECT s.end_bytes FROM rowmq_segments s \
                       WHERE s.partition_id = p.id AND s.end_offset <= p.passed \
                       ORDER BY s.end_offset DESC LIMIT 1), p.tail_bytes) \
                   FROM rowmq_partitions p WHERE p.passed > p.tail AND p.id IN (?...)";
        let without_group = partitions.into_iter().filter(|id| !settled.contains_key(id));
        let sql = Sql::new(sql, vec![]).list(without_group);
        settled.extend(self.query(sql, pair).await?);
        Ok(settled)
    }

    /// Records that every group of a locked partition has come to `passed`.
    pub async fn mark(
        &mut self,
        partition: &mut Partition,
        passed: Offset,
        now: Millis,
    ) -> Result<()> {
        partition.passed = passed;
        partition.last_mark_at = now.max(partition.last_mark_at);
        partition.first_mark_at = partition.first_mark_at.min(partition.last_mark_at);
        self.upsert(&MARKS, vec![values![partition.id, partition.last_mark_at, passed]]).await
    }

    /// Removes a locked partition's marks up to `time`, and returns the offset of the last.
    pub async fn take_marks(
        &mut self,
        partition: &mut Partition,
        time: Millis,
    ) -> Result<Option<Offset>> {
        if partition.first_mark_at == NEVER || partition.first_mark_at > time {
            return Ok(None);
        }
        let sql = "SELECT passed FROM rowmq_marks WHERE partition_id = ? AND marked_at <= ? \
                   ORDER BY marked_at DESC LIMIT 1";
        let passed = self.first(Sql::new(sql, values![partition.id, time]), Row::int).await?;
        self.change(
            MARKS.delete("partition_id = ? AND marked_at <= ?", values![partition.id, time]),
        )
        .await?;
        let sql = "SELECT marked_at FROM rowmq_marks WHERE partition_id = ? AND marked_at > ? \
                   ORDER BY marked_at LIMIT 1";
        let next = self.first(Sql::new(sql, values![partition.id, time]), Row::int).await?;
        partition.first_mark_at = next.unwrap_or(NEVER);
        Ok(passed)
    }
}
