//! The leases of sequential consumers.
//!
//! A *sequential consumer* takes a list of messages, works through it in order, and reports by
//! message id, without receipts. It sends heartbeats, but never extends a lease. So:
//!
//! - The broker renews the consumer's leases while heartbeats arrive.
//! - A message's timeout starts when the message before it is reported.
//! - When leases expire, only the first message counts as a failed attempt, because the consumer
//!   has not started the others.
//! - A nack withdraws no later message, because the consumer continues after a failure.

use std::collections::BTreeSet;

use rowmq_api::{Name, Retry, Span};

use crate::{
    Cursor, DeliveryId, KeyHash, LaneId, Lease, Millis, Need, Outcome, PendingMessage, Verdict,
    settle::LaterMessages,
};

/// The timeouts of a sequential consumer, derived from its group's lease time. The default lease
/// gives a heartbeat timeout of 40 s, which allows a heartbeat every 30 s, and 10 minutes for each
/// message.
#[derive(Clone, Copy, Debug)]
pub struct SequentialTimeouts {
    lease: Span,
}

impl SequentialTimeouts {
    pub fn new(lease: Span) -> Self {
        Self { lease }
    }

    /// How long the consumer keeps its messages without a heartbeat.
    pub fn heartbeat(self) -> Span {
        Span::from_millis(self.lease.millis() + self.lease.millis() / 3)
    }

    /// How long one message may take. There is a bound even without a `timeout`, because a live
    /// consumer can lose a message.
    pub fn per_message(self, timeout: Option<Span>) -> Span {
        timeout.unwrap_or(Span::from_millis(self.lease.millis() * 20))
    }

    /// How long the consumer has for its last reports, after it has said that it stops.
    pub fn shutdown_grace(self) -> Span {
        self.heartbeat().min(Span::from_secs(5))
    }
}

/// A message's position in its consumer's list for the topic: by receive, then by index in the
/// receive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SequentialPosition {
    granted_at: Millis,
    index: u32,
}

/// A message that a sequential consumer holds.
#[derive(Clone, Copy, Debug)]
pub struct SequentialDelivery {
    pub delivery_id: DeliveryId,
    pub message: PendingMessage,
    pub position: SequentialPosition,
    key: Option<KeyHash>,
    until: Millis,
    timeout_at: Millis,
}

impl Cursor {
    /// The messages that `consumer` holds, in the order in which it processes them.
    pub fn sequential_deliveries(&self, consumer: &Name) -> Result<Vec<SequentialDelivery>, Need> {
        let mut deliveries = Vec::new();
        for lease in self.leases.of_consumer(consumer)? {
            deliveries.extend(lease.held().map(|(delivery_id, entry)| SequentialDelivery {
                delivery_id,
                message: entry.message,
                position: SequentialPosition {
                    granted_at: lease.granted_at,
                    index: entry.position,
                },
                key: entry.key,
                until: entry.until,
                timeout_at: entry.timeout_at.unwrap_or(entry.until),
            }));
        }
        // The messages are settled one at a time, and each would otherwise need a read of its own.
        self.require_keys(deliveries.iter().filter_map(|delivery| delivery.key))?;
        deliveries.sort_by_key(|delivery| delivery.position);
        Ok(deliveries)
    }

    /// Applies a verdict to one message, without withdrawing the later messages of its key. The
    /// consumer processes those anyway, so a withdrawal would have them processed twice. Call
    /// [`Cursor::restore_lane_order`] afterwards.
    pub fn settle_sequential(
        &mut self,
        delivery_id: DeliveryId,
        verdict: &Verdict,
        retry: &Retry,
        now: Millis,
    ) -> Result<(), Need> {
        self.settle_with(&[delivery_id], verdict, LaterMessages::Keep, retry, now).map(drop)
    }

