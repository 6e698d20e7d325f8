//! Keeps the expiry of waiting messages consistent with their topic's `ttl`.
//!
//! A [`PendingMessage`] stores the expiry that the message had when the cursor passed it. That copy
//! only decides when the lane is due. Before a message is delivered or dropped, its expiry is read
//! from the log again, because the `ttl` may have changed.

use foldhash::HashMap;

use crate::{Cursor, LaneId, Millis, Need, Offset, PendingMessage};

/// The most messages, and about the most bytes of them, that one [`Need::Expiries`] asks for.
const MAX_MESSAGES_PER_READ: usize = 1024;
const MAX_BYTES_PER_READ: u64 = 8 << 20;

/// The expiries that have been supplied in this transaction.
#[derive(Debug, Default)]
pub(crate) struct Expiries {
    topic_has_ttl: bool,
    supplied: HashMap<Offset, Option<Millis>>,
}

impl Expiries {
    /// `message` with its current expiry, or `None` if the expiry must be read from the log first.
    pub fn with_current_expiry(&self, mut message: PendingMessage) -> Option<PendingMessage> {
        // A message with a `ttl` of its own always has an expiry. So if the topic has no `ttl`, a
        // message without an expiry needs no read, which is the common case.
        if !message.replayed && (self.topic_has_ttl || message.limits.expires_at.is_some()) {
            message.limits.expires_at = *self.supplied.get(&message.offset)?;
        }
        Some(message)
    }

    pub fn require(&self, messages: impl Iterator<Item = PendingMessage>) -> Result<(), Need> {
        let mut bytes = 0;
        let unknown = messages
            .filter(|message| self.with_current_expiry(*message).is_none())
            .take(MAX_MESSAGES_PER_READ);
        let fitting = unknown.take_while(|message| {
            let fits = bytes < MAX_BYTES_PER_READ;
            bytes += u64::from(message.size);
            fits
        });
        let asked: Vec<_> = fitting.collect();
        if asked.is_empty() { Ok(()) } else { Err(Need::Expiries(asked)) }
    }

    pub fn clear(&mut self) {
        self.supplied = HashMap::default();
    }
}

impl Cursor {
    /// Sets whether the topic has a `ttl`. Call this at the start of each transaction.
    pub fn set_topic_has_ttl(&mut self, has_ttl: bool) {
        self.expiries.topic_has_ttl = has_ttl;
    }

    pub fn supply_expiries(&mut self, found: impl IntoIterator<Item = (Offset, Option<Millis>)>) {
        self.expiries.supplied.extend(found);
    }

    /// Updates the expiry of the retries in `lanes` after the topic's `ttl` has changed. Otherwise
    /// a retry that expires sooner than before would block its key for its whole backoff.
    pub fn update_retry_expiries(&mut self, lanes: &[LaneId], now: Millis) -> Result<(), Need> {
        self.leases.require_listed()?;
        self.lanes.require(lanes.iter().copied())?;
        let messages =
            lanes.iter().filter_map(|id| self.lanes.get(*id)).flat_map(|it| it.unpaged());
        self.expiries.require(messages.filter(|message| message.retry_at.is_some()).copied())?;
        for id in lanes {
            let Some(mut lane) = self.lanes.get(*id).cloned() else { continue };
            for message in lane.unpaged_mut().filter(|message| message.retry_at.is_some()) {
                *message = self.expiries.with_current_expiry(*message).unwrap_or(*message);
            }
            lane.correct_due(now);
            if self.lanes.get(*id) != Some(&lane) {
                self.lanes.edit(*id, |stored| *stored = lane);
            }
        }
        Ok(())
    }

    /// A lane's first message, with its current expiry. If that must be read from the log, the read
    /// also covers `extra` more messages that the receive is likely to reach.
    pub(crate) fn first_in_lane(
        &mut self,
        id: LaneId,
        extra: usize,
        now: Millis,
    ) -> Result<Option<PendingMessage>, Need> {
        let Some(stored) = self.lanes.peek(id)? else { return Ok(None) };
        let Some(message) = self.expiries.with_current_expiry(stored) else {
            let own = self.lanes.get(id).into_iter().flat_map(|lane| lane.unpaged());
            let others = self.lanes.due(now).filter_map(|lane| lane.unpaged().next());
            let others = others.filter(|message| message.offset != stored.offset);
            return self
                .expiries
                .require(own.chain(others).take(1 + extra).copied())
                .map(|()| None);
        };
        if message != stored || message.backoff_ends_at().is_some_and(|at| at > now) {
            self.lanes.edit(id, |lane| {
                lane.unpaged_mut().take(1).for_each(|first| *first = message);
                lane.correct_due(now);
            });
        }
        Ok(Some(message))
    }
}
