//! The leases of *sequential* consumers, which are XXL-MQ's clients.
//!
//! Such a consumer runs a topic's messages one after another, in the order in which it got them,
//! and never extends a lease. So its leases are renewed for it while it is heard from, a message's
//! time starts when the one before it is reported, and only the first can be to blame for a lapse.
//! It also runs on after a failure, so each message of a batch keeps its own outcome.

use std::collections::BTreeSet;

use rowmq_api::{Name, Retry, Span};

use crate::{
    Cursor, Handle, KeyHash, LaneId, Lease, Millis, NEVER, Need, Outcome, Ticket, Verdict,
    settle::LaterMessages,
};

/// How long a sequential consumer is waited for. The default lease gives 40 s of silence, which
/// outlasts the 30 s between heartbeats, and 10 minutes for a message.
#[derive(Clone, Copy, Debug)]
pub struct Patience {
    lease: Millis,
}

impl Patience {
    pub fn new(lease: Span) -> Self {
        Self { lease: lease.millis() }
    }

    /// How long it keeps its messages without being heard from.
    pub fn silence(self) -> Span {
        Span::from_millis(self.lease + self.lease / 3)
    }

    /// How long one message may take. A live consumer can lose a message, so there is always a bound.
    pub fn turn(self, timeout: Option<Span>) -> Span {
        timeout.unwrap_or(Span::from_millis(self.lease * 20))
    }

    /// How long its last reports may take, once it has said that it stops.
    pub fn grace(self) -> Span {
        self.silence().min(Span::from_secs(5))
    }
}

/// Where a message stands in its consumer's queue for the topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    granted_at: Millis,
    position: u32,
}

/// A message that a sequential consumer holds.
#[derive(Clone, Copy, Debug)]
pub struct Turn {
    pub handle: Handle,
    pub ticket: Ticket,
    pub place: Place,
    key: Option<KeyHash>,
    until: Millis,
    latest: Millis,
}

impl Cursor {
    /// What `consumer` holds, in the order in which it runs it.
    pub fn turns_of(&self, consumer: &Name) -> Result<Vec<Turn>, Need> {
        self.leases.require_open()?;
        let mut turns = Vec::new();
        for lease in self.leases.iter().filter(|it| it.consumer.as_ref() == Some(consumer)) {
            turns.extend(lease.held().map(|(handle, entry)| Turn {
                handle,
                ticket: entry.ticket,
                place: Place { granted_at: lease.granted_at, position: entry.position },
                key: entry.key,
                until: entry.until,
                latest: entry.latest.unwrap_or(entry.until),
            }));
        }
        turns.sort_by_key(|turn| turn.place);
        Ok(turns)
    }

    /// Applies a verdict to one message, and withdraws none of the later ones of its key. The
    /// consumer runs those anyway, and would run them twice. Call [`Cursor::restore_order`] afterwards.
    pub fn settle_turn(
        &mut self,
        handle: Handle,
        verdict: &Verdict,
        retry: &Retry,
        now: Millis,
    ) -> Result<(), Need> {
        self.settle_with(&[handle], verdict, LaterMessages::Keep, retry, now).map(drop)
    }

    /// Sorts the front of each lane that one of `turns` may have returned to. A message returns to
    /// the very front, even if an earlier one of its batch has failed and waits there already.
    pub fn restore_order(&mut self, turns: &[Turn], now: Millis) {
        let keys = turns.iter().filter_map(|turn| turn.key);
        for id in keys.map(LaneId::from).collect::<BTreeSet<_>>() {
            // A replay keeps its old offset, so its place cannot be told from that.
            let is_sorted = self.lanes.get(id).is_none_or(|lane| {
                lane.ends().take_while(|it| !it.replayed).is_sorted_by_key(|it| it.offset)
            });
            if is_sorted {
                continue;
            }
            self.lanes.edit(id, |lane| {
                let mut first = Vec::new();
                while let Ok(Some(ticket @ Ticket { replayed: false, .. })) = lane.peek() {
                    lane.pop();
                    first.push(ticket);
                }
                first.sort_by_key(|ticket| ticket.offset);
                first.into_iter().rev().for_each(|ticket| lane.push_front(ticket));
                lane.due = NEVER;
            });
            self.schedule(id, now);
        }
    }

    /// `consumer` has finished the message at `done`, or with `None` one that it no longer holds.
    /// The time of those behind it starts anew. Those of an earlier receive should have been
    /// reported by now, so they have probably never arrived, and their time is cut short.
    pub fn advance_turns(
        &mut self,
        consumer: &Name,
        done: Option<Place>,
        patience: Patience,
        timeout: Option<Span>,
        now: Millis,
    ) -> Result<(), Need> {
        for Turn { handle, ticket, place, latest, .. } in self.turns_of(consumer)? {
            if Some(place) > done {
                let own = ticket.terms.timeout.map(Span::from_millis);
                self.leases.cap(handle, now + patience.turn(own.or(timeout)).millis());
            } else if done.is_some_and(|done| place.granted_at < done.granted_at) {
                self.leases.cap(handle, latest.min(now + patience.silence().millis()));
            }
        }
        Ok(())
    }

