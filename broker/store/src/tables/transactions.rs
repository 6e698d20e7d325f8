//! Transactions, and the half messages of those that are undecided.

use rowmq_api::{MessageId, Name, TransactionId, TransactionStatus};
use rowmq_engine::{Millis, NEVER};
use serde::{Deserialize, Serialize};

use super::{
    dedup::DedupKey,
    delayed::read_stored,
    requests::{differences, sums},
};
use crate::{
    Catalog, Record, Result, Session, Stored, Topic,
    encoding::{pack, unpack},
    sql::{Row, Sql, Table, Value, values},
};

const TRANSACTIONS: Table =
    Table { name: "rowmq_transactions", key: "id", rest: "producer, check_at, decided_at, state" };
const HALVES: Table = Table {
    name: "rowmq_half_messages",
    key: "id",
    rest: "transaction_id, topic_id, delay, deliver_at, dedup, prepared_at, record",
};
const DELETED_TOPICS: Table =
    Table { name: "rowmq_deleted_topics", key: "topic_id", rest: "deleted_at" };

const WHAT: &str = "transaction";

#[derive(Clone, Debug)]
pub struct TransactionRow {
    pub id: TransactionId,
    pub producer: Name,
    /// When its next check-back is due, or `NEVER`.
    pub check_at: Millis,
    /// `NEVER` while it is undecided.
    pub decided_at: Millis,
    /// What its messages are known by. One that repeats a `dedupId` has the original's id.
    pub ids: Vec<MessageId>,
    pub state: TransactionState,
}

/// What no query goes by.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TransactionState {
    pub committed: bool,
    pub prepared_at: Millis,
    /// Each topic's id and name, as of `catalog_revision`.
    pub topics: Vec<(i64, Name)>,
    pub catalog_revision: i64,
    /// Of all its records.
    pub bytes: i64,
    pub checks: u32,
    pub max_checks: u32,
    pub check_interval: Millis,
    /// `NEVER` until the last check-back is handed out.
    pub give_up_at: Millis,
}

impl TransactionRow {
    /// The rows that one read of a list takes.
    pub const STEP: usize = 256;

    /// The ids of its half messages.
    pub fn halves(&self) -> impl Iterator<Item = MessageId> + use<> {
        (self.id.0 + 1..).take(self.ids.len()).map(MessageId)
    }

    /// The name of its topic with this id, unless that has been deleted.
    pub fn topic(&self, catalog: &Catalog, id: i64) -> Option<&Name> {
        let (_, name) = self.state.topics.iter().find(|(topic, _)| *topic == id)?;
        let is_newer = self.state.catalog_revision > catalog.revision;
        (is_newer || catalog.has_topic(id, name)).then_some(name)
    }

    /// Deleting all of its topics rolls it back, before its row says so.
    pub fn status(&self, catalog: &Catalog, now: Millis) -> TransactionStatus {
        let is_empty =
            || self.state.topics.iter().all(|(id, _)| self.topic(catalog, *id).is_none());
        if self.state.committed {
            TransactionStatus::Committed
        } else if self.decided_at != NEVER || is_empty() {
            TransactionStatus::RolledBack
        } else if self.state.give_up_at <= now {
            TransactionStatus::GivenUp
        } else {
            TransactionStatus::Prepared
        }
    }

    /// Counts a check-back. The last one has a whole interval for its answer too.
    pub fn check(&mut self, now: Millis) {
        let TransactionState { checks, max_checks, check_interval, give_up_at, .. } =
            &mut self.state;
        *checks += 1;
        let next = now + *check_interval + 1;
        (self.check_at, *give_up_at) =
            if checks < max_checks { (next, NEVER) } else { (NEVER, next) };
    }

    pub fn decide(&mut self, commit: bool, now: Millis) {
        (self.state.committed, self.decided_at, self.check_at) = (commit, now, NEVER);
    }

    fn read(row: &mut Row) -> Result<Self> {
        let (id, producer) = (TransactionId(row.int()?), row.name()?);
        let (check_at, decided_at) = (row.int()?, row.int()?);
        let (ids, state) = unpack(WHAT, row.slice()?)?;
        Ok(Self { id, producer, check_at, decided_at, ids: sums(ids), state })
    }

    fn row(&self) -> Result<Vec<Value>> {
        let state = pack(WHAT, &(differences(&self.ids), &self.state))?;
        Ok(values![self.id.0, &self.producer, self.check_at, self.decided_at, state])
    }
}

#[derive(Clone, Debug)]
pub struct Half {
    pub transaction: TransactionId,
    pub topic_id: i64,
    /// Each is 0 unless the message has it.
    pub delay: Millis,
    pub deliver_at: Millis,
    pub dedup: Option<DedupKey>,
    /// With the time of the prepare.
    pub message: Stored,
}

impl Half {
    fn read(row: &mut Row) -> Result<Self> {
        let (id, transaction) = (MessageId(row.int()?), TransactionId(row.int()?));
        let (topic_id, delay, deliver_at) = (row.int()?, row.int()?, row.int()?);
        let dedup = Some(row.bytes()?).filter(|key| !key.is_empty()).map(DedupKey);
        let (published_at, record) = (row.int()?, Record::from_bytes(row.bytes()?)?);
        let message = Stored { id, published_at, record };
        Ok(Self { transaction, topic_id, delay, deliver_at, dedup, message })
    }

    fn row(&self) -> Vec<Value> {
        let Self { transaction, topic_id, delay, deliver_at, dedup, message } = self.clone();
        let dedup = dedup.map(|key| key.0).unwrap_or_default();
        let (id, at, record) = (message.id.0, message.published_at, message.record.bytes().clone());
        values![id, transaction.0, topic_id, delay, deliver_at, dedup, at, record]
    }
}

