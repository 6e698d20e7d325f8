//! Ending deliveries: by a consumer's word, or by its silence.

use std::collections::HashMap;

use rowmq_api::{Name, Retry, Span};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{Cursor, Death, Entry, Handle, LaneId, Millis, Need, Outcome, Ticket, retry_wait};

/// One call of [`Cursor::lapse`] stops at the end of the receive that passes this many messages.
const LAPSE_STEP: usize = 4096;
/// Each lapse divides a batch by this, so that a hundred messages are down to one after two.
const SPLIT: usize = 8;

/// What a consumer says about messages that it holds.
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
    /// Applies a verdict, and returns the handles that are stale.
    ///
    /// Staleness is judged first, so a handle that the same verdict withdraws is not stale.
    pub fn settle(
        &mut self,
        handles: &[Handle],
        verdict: &Verdict,
        retry: &Retry,
        now: Millis,
    ) -> Result<Vec<Handle>, Need> {
        self.settle_with(handles, verdict, LaterMessages::Withdraw, retry, now)
    }

    pub(crate) fn settle_with(
        &mut self,
        handles: &[Handle],
        verdict: &Verdict,
        later: LaterMessages,
        retry: &Retry,
        now: Millis,
    ) -> Result<Vec<Handle>, Need> {
        self.leases.require_open()?;
        let is_ack = matches!(verdict, Verdict::Ack { .. });
        if is_ack {
            self.leases.require(handles.iter().map(|handle| handle.lease()))?;
        }
        let (mut held, mut stale) = (Vec::new(), Vec::new());
        for &handle in handles {
            match self.leases.entry(handle).filter(|_| handle.token > self.ledger.stale_token) {
                Some(entry) if entry.is_held() => held.push((handle, entry)),
                Some(entry) if entry.outcome == Outcome::Acked && is_ack => {}
                _ => stale.push(handle),
            }
        }
        if !matches!(verdict, Verdict::Extend { .. }) {
            self.prepare(&mut held)?;
        }
        if matches!(verdict, Verdict::Nack { dead: false, .. }) {
            self.expiries.require(held.iter().map(|(_, entry)| entry.ticket))?;
        }
        if matches!(verdict, Verdict::Nack { dead: true, .. }) {
            // Last first, or a key's first message would withdraw the others before they die.
            held.reverse();
        }
        for (handle, _) in held {
            self.apply(handle, verdict, later, retry, now);
        }
        Ok(stale)
    }

    /// The messages that `consumer` holds.
    pub fn held_by(&self, consumer: &Name) -> Result<Vec<Handle>, Need> {
        self.leases.require_open()?;
        let leases = self.leases.iter().filter(|lease| lease.consumer.as_ref() == Some(consumer));
        Ok(leases.flat_map(|lease| lease.held()).map(|(handle, _)| handle).collect())
    }

    /// For each message that a named consumer holds, that consumer and the message's deadline.
    pub fn holders(&self) -> Result<Vec<(Name, Millis)>, Need> {
        self.leases.require_open()?;
        let named = self.leases.iter().filter_map(|lease| Some((lease.consumer.as_ref()?, lease)));
        let held = named.flat_map(|(name, it)| it.held().map(|(_, it)| (name.clone(), it.until)));
        Ok(held.collect())
    }

    /// Who got the delivery, if its lease is open and names a consumer.
    pub fn consumer_of(&self, handle: Handle) -> Option<&Name> {
        self.leases.get(handle.lease())?.consumer.as_ref()
    }

    /// Takes back a bounded number of the messages that are past their deadline. Each has used an
    /// attempt, and has waited long enough to be due at once.
    pub fn lapse(&mut self, retry: &Retry, now: Millis) -> Result<(), Need> {
        self.leases.require_open()?;
        let mut overdue: Vec<(Handle, Entry)> = Vec::new();
        for lease in self.leases.overdue(now) {
            if overdue.get(LAPSE_STEP..).is_some_and(|beyond| {
                beyond.last().is_some_and(|(handle, _)| handle.token != lease.id.token)
            }) {
                break;
            }
            let late = lease.held().filter(|(_, entry)| entry.until <= now);
            overdue.extend(late.map(|(handle, entry)| (handle, *entry)));
        }
        self.prepare(&mut overdue)?;
        let mut batches = HashMap::<i64, usize>::new();
        for (handle, _) in &overdue {
            *batches.entry(handle.token).or_default() += 1;
        }
        for (handle, _) in overdue {
            let entry = self.take_back(handle, Outcome::Lapsed, LaterMessages::Withdraw, now);
            let Some(entry) = entry else { continue };
            let failures = entry.ticket.failures.saturating_add(1);
            // Nothing dies of a neighbour's crash: a suspect's last attempt is made alone.
            let alone = is_last(retry, &entry, failures.saturating_add(1));
            let limit = if alone { 1 } else { (batches[&handle.token] / SPLIT).max(1) };
            let ticket = Ticket { failures, batch_limit: Some(limit as u32), ..entry.ticket };
            if is_last(retry, &entry, failures) {
                let timed_out = entry.latest == Some(entry.until);
                let reason = if timed_out { "the attempt timed out" } else { "the lease lapsed" };
                self.bury(ticket, Some(reason.to_owned()));
            } else {
                self.put_back(entry.lane(), ticket);
            }
            self.schedule(entry.lane(), now);
        }
        Ok(())
    }

    /// Loads the lanes that ending these deliveries may touch, and sorts them into their order.
    fn prepare(&self, held: &mut [(Handle, Entry)]) -> Result<(), Need> {
        self.require_lanes(held.iter().filter_map(|(_, entry)| entry.key))?;
        held.sort_unstable_by_key(|(handle, entry)| (handle.token, entry.position));
        Ok(())
    }

    fn apply(
        &mut self,
        handle: Handle,
        verdict: &Verdict,
        later: LaterMessages,
        retry: &Retry,
        now: Millis,
    ) -> Option<()> {
        let entry = match verdict {
            Verdict::Extend { lease } => {
                return self.leases.update(handle, Outcome::Held, now + lease.millis()).map(drop);
            }
            Verdict::Ack { note } => {
                let entry = self.end(handle, Outcome::Acked, now)?;
                self.leases.annotate(handle, note.as_deref());
                self.finish(entry.ticket);
                entry
            }
            Verdict::Release => {
                let entry = self.take_back(handle, Outcome::Released, later, now)?;
                self.put_back(entry.lane(), entry.ticket);
                entry
            }
            Verdict::Nack { reason, delay, dead } => {
                let entry = self.take_back(handle, Outcome::Nacked, later, now)?;
                self.leases.annotate(handle, reason.as_deref());
                let failures = entry.ticket.failures.saturating_add(1);
                // Its consumer lived to tell, so it is no longer a suspect.
                let ticket = Ticket { failures, batch_limit: None, ..entry.ticket };
                if *dead || is_last(retry, &entry, failures) {
                    self.bury(ticket, reason.clone());
                } else {
                    let wait = delay.unwrap_or_else(|| retry_wait(retry, failures, seed(handle)));
                    // `now` is rounded down, so a whole wait ends one millisecond later.
                    let retry_at = (wait > Span::ZERO).then(|| now + wait.millis() + 1);
                    let ticket = self.expiries.update(ticket).unwrap_or(ticket);
                    self.put_back(entry.lane(), Ticket { retry_at, ..ticket });
                }
                entry
            }
        };
        self.schedule(entry.lane(), now);
        Some(())
    }

    /// Ends a delivery, unless it has ended already.
    pub(crate) fn end(&mut self, handle: Handle, outcome: Outcome, now: Millis) -> Option<Entry> {
        let entry = self.leases.update(handle, outcome, now)?;
        self.progress.in_flight -= 1;
        self.progress.totals.acked += i64::from(outcome == Outcome::Acked);
        self.progress.totals.failed +=
            i64::from(matches!(outcome, Outcome::Nacked | Outcome::Lapsed));
        Some(entry)
    }

    /// Ends a delivery that did not succeed.
    fn take_back(
        &mut self,
        handle: Handle,
        outcome: Outcome,
        later: LaterMessages,
        now: Millis,
    ) -> Option<Entry> {
        let entry = self.end(handle, outcome, now)?;
        if later == LaterMessages::Keep {
            return Some(entry);
        }
        for later in self.leases.behind(&entry).into_iter().rev() {
            if let Some(later) = self.end(later, Outcome::Withdrawn, now) {
                self.put_back(later.lane(), later.ticket);
            }
        }
        Some(entry)
    }

    fn put_back(&mut self, lane: LaneId, ticket: Ticket) {
        self.lanes.edit(lane, |lane| lane.push_front(ticket));
        self.progress.aside += 1;
        self.progress.retrying += i64::from(ticket.retry_at.is_some());
    }

    pub(crate) fn bury(&mut self, ticket: Ticket, reason: Option<String>) {
        self.finish(ticket);
        self.progress.dead += 1;
        self.progress.totals.died += 1;
        self.deaths.push(Death { ticket, reason });
    }

    pub(crate) fn finish(&mut self, ticket: Ticket) {
        self.progress.settled_bytes += i64::from(ticket.size);
        if ticket.replayed {
            self.finished_replays.push(ticket.offset);
        }
    }
}

fn is_last(retry: &Retry, entry: &Entry, attempt: u32) -> bool {
    let most = entry.ticket.terms.max_attempts.unwrap_or(retry.max_attempts);
    most != 0 && attempt >= most
}

/// Differs from one delivery to the next, so that messages which failed together come back apart.
fn seed(handle: Handle) -> u64 {
    xxh3_64_with_seed(&handle.offset.to_le_bytes(), handle.token.cast_unsigned())
}
