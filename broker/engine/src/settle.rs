//! Ending deliveries: acks, nacks, releases and lease expiry.

use std::collections::HashMap;

use rowmq_api::{Name, Retry, Span};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{
    Cursor, DeliveryId, LaneId, LeaseEntry, Millis, Need, NewDeadLetter, Outcome, PendingMessage,
    retry_wait,
};

/// One call of [`Cursor::expire_leases`] handles about this many messages. It finishes the receive
/// in which it passes this number.
const MAX_EXPIRED_PER_CALL: usize = 4096;
/// Each lease expiry divides the size of a suspect's next receive by this number, so a receive of
/// 100 messages is down to 1 after two expiries.
const SUSPECT_BATCH_DIVISOR: usize = 8;

/// What a consumer reports about messages that it holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Ack { note: Option<String> },
    Nack { reason: Option<String>, delay: Option<Span>, dead: bool },
    Release,
    Extend { lease: Span },
}

impl Verdict {
    pub const ACK: Self = Self::Ack { note: None };
}

/// What a failure does to the later messages of its key that are in flight.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LaterMessages {
    Withdraw,
    Keep,
}

impl Cursor {
    /// Applies a verdict, and returns the deliveries that are stale.
    ///
    /// Staleness is checked before anything changes, so a delivery that this call withdraws is not
    /// reported as stale.
    pub fn settle(
        &mut self,
        delivery_ids: &[DeliveryId],
        verdict: &Verdict,
        retry: &Retry,
        now: Millis,
    ) -> Result<Vec<DeliveryId>, Need> {
        self.settle_with(delivery_ids, verdict, LaterMessages::Withdraw, retry, now)
    }

    pub(crate) fn settle_with(
        &mut self,
        delivery_ids: &[DeliveryId],
        verdict: &Verdict,
        later: LaterMessages,
        retry: &Retry,
        now: Millis,
    ) -> Result<Vec<DeliveryId>, Need> {
        self.leases.require_listed()?;
        let is_ack = matches!(verdict, Verdict::Ack { .. });
        // A repeated ack succeeds, so an ack needs the closed leases too.
        if is_ack || !self.leases.is_all_loaded() {
            self.leases.require(delivery_ids.iter().map(|delivery_id| delivery_id.lease_id()))?;
        }
        let mut held = Vec::new();
        let mut stale = Vec::new();
        for &delivery_id in delivery_ids {
            match self
                .leases
                .entry(delivery_id)
                .filter(|_| delivery_id.token > self.state.stale_token)
            {
                Some(entry) if entry.is_held() => held.push((delivery_id, entry)),
                Some(entry) if entry.outcome == Outcome::Acked && is_ack => {}
                _ => stale.push(delivery_id),
            }
        }
        if !matches!(verdict, Verdict::Extend { .. }) {
            self.require_keys_and_sort(&mut held)?;
        }
        if matches!(verdict, Verdict::Nack { dead: false, .. }) {
            self.expiries.require(held.iter().map(|(_, entry)| entry.message))?;
        }
        if matches!(verdict, Verdict::Nack { dead: true, .. }) {
            // Go from last to first. Otherwise a key's first message would withdraw the later
            // messages before they are dead-lettered.
            held.reverse();
        }
        for (delivery_id, _) in held {
            self.apply_verdict(delivery_id, verdict, later, retry, now);
        }
        Ok(stale)
    }

    /// The messages that `consumer` holds.
    pub fn held_by(&self, consumer: &Name) -> Result<Vec<DeliveryId>, Need> {
        let leases = self.leases.of_consumer(consumer)?;
        Ok(leases.flat_map(|lease| lease.held()).map(|(delivery_id, _)| delivery_id).collect())
    }

