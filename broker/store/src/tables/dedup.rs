//! Dedup records: the first message that had each `dedupId`.

use std::collections::HashMap;

use bytes::Bytes;
use rowmq_api::{MessageId, Span};
use rowmq_engine::Millis;

use crate::{
    Pending, Result, Session, TopicId,
    sql::{Row, Sql, Table, values},
};

const DEDUP: Table = Table { name: "rowmq_dedup", key: "digest", rest: "id, expires_at" };

/// The most keys that one query for clean-up returns.
const PAGE_ROWS: usize = 2048;
/// How long a deletion marker is kept for a transaction that stays undecided.
const DELETION_MARKER_TTL: Span = Span::from_secs(365 * 86_400);

/// Names one `dedupId` in one topic.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct DedupKey(pub(super) Bytes);

impl DedupKey {
    pub fn new(topic_id: TopicId, digest: &[u8]) -> Self {
        Self([&topic_id.0.to_be_bytes(), digest].concat().into())
    }

    /// The key of a record which says that a message was deleted while a prepared message repeated
    /// its `dedupId`. This key is shorter than the key of any `dedupId`, so the two cannot collide.
    pub fn deletion_marker(topic_id: TopicId, id: MessageId) -> Self {
        Self::new(topic_id, &id.0.to_be_bytes())
    }

    fn read(row: &mut Row) -> Result<Self> {
        row.bytes().map(Self)
    }

    /// Reads a column that is empty if there is no key.
    pub(super) fn read_optional(row: &mut Row) -> Result<Option<Self>> {
        Ok(Some(Self::read(row)?).filter(|key| !key.0.is_empty()))
    }
}

/// Until `expires_at`, a publish that repeats the key gets `id` as its result, and stores nothing.
#[derive(Clone, Debug)]
pub struct DedupRecord {
    pub key: DedupKey,
    pub id: MessageId,
    pub expires_at: Millis,
}

impl DedupRecord {
    fn read(row: &mut Row) -> Result<Self> {
        Ok(Self { key: DedupKey::read(row)?, id: row.int()?, expires_at: row.int()? })
    }
}

fn select(keys: Vec<DedupKey>) -> Sql {
    DEDUP.select("WHERE digest IN (?...)", vec![]).with_list(keys.into_iter().map(|key| key.0))
}

impl Session {
    /// The records of `keys`. Expired records are included, because they must be deleted before
    /// their keys are inserted again.
    pub async fn list_dedup_records(&mut self, keys: Vec<DedupKey>) -> Result<Vec<DedupRecord>> {
        self.query(select(keys), DedupRecord::read).await
    }

    /// Queues a [`Self::list_dedup_records`].
    pub fn queue_dedup_records(&mut self, keys: Vec<DedupKey>) -> Pending<DedupRecord> {
        self.queue(select(keys), DedupRecord::read)
    }

    /// Fails with `Contended` if another broker has stored one of the keys meanwhile.
    pub async fn insert_dedup_records(&mut self, records: Vec<DedupRecord>) -> Result<()> {
        let row = |DedupRecord { key, id, expires_at }| values![key.0, id, expires_at];
        self.insert(&DEDUP, records.into_iter().map(row).collect()).await
    }

    /// Some of the keys that have expired.
    pub async fn list_expired_dedup_keys(&mut self, now: Millis) -> Result<Vec<DedupKey>> {
        let sql = format!(
            "SELECT digest FROM rowmq_dedup WHERE expires_at <= ? ORDER BY expires_at LIMIT {PAGE_ROWS}"
        );
        self.query(self.through_shards(&DEDUP, Sql::new(sql, values![now])), DedupKey::read).await
    }

    /// Some of a topic's keys.
    pub async fn list_dedup_keys_of_topic(&mut self, topic: TopicId) -> Result<Vec<DedupKey>> {
        let sql = format!(
            "SELECT digest FROM rowmq_dedup WHERE digest >= ? AND digest < ? LIMIT {PAGE_ROWS}"
        );
        let [from, to] = [topic, TopicId(topic.0 + 1)].map(|id| DedupKey::new(id, &[]).0);
        self.query(Sql::new(sql, values![from, to]), DedupKey::read).await
    }

    /// Deletes the records of `keys` that expire by `time`. A key that another broker has just used
    /// again has a later expiry, and stays.
    pub async fn delete_dedup_records(&mut self, keys: Vec<DedupKey>, time: Millis) -> Result<()> {
        let condition = "digest IN (?...) AND expires_at <= ?";
        let sql = DEDUP.delete_by_key(self.dialect(), condition, values![time]);
        self.delete(sql.with_list(keys.into_iter().map(|key| key.0))).await
    }

    /// Deletes the records of a topic's deleted messages, so that a replacement with the same
    /// `dedupId` is stored. Leaves a deletion marker for each message whose `dedupId` a prepared
    /// message repeats.
    pub async fn delete_dedup_records_of_messages(
        &mut self,
        topic_id: TopicId,
        ids: Vec<MessageId>,
        now: Millis,
    ) -> Result<()> {
        let sql = Sql::new("SELECT digest, id FROM rowmq_dedup WHERE id IN (?...)", vec![]);
        let read = |row: &mut Row| Ok((DedupKey::read(row)?, row.int()?));
        let deleted = self.query(self.through_shards(&DEDUP, sql.with_list(ids)), read).await?;
        let deleted: HashMap<_, _> = deleted.into_iter().collect();
        self.delete_by_message_id(&DEDUP, deleted.values().copied().collect()).await?;

        let sql = "SELECT DISTINCT dedup FROM rowmq_half_messages \
                   WHERE topic_id = ? AND dedup IN (?...)";
        let keys: Vec<_> = deleted.keys().map(|key| key.0.clone()).collect();
        let repeated =
            self.query(Sql::new(sql, values![topic_id]).with_list(keys), DedupKey::read).await?;
        let marker = |id: &MessageId| DedupRecord {
            key: DedupKey::deletion_marker(topic_id, *id),
            id: *id,
            expires_at: now + DELETION_MARKER_TTL,
        };
        let markers = repeated.iter().filter_map(|key| deleted.get(key)).map(marker).collect();
        self.upsert_dedup_records(markers).await
    }

    /// Stores records with a new expiry, even if they have just been deleted.
    pub async fn upsert_dedup_records(&mut self, mut records: Vec<DedupRecord>) -> Result<()> {
        // Write in key order, so that two brokers do not deadlock. PostgreSQL refuses an upsert
        // that has one key twice.
        records.sort_unstable_by(|first, second| first.key.cmp(&second.key));
        records.dedup_by(|first, second| first.key == second.key);
        let rows = records.into_iter().map(|it| values![it.key.0, it.id, it.expires_at]);
        self.upsert(&DEDUP, rows.collect()).await
    }
}