    /// The consumers that may be sequential, and hold a message past its deadline. Their attempts
    /// always have a bound, so an ordinary lapse seldom has anyone to look up.
    pub fn overdue_consumers(&self, now: Millis) -> Result<Vec<Name>, Need> {
        self.leases.require_open()?;
        let is_bounded = |lease: &&Lease| lease.held().all(|(_, entry)| entry.latest.is_some());
        let overdue = self.leases.overdue(now).filter(is_bounded);
        let mut names: Vec<_> = overdue.filter_map(|lease| lease.consumer.clone()).collect();
        names.sort_unstable();
        names.dedup();
        Ok(names)
    }

    /// Call before [`Cursor::lapse`], to which this leaves at most the first message of `consumer`.
    /// Its other overdue ones are renewed or released. `alive_until` is `None` if it has retired.
    pub fn review_turns(
        &mut self,
        consumer: &Name,
        alive_until: Option<Millis>,
        retry: &Retry,
        now: Millis,
    ) -> Result<(), Need> {
        let mut blameless = Vec::new();
        for (index, turn) in self.turns_of(consumer)?.into_iter().enumerate() {
            let is_running = index == 0 && alive_until.is_some();
            match alive_until.filter(|until| *until > now) {
                Some(_) if turn.until > now => {}
                Some(until) if turn.latest > now => {
                    self.leases.update(turn.handle, Outcome::Held, until);
                }
                _ if is_running => {}
                _ => blameless.push(turn.handle),
            }
        }
        self.settle(&blameless, &Verdict::Release, retry, now).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use rowmq_api::Mode;

    use super::*;
    use crate::{Grant, Ledger, LogEntry, Progress};

    /// A cursor, and the one consumer that has a lease of 30 ms on it.
    struct Bench {
        cursor: Cursor,
        name: Name,
        patience: Patience,
    }

    impl Bench {
        fn new() -> Self {
            let mut cursor =
                Cursor::new(Mode::Parallel, Progress::starting_at(0, 0), Ledger::default());
            cursor.supply_log([LogEntry::default(); 10]);
            let patience = Patience::new(Span::from_millis(30));
            Self { cursor, name: "a".parse().unwrap(), patience }
        }

        fn pull(&mut self, max: u32, now: Millis) {
            let deadline = now + self.patience.silence().millis();
            let mut grant = Grant::new(Some(self.name.clone()), max, deadline);
            grant.set_timeout(Some(self.patience.turn(None)));
            assert_eq!(self.cursor.grant(&mut grant, 10, now).unwrap().len(), max as usize);
        }

        fn finish(&mut self, index: usize, now: Millis) {
            let Self { cursor, name, patience } = self;
            let Turn { handle, place, .. } = cursor.turns_of(name).unwrap()[index];
            cursor.settle(&[handle], &Verdict::ACK, &Retry::default(), now).unwrap();
            cursor.advance_turns(name, Some(place), *patience, None, now).unwrap();
        }

        /// The messages that are still held, and the attempts that have been used up.
        fn review(&mut self, alive_until: Option<Millis>, now: Millis) -> (i64, i64) {
            self.cursor.review_turns(&self.name, alive_until, &Retry::default(), now).unwrap();
            self.cursor.lapse(&Retry::default(), now).unwrap();
            (self.cursor.progress().in_flight, self.cursor.progress().totals.failed)
        }
    }

    #[test]
    fn a_live_consumer_has_the_whole_time_for_each_message() {
        let mut bench = Bench::new();
        bench.pull(4, 0);
        assert_eq!(bench.review(Some(630), 599), (4, 0));
        bench.finish(0, 599);
        assert_eq!(bench.review(Some(1230), 1198), (3, 0));
        assert_eq!(bench.review(Some(1230), 1199), (0, 1));
    }

    #[test]
    fn silence_costs_one_attempt_and_retiring_none() {
        for (alive_until, failed) in [(Some(40), 1), (None, 0)] {
            let mut bench = Bench::new();
            bench.pull(4, 0);
            assert_eq!(bench.review(alive_until, 40), (0, failed));
        }
    }

    #[test]
    fn an_ordinary_lapse_has_nobody_to_review() {
        let mut bench = Bench::new();
        let mut grant = Grant::new("native".parse().ok(), 1, 40);
        bench.cursor.grant(&mut grant, 10, 0).unwrap();
        bench.pull(1, 0);
        assert_eq!(bench.cursor.overdue_consumers(40).unwrap(), [bench.name]);
    }

    #[test]
    fn a_receive_that_is_overtaken_is_not_renewed() {
        let mut bench = Bench::new();
        bench.pull(2, 0);
        bench.pull(3, 1);
        bench.finish(3, 10);
        assert_eq!(bench.review(Some(80), 49), (4, 0));
        assert_eq!(bench.review(Some(80), 50), (2, 1));
    }
}