    /// Sorts the front of each lane that one of `deliveries` may have returned to. A failed message
    /// goes to the very front of its lane, even if an earlier message of its receive waits there
    /// already.
    pub fn restore_lane_order(&mut self, deliveries: &[SequentialDelivery], now: Millis) {
        let keys = deliveries.iter().filter_map(|delivery| delivery.key);
        for id in keys.map(LaneId::from).collect::<BTreeSet<_>>() {
            // A replayed message keeps its old offset, so sorting stops at the first replayed
            // message.
            let is_sorted = self.lanes.get(id).is_none_or(|lane| {
                lane.unpaged().take_while(|it| !it.replayed).is_sorted_by_key(|it| it.offset)
            });
            if is_sorted {
                continue;
            }
            self.lanes.edit(id, |lane| {
                let mut first = Vec::new();
                while let Ok(Some(message @ PendingMessage { replayed: false, .. })) = lane.peek() {
                    lane.pop();
                    first.push(message);
                }
                first.sort_by_key(|message| message.offset);
                first.into_iter().rev().for_each(|message| lane.push_front(message));
                lane.due = Millis::NEVER;
            });
            self.schedule(id, now);
        }
    }

    /// Restarts the timeouts of the messages after `done`, which `consumer` has just reported.
    /// `done` is `None` if the consumer reported a message that it does not hold any more; then
    /// every timeout restarts.
    ///
    /// Messages of an earlier receive than `done` should have been reported already. The consumer
    /// has probably never got them, so their timeouts are shortened.
    pub fn restart_sequential_timeouts(
        &mut self,
        consumer: &Name,
        done: Option<SequentialPosition>,
        timeouts: SequentialTimeouts,
        timeout: Option<Span>,
        now: Millis,
    ) -> Result<(), Need> {
        for SequentialDelivery { delivery_id, message, position, timeout_at, .. } in
            self.sequential_deliveries(consumer)?
        {
            if Some(position) > done {
                let own = message.limits.timeout;
                self.leases
                    .set_timeout_at(delivery_id, now + timeouts.per_message(own.or(timeout)));
            } else if done.is_some_and(|done| position.granted_at < done.granted_at) {
                self.leases.set_timeout_at(delivery_id, timeout_at.min(now + timeouts.heartbeat()));
            }
        }
        Ok(())
    }

    /// The consumers that hold a message past its deadline and may be sequential. A sequential
    /// consumer's attempts always have a timeout, so leases without a timeout are left out. An
    /// ordinary lease expiry then seldom has a consumer to look up.
    pub fn overdue_consumers(&self, now: Millis) -> Result<Vec<Name>, Need> {
        let has_timeouts =
            |lease: &&Lease| lease.held().all(|(_, entry)| entry.timeout_at.is_some());
        let overdue = self.leases.overdue(now)?.filter(has_timeouts);
        let mut names: Vec<_> = overdue.filter_map(|lease| lease.consumer.clone()).collect();
        names.sort_unstable();
        names.dedup();
        Ok(names)
    }

