//! The row that heads each log.

use rowmq_api::{Name, Retention};
use rowmq_engine::{Millis, NEVER, Offset};

use crate::{
    Result, Session, Topic,
    sql::{Row, Sql, Table, Value, values},
};

pub type PartitionId = i64;

const PARTITIONS: Table = Table {
    name: "rowmq_partitions",
    key: "id",
    rest: "topic_id, head, head_bytes, appended_at, due_at, delayed_count, delayed_bytes, tail, \
           tail_bytes, passed, first_mark_at, last_mark_at, retention, edition, arrivals",
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Partition {
    pub id: PartitionId,
    pub topic_id: i64,
    /// The offset of the next message, and the bytes of all before it.
    pub head: Offset,
    pub head_bytes: i64,
    /// Never goes back, even if the clock does.
    pub appended_at: Millis,
    /// When the first of the delayed messages falls due.
    pub due_at: Millis,
    pub delayed_count: i64,
    pub delayed_bytes: i64,
    /// The oldest offset that is stored, and the bytes of all before it.
    pub tail: Offset,
    pub tail_bytes: i64,
    /// Every group had settled everything below this when the last mark was made.
    pub passed: Offset,
    pub first_mark_at: Millis,
    pub last_mark_at: Millis,
    /// The topic's retention in milliseconds, copied here so that one query finds all that is due.
    pub retention: Millis,
    /// Grows whenever stored messages change, so that no cached copy of them is used again.
    pub edition: i64,
    /// The last [`arrival`](crate::Delayed::arrival) that was given out.
    pub arrivals: i64,
}

impl Partition {
    pub fn new(id: PartitionId, topic: &Topic) -> Self {
        let mut partition = Self {
            id,
            topic_id: topic.id,
            head: 0,
            head_bytes: 0,
            appended_at: 0,
            due_at: NEVER,
            delayed_count: 0,
            delayed_bytes: 0,
            tail: 0,
            tail_bytes: 0,
            passed: 0,
            first_mark_at: NEVER,
            last_mark_at: 0,
            retention: 0,
            edition: 0,
            arrivals: 0,
        };
        partition.set_retention(topic.spec.retention());
        partition
    }

    pub fn set_retention(&mut self, retention: Retention) {
        self.retention = match retention {
            Retention::For(span) => span.millis(),
            Retention::Forever => NEVER,
        };
    }

    /// Places a delayed message behind all others of its due time. The partition must be locked.
    pub fn next_arrival(&mut self) -> i64 {
        self.arrivals += 1;
        self.arrivals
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
            passed: row.int()?,
            first_mark_at: row.int()?,
            last_mark_at: row.int()?,
            retention: row.int()?,
            edition: row.int()?,
            arrivals: row.int()?,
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
            self.passed,
            self.first_mark_at,
            self.last_mark_at,
            self.retention,
            self.edition,
            self.arrivals,
        ]
    }
}

impl Session {
    /// Locks those of `ids` that exist. The ids must ascend.
    pub async fn lock_partitions(
        &mut self,
        ids: impl IntoIterator<Item = PartitionId>,
    ) -> Result<Vec<Partition>> {
        let sql = PARTITIONS.select("{by key} WHERE id IN (?...) ORDER BY id {lock}", vec![]);
        self.query(sql.list(ids), Partition::read).await
    }

    /// Those of `ids` that exist, without locking them.
    pub async fn partitions(&mut self, ids: Vec<PartitionId>) -> Result<Vec<Partition>> {
        let sql = PARTITIONS.select("WHERE id IN (?...) ORDER BY id", vec![]);
        self.query(sql.list(ids), Partition::read).await
    }

    /// Stores partitions that are new, or that this transaction has locked.
    pub async fn save_partitions(&mut self, partitions: &[Partition]) -> Result<()> {
        self.upsert(&PARTITIONS, partitions.iter().map(Partition::row).collect()).await
    }

    pub async fn delete_partitions(&mut self, topic: &Topic) -> Result<()> {
        self.change(PARTITIONS.delete("id IN (?...)", vec![]).list(topic.partitions()))
            .await
            .map(drop)
    }

    /// Some of the topics with a delayed message that is due.
    pub async fn topics_with_due_messages(&mut self, now: Millis) -> Result<Vec<Name>> {
        let sql = "SELECT name FROM rowmq_catalog \
                   WHERE id IN (SELECT topic_id FROM rowmq_partitions WHERE due_at <= ?) LIMIT 1000";
        self.query(Sql::new(sql, values![now]), Row::name).await
    }
}