    /// For each message that a named consumer holds, that consumer and the message's deadline.
    pub fn holders(&self) -> Result<Vec<(Name, Millis)>, Need> {
        self.leases.require_all()?;
        let named = self.leases.iter().filter_map(|lease| Some((lease.consumer.as_ref()?, lease)));
        let held = named.flat_map(|(name, it)| it.held().map(|(_, it)| (name.clone(), it.until)));
        Ok(held.collect())
    }

    /// The consumer that got the delivery, if the lease is open and names a consumer.
    pub fn consumer_of(&self, delivery_id: DeliveryId) -> Option<&Name> {
        self.leases.get(delivery_id.lease_id())?.consumer.as_ref()
    }

    /// Takes back a bounded number of the messages that are past their deadline. Each counts as a
    /// failed attempt. Each is due again at once, because waiting for the deadline has served as
    /// its backoff.
    pub fn expire_leases(&mut self, retry: &Retry, now: Millis) -> Result<(), Need> {
        let mut overdue: Vec<(DeliveryId, LeaseEntry)> = Vec::new();
        for lease in self.leases.overdue(now)? {
            if overdue.get(MAX_EXPIRED_PER_CALL..).is_some_and(|beyond| {
                beyond.last().is_some_and(|(delivery_id, _)| delivery_id.token != lease.id.token)
            }) {
                break;
            }
            let late = lease.held().filter(|(_, entry)| entry.until <= now);
            overdue.extend(late.map(|(delivery_id, entry)| (delivery_id, *entry)));
        }
        self.require_keys_and_sort(&mut overdue)?;
        let mut expired_per_receive = HashMap::<i64, usize>::new();
        for (delivery_id, _) in &overdue {
            *expired_per_receive.entry(delivery_id.token).or_default() += 1;
        }
        for (delivery_id, _) in overdue {
            let entry = self.take_back(delivery_id, Outcome::Lapsed, LaterMessages::Withdraw, now);
            let Some(entry) = entry else { continue };
            let failures = entry.message.failures.saturating_add(1);
            // Deliver the last attempt alone, so that a message is not dead-lettered because
            // another message of its receive crashed the consumer.
            let alone = is_last_attempt(retry, &entry, failures.saturating_add(1));
            let limit = if alone {
                1
            } else {
                (expired_per_receive[&delivery_id.token] / SUSPECT_BATCH_DIVISOR).max(1)
            };
            let message =
                PendingMessage { failures, batch_limit: Some(limit as u32), ..entry.message };
            if is_last_attempt(retry, &entry, failures) {
                let timed_out = entry.timeout_at == Some(entry.until);
                let reason = if timed_out { "the attempt timed out" } else { "the lease lapsed" };
                self.dead_letter(message, Some(reason.to_owned()));
            } else {
                self.return_to_lane(entry.lane(), message);
            }
            self.schedule(entry.lane(), now);
        }
        Ok(())
    }

    /// Requires the lanes and leases that ending these deliveries may change, and sorts the
    /// deliveries into the order in which they were made.
    fn require_keys_and_sort(&self, held: &mut [(DeliveryId, LeaseEntry)]) -> Result<(), Need> {
        self.require_keys(held.iter().filter_map(|(_, entry)| entry.key))?;
        held.sort_unstable_by_key(|(delivery_id, entry)| (delivery_id.token, entry.position));
        Ok(())
    }

