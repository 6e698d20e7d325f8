//! Partitions: one row for the head and the tail of each log. A transaction that appends keeps this
//! row locked until it commits, so offset order is commit order.

use rowmq_api::{Name, Retention, Span};
use rowmq_engine::{Millis, Offset};

use crate::{
    LogPosition, PartitionId, Result, Session, Topic, TopicId,
    sql::{Row, Sql, Table, Value, values},
};

const PARTITIONS: Table = Table {
    name: "rowmq_partitions",
    key: "id",
    rest: "topic_id, head, head_bytes, appended_at, due_at, delayed_count, delayed_bytes, tail, \
           tail_bytes, passed, first_mark_at, last_mark_at, retention, edition, arrivals",
};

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

impl Session {
    /// Locks the partitions among `ids` that exist. `ids` must ascend, because a long list takes
    /// several statements, and the lock order must hold across them.
    pub async fn lock_partitions(
        &mut self,
        ids: impl IntoIterator<Item = PartitionId>,
    ) -> Result<Vec<Partition>> {
        let sql = PARTITIONS.select("{by key} WHERE id IN (?...) ORDER BY id {lock}", vec![]);
        self.query(sql.with_list(ids), Partition::read).await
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

    pub async fn delete_partitions(&mut self, topic: &Topic) -> Result<()> {
        self.execute(PARTITIONS.delete("id IN (?...)", vec![]).with_list(topic.partitions()))
            .await
            .map(drop)
    }

    /// Some of the topics with a delayed message that is due.
    pub async fn list_topics_with_due_messages(&mut self, now: Millis) -> Result<Vec<Name>> {
        let sql = "SELECT name FROM rowmq_catalog \
                   WHERE id IN (SELECT topic_id FROM rowmq_partitions WHERE due_at <= ?) LIMIT 1000";
        self.query(Sql::new(sql, values![now]), Row::name).await
    }
}