    /// Renews or releases the overdue messages of `consumer`. Call this before
    /// [`Cursor::expire_leases`], for which it leaves at most the consumer's first message.
    ///
    /// `alive_until` is when the consumer's heartbeat times out, or `None` if it has said that it
    /// stops. A consumer that has said so is charged no failed attempt.
    pub fn renew_or_release_sequential(
        &mut self,
        consumer: &Name,
        alive_until: Option<Millis>,
        retry: &Retry,
        now: Millis,
    ) -> Result<(), Need> {
        let mut to_release = Vec::new();
        for (index, delivery) in self.sequential_deliveries(consumer)?.into_iter().enumerate() {
            let is_running = index == 0 && alive_until.is_some();
            match alive_until.filter(|until| *until > now) {
                Some(_) if delivery.until > now => {}
                Some(until) if delivery.timeout_at > now => {
                    self.leases.update(delivery.delivery_id, Outcome::Held, until);
                }
                _ if is_running => {}
                _ => to_release.push(delivery.delivery_id),
            }
        }
        self.settle(&to_release, &Verdict::Release, retry, now).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use rowmq_api::Mode;

    use super::*;
    use crate::{CursorState, Grant, LogEntry, Offset, Progress};

    /// A cursor with one sequential consumer, whose group has a lease time of 30 ms.
    struct Fixture {
        cursor: Cursor,
        name: Name,
        timeouts: SequentialTimeouts,
    }

    impl Fixture {
        fn new() -> Self {
            let mut cursor = Cursor::new(
                Mode::Parallel,
                Progress::starting_at(Offset(0), 0),
                CursorState::default(),
            );
            cursor.supply_log([LogEntry::default(); 10]);
            let timeouts = SequentialTimeouts::new(Span::from_millis(30));
            Self { cursor, name: "a".parse().unwrap(), timeouts }
        }

        fn receive(&mut self, max: u32, now: i64) {
            let now = Millis(now);
            let deadline = now + self.timeouts.heartbeat();
            let mut grant = Grant::new(Some(self.name.clone()), max, deadline);
            grant.set_timeout(Some(self.timeouts.per_message(None)));
            assert_eq!(self.cursor.grant(&mut grant, Offset(10), now).unwrap().len(), max as usize);
        }

        fn ack(&mut self, index: usize, now: i64) {
            let now = Millis(now);
            let Self { cursor, name, timeouts } = self;
            let SequentialDelivery { delivery_id, position, .. } =
                cursor.sequential_deliveries(name).unwrap()[index];
            cursor.settle(&[delivery_id], &Verdict::ACK, &Retry::default(), now).unwrap();
            cursor.restart_sequential_timeouts(name, Some(position), *timeouts, None, now).unwrap();
        }

        /// The messages that are still held, and the attempts that have been used up.
        fn expire(&mut self, alive_until: Option<i64>, now: i64) -> (i64, i64) {
            let alive_until = alive_until.map(Millis);
            let now = Millis(now);
            self.cursor
                .renew_or_release_sequential(&self.name, alive_until, &Retry::default(), now)
                .unwrap();
            self.cursor.expire_leases(&Retry::default(), now).unwrap();
            (self.cursor.progress().in_flight, self.cursor.progress().totals.failed)
        }
    }

    #[test]
    fn a_live_consumer_has_the_whole_time_for_each_message() {
        let mut fixture = Fixture::new();
        fixture.receive(4, 0);
        assert_eq!(fixture.expire(Some(630), 599), (4, 0));
        fixture.ack(0, 599);
        assert_eq!(fixture.expire(Some(1230), 1198), (3, 0));
        assert_eq!(fixture.expire(Some(1230), 1199), (0, 1));
    }

    #[test]
    fn missed_heartbeats_cost_one_attempt_and_a_clean_stop_costs_none() {
        for (alive_until, failed) in [(Some(40), 1), (None, 0)] {
            let mut fixture = Fixture::new();
            fixture.receive(4, 0);
            assert_eq!(fixture.expire(alive_until, 40), (0, failed));
        }
    }

    #[test]
    fn an_ordinary_lease_expiry_has_no_consumer_to_look_up() {
        let mut fixture = Fixture::new();
        let mut grant = Grant::new("native".parse().ok(), 1, Millis(40));
        fixture.cursor.grant(&mut grant, Offset(10), Millis(0)).unwrap();
        fixture.receive(1, 0);
        assert_eq!(fixture.cursor.overdue_consumers(Millis(40)).unwrap(), [fixture.name]);
    }

    #[test]
    fn an_earlier_receive_is_not_renewed_after_a_later_receive_is_reported() {
        let mut fixture = Fixture::new();
        fixture.receive(2, 0);
        fixture.receive(3, 1);
        fixture.ack(3, 10);
        assert_eq!(fixture.expire(Some(80), 49), (4, 0));
        assert_eq!(fixture.expire(Some(80), 50), (2, 1));
    }
}
