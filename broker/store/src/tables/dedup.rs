//! The first message that had each `dedupId`.

use std::collections::HashMap;

use bytes::Bytes;
use rowmq_api::MessageId;
use rowmq_engine::Millis;

use crate::{
    Result, Session,
    sql::{Row, Sql, Table, values},
};

const DEDUP: Table = Table { name: "rowmq_dedup", key: "digest", rest: "id, expires_at" };

/// The keys that one step of cleaning up takes.
const STEP: usize = 2048;
/// How long a deletion is remembered for a transaction that stays undecided.
const DELETIONS_KEPT_FOR: Millis = 365 * 86_400_000;

/// Names one `dedupId` in one topic.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct DedupKey(pub(super) Bytes);

impl DedupKey {
    pub fn new(topic_id: i64, digest: &[u8]) -> Self {
        Self([&topic_id.to_be_bytes(), digest].concat().into())
    }

    /// The key of a row which says that a message was deleted while a half message repeated it.
    /// It is shorter than the key of any `dedupId`.
    pub fn of_deleted(topic_id: i64, id: MessageId) -> Self {
        Self::new(topic_id, &id.0.to_be_bytes())
    }

    fn read(row: &mut Row) -> Result<Self> {
        row.bytes().map(Self)
    }
}

/// The message that repeats are answered with, until `expires_at`.
#[derive(Clone, Debug)]
pub struct Original {
    pub key: DedupKey,
    pub id: MessageId,
    pub expires_at: Millis,
}

impl Session {
    /// Expired ones are included, as they must be forgotten before their keys are used again.
    pub async fn originals(&mut self, keys: Vec<DedupKey>) -> Result<Vec<Original>> {
        let sql = DEDUP.select("WHERE digest IN (?...)", vec![]);
        let read = |row: &mut Row| {
            let (key, id) = (DedupKey::read(row)?, MessageId(row.int()?));
            Ok(Original { key, id, expires_at: row.int()? })
        };
        self.query(sql.list(keys.into_iter().map(|key| key.0)), read).await
    }

    /// Fails as contended if another broker has stored one of the keys meanwhile.
    pub async fn remember_originals(&mut self, originals: Vec<Original>) -> Result<()> {
        let row = |Original { key, id, expires_at }| values![key.0, id.0, expires_at];
        self.insert(&DEDUP, originals.into_iter().map(row).collect()).await
    }

    /// Some of the keys that have expired.
    pub async fn expired_originals(&mut self, now: Millis) -> Result<Vec<DedupKey>> {
        let sql = format!(
            "SELECT digest FROM rowmq_dedup WHERE expires_at <= ? ORDER BY expires_at LIMIT {STEP}"
        );
        self.query(Sql::new(sql, values![now]), DedupKey::read).await
    }

    /// Some of a topic's keys.
    pub async fn originals_of_topic(&mut self, id: i64) -> Result<Vec<DedupKey>> {
        let sql =
            format!("SELECT digest FROM rowmq_dedup WHERE digest >= ? AND digest < ? LIMIT {STEP}");
        let [from, to] = [id, id + 1].map(|id| DedupKey::new(id, &[]).0);
        self.query(Sql::new(sql, values![from, to]), DedupKey::read).await
    }

    /// Deletes those of `keys` that expire by `time`, which spares any that were just used again.
    pub async fn forget_originals(&mut self, keys: Vec<DedupKey>, time: Millis) -> Result<()> {
        let condition = "digest IN (?...) AND expires_at <= ?";
        let sql = DEDUP.delete_by_key(self.dialect(), condition, values![time]);
        self.change(sql.list(keys.into_iter().map(|key| key.0))).await.map(drop)
    }

    /// Frees the `dedupId`s of deleted messages of a topic, so that their replacements are stored.
    pub async fn free_originals(
        &mut self,
        topic_id: i64,
        ids: Vec<MessageId>,
        now: Millis,
    ) -> Result<()> {
        let sql = Sql::new("SELECT digest, id FROM rowmq_dedup WHERE id IN (?...)", vec![]);
        let read = |row: &mut Row| Ok((DedupKey::read(row)?, MessageId(row.int()?)));
        let freed = self.query(sql.list(ids.into_iter().map(|id| id.0)), read).await?;
        let freed: HashMap<_, _> = freed.into_iter().collect();
        self.delete_by_message_id(&DEDUP, freed.values().map(|id| id.0).collect()).await?;

        let sql = "SELECT DISTINCT dedup FROM rowmq_half_messages \
                   WHERE topic_id = ? AND dedup IN (?...)";
        let keys: Vec<_> = freed.keys().map(|key| key.0.clone()).collect();
        let repeated =
            self.query(Sql::new(sql, values![topic_id]).list(keys), DedupKey::read).await?;
        let deletion = |id: &MessageId| Original {
            key: DedupKey::of_deleted(topic_id, *id),
            id: *id,
            expires_at: now + DELETIONS_KEPT_FOR,
        };
        let deletions = repeated.iter().filter_map(|key| freed.get(key)).map(deletion).collect();
        self.keep_originals(deletions).await
    }

    /// Gives `dedupId`s another expiry, even if they have just been forgotten.
    pub async fn keep_originals(&mut self, mut originals: Vec<Original>) -> Result<()> {
        originals.sort_unstable_by(|one, other| one.key.cmp(&other.key));
        originals.dedup_by(|one, other| one.key == other.key);
        let rows = originals.into_iter().map(|it| values![it.key.0, it.id.0, it.expires_at]);
        self.upsert(&DEDUP, rows.collect()).await
    }
}
