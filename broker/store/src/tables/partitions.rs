//! Partitions: one row for the head and the tail of each log. A transaction that appends keeps this
//! row locked until it commits, so offset order is commit order.

use rowmq_api::{Retention, Span};
use rowmq_engine::{Millis, Offset};

use crate::{
    CursorSnapshot, LogPosition, PartitionId, Pending, Result, Session, Topic, TopicId,
    sql::{Dialect, Row, Sql, Table, Value, values},
};

pub(super) const PARTITIONS: Table = Table {
    name: "rowmq_partitions",
    key: "id",
    rest: "topic_id, head, head_bytes, appended_at, due_at, delayed_count, delayed_bytes, tail, \
           tail_bytes, passed, first_mark_at, last_mark_at, retention, edition, arrivals",
};

/// The columns that appending and delaying messages depend on. Retention changes only the others.
const HEAD_COLUMNS: &str =
    "head, head_bytes, appended_at, due_at, delayed_count, delayed_bytes, edition, arrivals";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Partition {
    pub id: PartitionId,
    pub topic_id: TopicId,
    /// The offset of the next message to be appended.
    pub head: Offset,
    /// The total size of all records before `head`.
    pub head_bytes: i64,
    /// When the last message was appended. This never goes back, even if the clock does.
    pub appended_at: Millis,
    /// When the first of the delayed messages falls due.
    pub due_at: Millis,
    pub delayed_count: i64,
    pub delayed_bytes: i64,
    /// The oldest offset that is stored.
    pub tail: Offset,
    /// The total size of all records before `tail`.
    pub tail_bytes: i64,
    /// The end of the archive. All groups had settled everything below this offset at the last
    /// retention checkpoint.
    pub archive_end: Offset,
    /// The time of the oldest retention checkpoint, or `Millis::NEVER` if there is none.
    pub first_checkpoint_at: Millis,
    pub last_checkpoint_at: Millis,
    /// The topic's retention, or [`Self::FOREVER`]. It is copied here so that one query finds all
    /// partitions with messages to delete.
    pub retention: Span,
    /// Grows whenever stored messages change, so that no cached copy of them is used again.
    pub edition: i64,
    /// The last [`arrival`](crate::DelayedMessage::arrival) that was given out.
    pub last_arrival: i64,
}

impl Partition {
    /// The `retention` of a partition that keeps its messages for ever.
    pub const FOREVER: Span = Span::from_millis(i64::MAX);

    pub fn new(id: PartitionId, topic: &Topic) -> Self {
        let mut partition = Self {
            id,
            topic_id: topic.id,
            head: Offset(0),
            head_bytes: 0,
            appended_at: Millis(0),
            due_at: Millis::NEVER,
            delayed_count: 0,
            delayed_bytes: 0,
            tail: Offset(0),
            tail_bytes: 0,
            archive_end: Offset(0),
            first_checkpoint_at: Millis::NEVER,
            last_checkpoint_at: Millis(0),
            retention: Span::ZERO,
            edition: 0,
            last_arrival: 0,
        };
        partition.set_retention(topic.spec.retention());
        partition
    }

    pub fn head_position(&self) -> LogPosition {
        LogPosition { offset: self.head, bytes: self.head_bytes }
    }

    pub fn tail_position(&self) -> LogPosition {
        LogPosition { offset: self.tail, bytes: self.tail_bytes }
    }

    /// Whether an admin has ever changed a message in the log. If not, it has no tombstones.
    pub fn has_been_edited(&self) -> bool {
        self.edition > 0
    }

    pub fn set_retention(&mut self, retention: Retention) {
        self.retention = match retention {
            Retention::For(span) => span,
            Retention::Forever => Self::FOREVER,
        };
    }

    /// Gives out an arrival, which places a delayed message behind all others with its due time.
    /// The partition must be locked, so that arrival order is commit order.
    pub fn next_arrival(&mut self) -> i64 {
        self.last_arrival += 1;
        self.last_arrival
    }

    /// Whether both rows agree in all that appending and delaying messages depend on.
    pub fn has_same_head(&self, other: &Self) -> bool {
        self.head_row() == other.head_row()
    }

    /// The id, and the values of `HEAD_COLUMNS`.
    fn head_row(&self) -> Vec<Value> {
        values![
            self.id,
            self.head,
            self.head_bytes,
            self.appended_at,
            self.due_at,
            self.delayed_count,
            self.delayed_bytes,
            self.edition,
            self.last_arrival,
        ]
    }

    fn read(row: &mut Row) -> Result<Self> {
        Ok(Self {
            id: row.int()?,
            topic_id: row.int()?,
            head: row.int()?,
            head_bytes: row.int()?,
            appended_at: row.int()?,
            due_at: row.int()?,
            delayed_count: row.int()?,
            delayed_bytes: row.int()?,
            tail: row.int()?,
            tail_bytes: row.int()?,
            archive_end: row.int()?,
            first_checkpoint_at: row.int()?,
            last_checkpoint_at: row.int()?,
            retention: row.int()?,
            edition: row.int()?,
            last_arrival: row.int()?,
        })
    }