impl Session {
    pub async fn transaction(&mut self, id: TransactionId) -> Result<Option<TransactionRow>> {
        self.first(TRANSACTIONS.select("WHERE id = ?", values![id.0]), TransactionRow::read).await
    }

    /// Locks those of `ids` that exist. They are locked before any partition.
    pub async fn lock_transactions(
        &mut self,
        mut ids: Vec<TransactionId>,
    ) -> Result<Vec<TransactionRow>> {
        ids.sort_unstable();
        ids.dedup();
        let sql = TRANSACTIONS.select("{by key} WHERE id IN (?...) ORDER BY id {lock}", vec![]);
        self.query(sql.list(ids.into_iter().map(|id| id.0)), TransactionRow::read).await
    }

    /// Stores transactions that are new, or that the caller has locked.
    pub async fn save_transactions(&mut self, rows: &[TransactionRow]) -> Result<()> {
        let rows = rows.iter().map(TransactionRow::row).collect::<Result<_>>()?;
        self.upsert(&TRANSACTIONS, rows).await
    }

    /// The next step of the list, by id.
    pub async fn transactions(
        &mut self,
        after: i64,
        only_undecided: bool,
    ) -> Result<Vec<TransactionRow>> {
        let step = TransactionRow::STEP;
        let clauses = match only_undecided {
            true => format!("WHERE decided_at = {NEVER} AND id > ? ORDER BY id LIMIT {step}"),
            false => format!("WHERE id > ? ORDER BY id LIMIT {step}"),
        };
        self.query(TRANSACTIONS.select(&clauses, values![after]), TransactionRow::read).await
    }

    /// The next step of those that are due for a check-back, after a `check_at` and an id.
    pub async fn transactions_to_check(
        &mut self,
        producer: &Name,
        (time, id): (Millis, i64),
        now: Millis,
    ) -> Result<Vec<TransactionRow>> {
        let clauses = format!(
            "WHERE producer = ? AND check_at >= ? AND check_at <= ? AND (check_at > ? OR id > ?) \
             ORDER BY check_at, id LIMIT {}",
            TransactionRow::STEP
        );
        let sql = TRANSACTIONS.select(&clauses, values![producer, time, now, time, id]);
        self.query(sql, TransactionRow::read).await
    }

    /// Some of the transactions that were decided by `time`.
    pub async fn transactions_decided_by(&mut self, time: Millis) -> Result<Vec<TransactionId>> {
        let sql = "SELECT id FROM rowmq_transactions WHERE decided_at <= ? \
                   ORDER BY decided_at LIMIT 2048";
        self.query(Sql::new(sql, values![time]), |row| row.int().map(TransactionId)).await
    }

    pub async fn forget_transactions(&mut self, ids: &[TransactionId]) -> Result<()> {
        self.delete_ids(&TRANSACTIONS, ids.iter().map(|id| id.0).collect()).await
    }

    pub async fn store_halves(&mut self, halves: &[Half]) -> Result<()> {
        self.insert(&HALVES, halves.iter().map(Half::row).collect()).await
    }

    /// Those of `ids` that exist, in order if the ids ascend.
    pub async fn halves(&mut self, ids: Vec<MessageId>) -> Result<Vec<Half>> {
        let sql = HALVES.select("WHERE id IN (?...) ORDER BY id", vec![]);
        self.query(sql.list(ids.into_iter().map(|id| id.0)), Half::read).await
    }

    /// Their transactions must be locked.
    pub async fn delete_halves(&mut self, ids: Vec<MessageId>) -> Result<()> {
        self.delete_ids(&HALVES, ids.into_iter().map(|id| id.0).collect()).await
    }

    /// An undecided half message of a topic that exists, with that topic's id. Its `published_at`
    /// is the time of its prepare.
    pub async fn prepared_message(&mut self, id: MessageId) -> Result<Option<(i64, Stored)>> {
        let sql = "SELECT h.topic_id, h.id, h.prepared_at, h.record FROM rowmq_half_messages h \
                   JOIN rowmq_partitions p ON p.id = h.topic_id WHERE h.id = ?";
        self.first(Sql::new(sql, values![id.0]), |row| Ok((row.int()?, read_stored(row)?))).await
    }

    pub async fn count_halves(&mut self, topic: &Topic) -> Result<i64> {
        let sql = "SELECT COUNT(*) FROM rowmq_half_messages WHERE topic_id = ?";
        Ok(self.first(Sql::new(sql, values![topic.id]), Row::int).await?.unwrap_or_default())
    }

    /// Some of a topic's half messages, each with its transaction.
    pub async fn halves_of_topic(&mut self, id: i64) -> Result<Vec<(MessageId, TransactionId)>> {
        let sql = "SELECT id, transaction_id FROM rowmq_half_messages WHERE topic_id = ? \
                   ORDER BY id LIMIT 128";
        let read = |row: &mut Row| Ok((MessageId(row.int()?), TransactionId(row.int()?)));
        self.query(Sql::new(sql, values![id]), read).await
    }

    /// Has the topic's half messages and `dedupId`s deleted in the background.
    pub async fn note_deleted_topic(&mut self, topic: &Topic, now: Millis) -> Result<()> {
        self.upsert(&DELETED_TOPICS, vec![values![topic.id, now]]).await
    }

    /// The id of a deleted topic that has yet to be cleaned up after.
    pub async fn deleted_topic(&mut self) -> Result<Option<i64>> {
        self.first(DELETED_TOPICS.select("ORDER BY topic_id LIMIT 1", vec![]), Row::int).await
    }

    pub async fn forget_deleted_topic(&mut self, id: i64) -> Result<()> {
        self.delete_ids(&DELETED_TOPICS, vec![id]).await
    }
}
