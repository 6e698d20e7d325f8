//! The messages of undecided transactions. They change only while their transaction is locked.

use rowmq_api::{MessageId, Span, TransactionId};
use rowmq_engine::Millis;

use super::{count_within_read_limit, delayed::read_message};
use crate::{
    DedupKey, Record, Result, Session, StoredMessage, Topic, TopicId, TransactionRow,
    sql::{Row, Sql, Table, Value, values},
};

const PREPARED_MESSAGES: Table = Table {
    name: "rowmq_half_messages",
    key: "id",
    rest: "transaction_id, topic_id, delay, deliver_at, dedup, prepared_at, record",
};

#[derive(Clone, Debug)]
pub struct PreparedMessage {
    pub transaction: TransactionId,
    pub topic_id: TopicId,
    /// Zero if the message has no delay.
    pub delay: Span,
    /// Zero if the message has no `deliverAt`.
    pub deliver_at: Millis,
    pub dedup: Option<DedupKey>,
    /// The message. Its `published_at` is the time of the prepare.
    pub message: StoredMessage,
}

impl PreparedMessage {
    fn read(row: &mut Row) -> Result<Self> {
        let (id, transaction) = (row.int()?, row.int()?);
        let (topic_id, delay, deliver_at) = (row.int()?, row.int()?, row.int()?);
        let dedup = DedupKey::read_optional(row)?;
        let (published_at, record) = (row.int()?, Record::from_bytes(row.bytes()?)?);
        let message = StoredMessage { id, published_at, record };
        Ok(Self { transaction, topic_id, delay, deliver_at, dedup, message })
    }

    fn row(&self) -> Vec<Value> {
        let Self { transaction, topic_id, delay, deliver_at, dedup, message } = self.clone();
        let dedup = dedup.map(|key| key.0).unwrap_or_default();
        let (id, at, record) = (message.id, message.published_at, message.record.bytes().clone());
        values![id, transaction, topic_id, delay, deliver_at, dedup, at, record]
    }
}

impl Session {
    pub async fn insert_prepared_messages(&mut self, messages: &[PreparedMessage]) -> Result<()> {
        self.insert(&PREPARED_MESSAGES, messages.iter().map(PreparedMessage::row).collect()).await
    }

    /// The prepared messages among `ids`. They are in order if `ids` ascend.
    pub async fn list_prepared_messages(
        &mut self,
        ids: Vec<MessageId>,
    ) -> Result<Vec<PreparedMessage>> {
        let sql = PREPARED_MESSAGES.select("WHERE id IN (?...) ORDER BY id", vec![]);
        self.query(sql.with_list(ids), PreparedMessage::read).await
    }

    /// Deletes prepared messages, whose transactions the caller has locked.
    pub async fn delete_prepared_messages(&mut self, ids: Vec<MessageId>) -> Result<()> {
        self.delete_ids(&PREPARED_MESSAGES, ids).await
    }

    /// A prepared message of a topic that still exists, with that topic's id. The message's
    /// `published_at` is the time of its prepare.
    pub async fn get_prepared_message(
        &mut self,
        id: MessageId,
    ) -> Result<Option<(TopicId, StoredMessage)>> {
        let sql = "SELECT h.topic_id, h.id, h.prepared_at, h.record FROM rowmq_half_messages h \
                   JOIN rowmq_partitions p ON p.id = h.topic_id WHERE h.id = ?";
        self.query_first(Sql::new(sql, values![id]), |row| Ok((row.int()?, read_message(row)?)))
            .await
    }

    /// Those of `topics` that have prepared messages.
    pub async fn list_topics_with_prepared_messages(
        &mut self,
        topics: Vec<TopicId>,
    ) -> Result<Vec<TopicId>> {
        let sql = "SELECT DISTINCT topic_id FROM rowmq_half_messages WHERE topic_id IN (?...)";
        self.query(Sql::new(sql, vec![]).with_list(topics), Row::int).await
    }

    /// A topic's next prepared messages, by id. Only an empty result means the end.
    pub async fn list_prepared_messages_after(
        &mut self,
        topic: TopicId,
        after: MessageId,
        limit: usize,
    ) -> Result<Vec<PreparedMessage>> {
        let sql = "SELECT id, CAST(LENGTH(record) AS {integer}) FROM rowmq_half_messages \
                   WHERE topic_id = ? AND id > ? ORDER BY id LIMIT ?";
        let read = |row: &mut Row| Ok((row.int::<MessageId>()?, row.int()?));
        let mut next = self.query(Sql::new(sql, values![topic, after, limit as i64]), read).await?;
        next.truncate(count_within_read_limit(next.iter().map(|(_, size)| *size)));
        self.list_prepared_messages(next.into_iter().map(|(id, _)| id).collect()).await
    }

    /// Whether any of the transaction's prepared messages is still stored.
    pub async fn has_prepared_messages(&mut self, row: &TransactionRow) -> Result<bool> {
        let sql = "SELECT id FROM rowmq_half_messages WHERE id > ? AND id <= ? LIMIT 1";
        let values = values![row.id, row.id.0 + row.ids.len() as i64];
        Ok(self.query_first(Sql::new(sql, values), |_| Ok(())).await?.is_some())
    }

    pub async fn count_prepared_messages(&mut self, topic: &Topic) -> Result<i64> {
        let sql = "SELECT COUNT(*) FROM rowmq_half_messages WHERE topic_id = ?";
        Ok(self.query_first(Sql::new(sql, values![topic.id]), Row::int).await?.unwrap_or_default())
    }

    /// The ids of some of a topic's prepared messages, each with its transaction.
    pub async fn list_prepared_message_ids(
        &mut self,
        id: TopicId,
    ) -> Result<Vec<(MessageId, TransactionId)>> {
        let sql = "SELECT id, transaction_id FROM rowmq_half_messages WHERE topic_id = ? \
                   ORDER BY id LIMIT 128";
        let read = |row: &mut Row| Ok((row.int()?, row.int()?));
        self.query(Sql::new(sql, values![id]), read).await
    }
}
