//! The dedup records of the `dedupId`s in a batch.
//!
//! The records are read without a lock. If two brokers insert the same record at the same time, the
//! second fails on the table's primary key, and finds the first broker's message when it retries.

use std::collections::{BTreeSet, HashMap};

use rowmq_api::{MessageId, Span};
use rowmq_engine::Millis;
use rowmq_store::{DedupKey, DedupRecord, Result};

use crate::batch_tx::BatchTx;

#[derive(Default)]
pub(crate) struct Dedup {
    known: HashMap<DedupKey, MessageId>,
    expired: BTreeSet<DedupKey>,
    new: Vec<DedupRecord>,
}

impl Dedup {
    pub fn new(records: Vec<DedupRecord>, now: Millis) -> Self {
        let mut dedup = Self::default();
        for DedupRecord { key, id, expires_at } in records {
            if expires_at > now {
                dedup.known.insert(key, id);
            } else {
                dedup.expired.insert(key);
            }
        }
        dedup
    }

    /// The id of the earlier message with this key, if there is such a message.
    pub fn original(&self, key: Option<&DedupKey>) -> Option<MessageId> {
        self.known.get(key?).copied()
    }

    /// Adds the dedup record of a message that is being stored.
    pub fn insert(&mut self, batch: &BatchTx, window: Span, key: Option<&DedupKey>, id: MessageId) {
        let Some(key) = key else { return };
        // `now` is rounded down, so add a millisecond. Otherwise the window could be too short.
        let expires_at = batch.now + window + Span::MILLISECOND;
        self.known.insert(key.clone(), id);
        self.new.push(DedupRecord { key: key.clone(), id, expires_at });
    }

    pub async fn save(mut self, batch: &mut BatchTx<'_>) -> Result<()> {
        // All brokers insert in key order, so that they do not deadlock.
        self.new.sort_unstable_by(|one, other| one.key.cmp(&other.key));
        self.expired.retain(|key| self.known.contains_key(key));
        batch.tx.delete_dedup_records(self.expired.into_iter().collect(), batch.now).await?;
        batch.tx.insert_dedup_records(self.new).await
    }
}