    fn apply_verdict(
        &mut self,
        delivery_id: DeliveryId,
        verdict: &Verdict,
        later: LaterMessages,
        retry: &Retry,
        now: Millis,
    ) -> Option<()> {
        let entry = match verdict {
            Verdict::Extend { lease } => {
                return self.leases.update(delivery_id, Outcome::Held, now + *lease).map(drop);
            }
            Verdict::Ack { note } => {
                let entry = self.end_delivery(delivery_id, Outcome::Acked, now)?;
                self.leases.annotate(delivery_id, note.as_deref());
                self.count_settled(entry.message);
                entry
            }
            Verdict::Release => {
                let entry = self.take_back(delivery_id, Outcome::Released, later, now)?;
                self.return_to_lane(entry.lane(), entry.message);
                entry
            }
            Verdict::Nack { reason, delay, dead } => {
                let entry = self.take_back(delivery_id, Outcome::Nacked, later, now)?;
                self.leases.annotate(delivery_id, reason.as_deref());
                let failures = entry.message.failures.saturating_add(1);
                // The consumer did not crash, so the message stops being a suspect.
                let message = PendingMessage { failures, batch_limit: None, ..entry.message };
                if *dead || is_last_attempt(retry, &entry, failures) {
                    self.dead_letter(message, reason.clone());
                } else {
                    let wait = delay
                        .unwrap_or_else(|| retry_wait(retry, failures, jitter_seed(delivery_id)));
                    // `now` is rounded down, so add a millisecond. Otherwise the retry could come
                    // early.
                    let retry_at = (wait > Span::ZERO).then(|| now + wait + Span::MILLISECOND);
                    let message = self.expiries.with_current_expiry(message).unwrap_or(message);
                    self.return_to_lane(entry.lane(), PendingMessage { retry_at, ..message });
                }
                entry
            }
        };
        self.schedule(entry.lane(), now);
        Some(())
    }

    /// Ends a delivery, unless it has ended already.
    pub(crate) fn end_delivery(
        &mut self,
        delivery_id: DeliveryId,
        outcome: Outcome,
        now: Millis,
    ) -> Option<LeaseEntry> {
        let entry = self.leases.update(delivery_id, outcome, now)?;
        self.progress.in_flight -= 1;
        self.progress.totals.acked += i64::from(outcome == Outcome::Acked);
        self.progress.totals.failed +=
            i64::from(matches!(outcome, Outcome::Nacked | Outcome::Lapsed));
        Some(entry)
    }

    /// Ends a delivery that did not succeed. With `Withdraw`, the key's later messages in flight go
    /// back to the lane, last first so that they keep their order.
    fn take_back(
        &mut self,
        delivery_id: DeliveryId,
        outcome: Outcome,
        later: LaterMessages,
        now: Millis,
    ) -> Option<LeaseEntry> {
        let entry = self.end_delivery(delivery_id, outcome, now)?;
        if later == LaterMessages::Keep {
            return Some(entry);
        }
        for later in self.leases.later_in_key(&entry).into_iter().rev() {
            if let Some(later) = self.end_delivery(later, Outcome::Withdrawn, now) {
                self.return_to_lane(later.lane(), later.message);
            }
        }
        Some(entry)
    }

    fn return_to_lane(&mut self, lane: LaneId, message: PendingMessage) {
        self.lanes.edit(lane, |lane| lane.push_front(message));
        self.progress.in_lanes += 1;
        self.progress.retrying += i64::from(message.retry_at.is_some());
    }

    pub(crate) fn dead_letter(&mut self, message: PendingMessage, reason: Option<String>) {
        self.count_settled(message);
        self.progress.dead += 1;
        self.progress.totals.dead_lettered += 1;
        self.dead_letters.push(NewDeadLetter { message, reason });
    }

    /// Accounts for a message that the group is done with.
    pub(crate) fn count_settled(&mut self, message: PendingMessage) {
        self.progress.settled_bytes += i64::from(message.size);
        if message.replayed {
            self.finished_replays.push(message.offset);
        }
    }
}

fn is_last_attempt(retry: &Retry, entry: &LeaseEntry, attempt: u32) -> bool {
    let max_attempts = entry.message.limits.max_attempts.unwrap_or(retry.max_attempts);
    max_attempts != 0 && attempt >= max_attempts
}

/// The seed of the jitter. It differs between deliveries, so that messages that failed together are
/// retried at different times.
fn jitter_seed(delivery_id: DeliveryId) -> u64 {
    xxh3_64_with_seed(&delivery_id.offset.0.to_le_bytes(), delivery_id.token.cast_unsigned())
}