    fn row(&self) -> Vec<Value> {
        values![
            self.id,
            self.topic_id,
            self.head,
            self.head_bytes,
            self.appended_at,
            self.due_at,
            self.delayed_count,
            self.delayed_bytes,
            self.tail,
            self.tail_bytes,
            self.archive_end,
            self.first_checkpoint_at,
            self.last_checkpoint_at,
            self.retention,
            self.edition,
            self.last_arrival,
        ]
    }
}

/// The id of a topic's first partition, and the id after its last.
fn id_bounds(topic: &Topic) -> Vec<Value> {
    values![topic.partition(0), topic.partition(topic.spec.partitions)]
}

impl Session {
    /// Locks the partitions among `ids` that exist. `ids` must ascend, because a long list takes
    /// several statements, and the lock order must hold across them.
    pub async fn lock_partitions(
        &mut self,
        ids: impl IntoIterator<Item = PartitionId>,
    ) -> Result<Vec<Partition>> {
        self.query(PARTITIONS.lock_by_ids(self.dialect(), ids), Partition::read).await
    }

    /// Queues a [`Self::lock_partitions`].
    pub fn queue_lock_partitions(
        &mut self,
        ids: impl IntoIterator<Item = PartitionId>,
    ) -> Pending<Partition> {
        self.queue(PARTITIONS.lock_by_ids(self.dialect(), ids), Partition::read)
    }

    /// Locks partitions, and guards that they [have the same heads](Partition::has_same_head). Their
    /// ids must ascend.
    pub fn expect_locked_partitions(&mut self, partitions: &[Partition]) {
        let rows = partitions.iter().map(Partition::head_row).collect();
        self.expect_rows(&PARTITIONS, HEAD_COLUMNS, rows, true);
    }

    /// Guards, without a lock, that the partitions of `snapshots` have no further messages.
    pub fn expect_partition_ends<'a>(
        &mut self,
        snapshots: impl IntoIterator<Item = &'a CursorSnapshot>,
    ) {
        let mut ends: Vec<_> =
            snapshots.into_iter().map(|it| (it.partition, it.head, it.delayed_due_at)).collect();
        ends.sort_unstable();
        ends.dedup();
        let rows = ends.into_iter().map(|(id, head, due_at)| values![id, head, due_at]).collect();
        self.expect_rows(&PARTITIONS, "head, due_at", rows, false);
    }

    /// Queues a read of the bytes in `topic` that are delayed, or that its slowest group has not
    /// settled. Without a group, all that is neither archived nor erased counts.
    pub fn queue_backlog_bytes(&mut self, topic: &Topic) -> Pending<i64> {
        let greatest = if self.dialect() == Dialect::Sqlite { "MAX" } else { "GREATEST" };
        let sql = format!(
            "SELECT CAST(COALESCE(SUM(p.delayed_bytes + {greatest}(0, p.head_bytes - COALESCE(\
                 (SELECT MIN(c.settled_bytes) FROM rowmq_cursors c WHERE c.partition_id = p.id), \
                 COALESCE((SELECT s.end_bytes FROM rowmq_segments s WHERE s.partition_id = p.id \
                  AND s.end_offset > p.tail AND s.end_offset <= p.passed ORDER BY s.end_offset DESC LIMIT 1), \
                  p.tail_bytes) \
                 + COALESCE((SELECT SUM(t.bytes) FROM rowmq_tombstones t \
                  WHERE t.partition_id = p.id AND t.end_offset > p.passed), 0)))), 0) AS {{integer}}) \
             FROM rowmq_partitions p WHERE p.id >= ? AND p.id < ?"
        );
        self.queue(Sql::new(sql, id_bounds(topic)), Row::int)
    }

    /// The partitions of `topic` that have a delayed message which is due.
    pub async fn list_due_partitions(&mut self, topic: &Topic) -> Result<Vec<PartitionId>> {
        let sql = "SELECT id FROM rowmq_partitions WHERE id >= ? AND id < ? AND due_at <= {now}";
        self.query(Sql::new(sql, id_bounds(topic)), Row::int).await
    }

    /// Reads the partitions among `ids` that exist, by id.
    pub async fn list_partitions(&mut self, ids: Vec<PartitionId>) -> Result<Vec<Partition>> {
        let sql = PARTITIONS.select("WHERE id IN (?...) ORDER BY id", vec![]);
        self.query(sql.with_list(ids), Partition::read).await
    }

    /// Stores partitions that are new, or that this transaction has locked.
    pub async fn upsert_partitions(&mut self, partitions: &[Partition]) -> Result<()> {
        self.upsert(&PARTITIONS, partitions.iter().map(Partition::row).collect()).await
    }

    /// Stores what appending and delaying messages have changed in locked partitions.
    pub async fn update_partition_heads(&mut self, partitions: &[&Partition]) -> Result<()> {
        let rows = partitions.iter().map(|partition| partition.row()).collect();
        self.update_locked(&PARTITIONS, HEAD_COLUMNS, rows).await
    }

    pub async fn delete_partitions(&mut self, topic: &Topic) -> Result<()> {
        self.execute(PARTITIONS.delete("id IN (?...)", vec![]).with_list(topic.partitions()))
            .await
            .map(drop)
    }
}
