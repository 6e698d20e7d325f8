//! What a round knows of the `dedupId`s in it.
//!
//! They are read without a lock. Of two brokers that store one at the same time, the second fails
//! on the table's key, and finds the first's message when it tries again.

use std::collections::{BTreeSet, HashMap};

use rowmq_api::{MessageId, Span};
use rowmq_store::{DedupKey, Original, Result};

use crate::round::Round;

#[derive(Default)]
pub(crate) struct Dedup {
    known: HashMap<DedupKey, MessageId>,
    expired: BTreeSet<DedupKey>,
    new: Vec<Original>,
}

impl Dedup {
    pub async fn load(round: &mut Round<'_>, keys: Vec<DedupKey>) -> Result<Self> {
        let mut dedup = Self::default();
        for Original { key, id, expires_at } in round.tx.originals(keys).await? {
            if expires_at > round.now {
                dedup.known.insert(key, id);
            } else {
                dedup.expired.insert(key);
            }
        }
        Ok(dedup)
    }

    /// The earlier message that one with this key repeats.
    pub fn original(&self, key: Option<&DedupKey>) -> Option<MessageId> {
        self.known.get(key?).copied()
    }

    /// Notes a message that is being stored.
    pub fn note(&mut self, round: &Round, window: Span, key: Option<&DedupKey>, id: MessageId) {
        let Some(key) = key else { return };
        // `now` is rounded down, so a whole window ends one millisecond later.
        let expires_at = round.now + window.millis() + 1;
        self.known.insert(key.clone(), id);
        self.new.push(Original { key: key.clone(), id, expires_at });
    }

    pub async fn save(mut self, round: &mut Round<'_>) -> Result<()> {
        // All brokers write in one order, so that they do not deadlock.
        self.new.sort_unstable_by(|one, other| one.key.cmp(&other.key));
        self.expired.retain(|key| self.known.contains_key(key));
        round.tx.forget_originals(self.expired.into_iter().collect(), round.now).await?;
        round.tx.remember_originals(self.new).await
    }
}
