//! The promises, stated as plainly as possible: a state for each message and a queue for each key.
//!
//! The model does not predict which messages a receive gets. It checks the engine's choice, and
//! predicts everything else. Nor does it predict when a *droppable* message, which is filtered out
//! or has expired, is dropped. It learns that from what is delivered and what is stored.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rowmq_api::{Mode, Name, Retry, Span};
use rowmq_engine::{
    DeliveryId, DeliveryLimits, Disposition, Granted, KeyHash, LogEntry, Millis, Offset, Totals,
    Verdict, rewound,
};

/// For this long, repeating an ack succeeds.
pub const REPEATED_ACK_WINDOW: Span = Span::from_secs(5 * 60);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    Waiting {
        retry_at: Option<Millis>,
    },
    Held(Delivery),
    /// Acked, dropped, dismissed or skipped.
    Settled,
    Dead {
        reason: Option<String>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub token: i64,
    pub deadline: Millis,
    /// When its timeout ends.
    timeout_at: Millis,
    consumer: Name,
    /// Its place in its receive, and the size of that receive.
    place: usize,
    batch: usize,
}

#[derive(Clone, Debug)]
pub struct Message {
    pub offset: Offset,
    /// As the current settings make it look.
    pub entry: LogEntry,
    limits: DeliveryLimits,
    /// By the filter that was in force when the cursor passed it, or else by the present one.
    filtered_out: bool,
    pub state: State,
    pub failures: u32,
    pub replayed: bool,
    /// The key by which the message is ordered.
    key: Option<KeyHash>,
    /// The size of the receive in which its lease expired, unless a consumer has nacked it since.
    lease_expired_among: Option<usize>,
    /// The token and the time of each ack since the last seek.
    acks: Vec<(i64, Millis)>,
}

impl Message {
    pub fn is_waiting(&self) -> bool {
        matches!(self.state, State::Waiting { .. })
    }

    pub fn must_drop(&self, now: Millis) -> bool {
        self.is_waiting() && (self.is_filtered_out() || self.expires_at() <= now)
    }

    fn is_filtered_out(&self) -> bool {
        self.filtered_out && !self.replayed
    }

    fn expires_at(&self) -> Millis {
        self.limits.expires_at.unwrap_or(Millis::NEVER)
    }

    /// Makes the message wait, with no failed attempts.
    fn reset(&mut self, replayed: bool) {
        (self.state, self.failures, self.lease_expired_among) = (READY, 0, None);
        self.filtered_out = self.entry.filtered_out;
        let expires_at = self.entry.limits.expires_at.filter(|_| !replayed);
        (self.replayed, self.limits) =
            (replayed, DeliveryLimits { expires_at, ..self.entry.limits });
    }

    pub fn is_unsettled(&self) -> bool {
        matches!(self.state, State::Waiting { .. } | State::Held(_))
    }

    pub fn delivery(&self) -> Option<&Delivery> {
        if let State::Held(delivery) = &self.state { Some(delivery) } else { None }
    }
}

#[derive(Clone)]
pub struct Model {
    pub messages: Vec<Message>,
    pub totals: Totals,
    pub delivered: i64,
    /// Dead letters whose messages a seek has made pending again.
    pub detached: i64,
    pub mode: Mode,
    pub timeout: Option<Span>,
    start: Offset,
    /// Its strategy is taken to be `Linear`.
    retry: Retry,
    /// Each key's unsettled messages, in their order.
    queues: BTreeMap<KeyHash, VecDeque<Offset>>,
}

const READY: State = State::Waiting { retry_at: None };

impl Model {
    pub fn new(mode: Mode, retry: Retry, timeout: Option<Span>, start: Offset) -> Self {
        let (messages, totals, delivered, detached, queues) = Default::default();
        Self { messages, totals, delivered, detached, mode, timeout, start, retry, queues }
    }

    pub fn publish(&mut self, entry: LogEntry) {
        let offset = self.start + self.messages.len() as i64;
        let key = match self.mode {
            Mode::Ordered => entry.key,
            Mode::Serial => Some(KeyHash::of("the partition")),
            _ => None,
        };
        if let Some(key) = key {
            self.queues.entry(key).or_default().push_back(offset);
        }
        let (limits, filtered_out, state) = (entry.limits, entry.filtered_out, READY);
        let (failures, replayed, lease_expired_among, acks) = Default::default();
        let message = Message {
            offset,
            entry,
            limits,
            filtered_out,
            state,
            failures,
            replayed,
            key,
            lease_expired_among,
            acks,
        };
        self.messages.push(message);
    }

    /// The `ttl` holds for every message, and the filter for those from `next` on.
    pub fn change(&mut self, retry: Retry, timeout: Option<Span>, log: &[LogEntry], next: Offset) {
        (self.retry, self.timeout) = (retry, timeout);
        for (message, entry) in self.messages.iter_mut().zip(log) {
            message.entry = *entry;
            message.limits.expires_at = entry.limits.expires_at.filter(|_| !message.replayed);
            if message.offset >= next {
                message.filtered_out = entry.filtered_out;
            }
        }
    }

    /// Each wait and each lease has as long to run as it had before the clock stepped back.
    pub fn rewind(&mut self, step: Span) {
        for message in &mut self.messages {
            message.acks.iter_mut().for_each(|(_, at)| *at = *at - step);
            match &mut message.state {
                State::Waiting { retry_at: Some(at) } => *at = *at - step,
                State::Held(Delivery { deadline, timeout_at, .. }) => {
                    (*deadline, *timeout_at) = (*deadline - step, rewound(*timeout_at, step));
                }
                _ => {}
            }
        }
    }

    /// The messages that wait for nothing but a consumer and the time that comes with each.
    pub fn next_in_line(&self, now: Millis) -> impl Iterator<Item = (&Message, Millis)> {
        let is_live = |offset: &&Offset| self.get(**offset).is_some_and(|it| !it.must_drop(now));
        let firsts = self.queues.values().filter_map(|queue| queue.iter().find(is_live));
        let firsts: BTreeSet<_> = firsts.copied().collect();
        self.messages.iter().filter_map(move |message| {
            let State::Waiting { retry_at } = message.state else { return None };
            let first = message.key.is_none() || firsts.contains(&message.offset);
            (first && !message.must_drop(now)).then_some((message, retry_at.unwrap_or(now)))
        })
    }

    pub fn deliverable(&self, now: Millis) -> Option<&Message> {
        self.next_in_line(now).find(|(_, from)| *from <= now).map(|(message, _)| message)
    }

    /// Checks the result of a receive, and records it.
    pub fn deliver(
        &mut self,
        received: &[Granted],
        consumer: &Name,
        deadline: Millis,
        now: Millis,
    ) {
        let mut taken = BTreeMap::<KeyHash, usize>::new();
        for (place, &Granted { delivery_id, message: pending, key, timeout }) in
            received.iter().enumerate()
        {
            let message = self.get(delivery_id.offset).expect("it was published").clone();
            let State::Waiting { retry_at } = message.state else {
                panic!("handed out {message:?}");
            };
            assert!(retry_at.is_none_or(|at| at <= now), "early at {now}: {message:?}");
            assert!(!message.must_drop(now), "droppable at {now}: {message:?}");
            assert_eq!(
                (pending.offset, pending.size, pending.failures, pending.replayed),
                (message.offset, message.entry.size, message.failures, message.replayed),
            );
            assert!(key == message.key || (self.mode == Mode::Serial && key.is_some()));
            assert_eq!(timeout, message.limits.timeout.or(self.timeout));
            if let Some(key) = message.key {
                // This also keeps a key to one holder, since held messages stay in the queue.
                let ahead = taken.entry(key).or_default();
                while let first = self.queues[&key][*ahead]
                    && first != message.offset
                {
                    assert!(self.at(first).must_drop(now), "{message:?} overtook {first}");
                    self.drop_message(first);
                }
                *ahead += 1;
            }
            if let Some(lease_expired_among) = message.lease_expired_among {
                let last = self.is_last(message.offset, message.failures + 1);
                let smaller = !last && received.len() < lease_expired_among;
                assert!(smaller || received.len() == 1, "one of {}: {message:?}", received.len());
            }
            let (token, consumer, batch) = (delivery_id.token, consumer.clone(), received.len());
            let timeout_at = timeout.map_or(Millis::NEVER, |timeout| now + timeout);
            let deadline = deadline.min(timeout_at);
            self.at(delivery_id.offset).state =
                State::Held(Delivery { token, deadline, timeout_at, consumer, place, batch });
            self.delivered += 1;
        }
    }

    /// Drops the droppable messages that the engine no longer has.
    pub fn catch_up(&mut self, is_kept: impl Fn(Offset) -> bool, now: Millis) {
        let gone = self.offsets(|message| message.must_drop(now) && !is_kept(message.offset));
        gone.collect::<Vec<_>>().into_iter().for_each(|offset| self.drop_message(offset));
    }

    pub fn offsets(&self, wanted: impl Fn(&Message) -> bool) -> impl Iterator<Item = Offset> {
        self.messages.iter().filter(move |message| wanted(message)).map(|message| message.offset)
    }

    pub fn held_by(&self, consumer: &Name) -> Vec<DeliveryId> {
        self.held(|delivery| delivery.consumer == *consumer)
    }

    /// `None` where either result keeps the promise.
    pub fn is_stale(
        &self,
        delivery_id: DeliveryId,
        verdict: &Verdict,
        now: Millis,
    ) -> Option<bool> {
        let mut acks = self.get(delivery_id.offset).into_iter().flat_map(|message| &message.acks);
        match (acks.find(|(token, _)| *token == delivery_id.token), verdict) {
            (Some((_, at)), Verdict::Ack { .. }) => {
                (now.since(*at) <= REPEATED_ACK_WINDOW).then_some(false)
            }
            _ => Some(self.delivery(delivery_id).is_none()),
        }
    }

    pub fn settle(&mut self, delivery_ids: &[DeliveryId], verdict: &Verdict, now: Millis) {
        let named = self.in_delivery_order(delivery_ids);
        for &DeliveryId { token, offset } in &named {
            if self.delivery(DeliveryId { token, offset }).is_none() {
                // An earlier message of this request has withdrawn it, but `dead` applies even so.
                if !matches!(verdict, Verdict::Nack { dead: true, .. }) {
                    continue;
                }
            }
            match verdict {
                Verdict::Ack { .. } => {
                    self.at(offset).acks.push((token, now));
                    self.totals.acked += 1;
                    self.finish(offset, State::Settled);
                }
                Verdict::Release => self.give_back(offset, READY),
                Verdict::Extend { lease } => {
                    if let State::Held(delivery) = &mut self.at(offset).state {
                        delivery.deadline = delivery.timeout_at.min(now + *lease);
                    }
                }
                Verdict::Nack { reason, delay, dead } => {
                    let failures = i64::from(self.at(offset).failures + 1);
                    let wait = delay.map_or(self.retry.interval.millis() * failures, Span::millis);
                    // The clock hides a fraction of a millisecond, which must not cut a wait short.
                    let retry_at = (wait > 0).then_some(now + Span::from_millis(wait + 1));
                    self.at(offset).lease_expired_among = None;
                    self.fail(offset, State::Waiting { retry_at }, reason.as_deref(), *dead);
                }
            }
        }
    }

    pub fn expire_leases(&mut self, now: Millis) {
        for delivery_id in self.in_delivery_order(&self.held(|delivery| delivery.deadline <= now)) {
            if let Some(&Delivery { batch, deadline, timeout_at, .. }) = self.delivery(delivery_id)
            {
                self.at(delivery_id.offset).lease_expired_among = Some(batch);
                let reason = if deadline == timeout_at {
                    "the attempt timed out"
                } else {
                    "the lease lapsed"
                };
                self.fail(delivery_id.offset, READY, Some(reason), false);
            }
        }
    }

    /// A replay goes behind those of its key's messages that lie below `next`, and other replays.
    pub fn replay(&mut self, offset: Offset, next: Offset) {
        let message = self.at(offset);
        assert!(!message.is_unsettled(), "replayed {message:?}");
        message.reset(true);
        let Some(key) = message.key else { return };
        let is_passed =
            |other: &&Offset| self.get(**other).is_some_and(|it| it.replayed || it.offset < next);
        let place = self.queues[&key].iter().take_while(is_passed).count();
        self.queues.entry(key).or_default().insert(place, offset);
    }

    pub fn dismiss(&mut self, offset: Offset, disposition: &Disposition) {
        let state = match disposition {
            Disposition::Settled => State::Settled,
            Disposition::Dead { reason } => State::Dead { reason: Some(reason.clone()) },
        };
        self.finish(offset, state);
    }

    pub fn reschedule(&mut self, offset: Offset, at: Option<Millis>, attempts_left: Option<u32>) {
        let message = self.at(offset);
        if let Some(at) = at {
            message.state = State::Waiting { retry_at: Some(at) };
        }
        if let Some(left) = attempts_left {
            message.limits.max_attempts = Some(message.failures + left);
        }
    }

    /// All from `to` on is as if just published. Of the rest, only the dead letters are left.
    pub fn seek(&mut self, to: Offset) {
        self.queues.values_mut().for_each(VecDeque::clear);
        for message in &mut self.messages {
            let is_dead = matches!(message.state, State::Dead { .. });
            message.acks.clear();
            if message.offset >= to {
                self.detached += i64::from(is_dead);
                message.reset(false);
                if let Some(key) = message.key {
                    self.queues.entry(key).or_default().push_back(message.offset);
                }
            } else if !is_dead {
                message.state = State::Settled;
            }
        }
    }

    fn drop_message(&mut self, offset: Offset) {
        self.totals.expired += i64::from(!self.at(offset).is_filtered_out());
        self.finish(offset, State::Settled);
    }

    fn is_last(&mut self, offset: Offset, attempt: u32) -> bool {
        let max = self.at(offset).limits.max_attempts.unwrap_or(self.retry.max_attempts);
        max != 0 && attempt >= max
    }

    fn fail(&mut self, offset: Offset, retry: State, reason: Option<&str>, dead: bool) {
        self.give_back(offset, retry);
        self.totals.failed += 1;
        let failures = self.at(offset).failures + 1;
        self.at(offset).failures = failures;
        if dead || self.is_last(offset, failures) {
            self.finish(offset, State::Dead { reason: reason.map(str::to_owned) });
        }
    }

    /// Withdraws the later messages of the key too.
    fn give_back(&mut self, offset: Offset, state: State) {
        self.at(offset).state = state;
        let Some(key) = self.at(offset).key else { return };
        let later = self.queues[&key].iter().skip_while(|other| **other != offset).skip(1);
        let is_held = |other: &Offset| self.get(*other).and_then(Message::delivery).is_some();
        for other in later.copied().take_while(is_held).collect::<Vec<_>>() {
            self.at(other).state = READY;
        }
    }

    fn finish(&mut self, offset: Offset, state: State) {
        self.totals.dead_lettered += i64::from(state != State::Settled);
        self.at(offset).state = state;
        if let Some(queue) = self.queue_of(offset) {
            queue.remove(queue.iter().position(|other| *other == offset).expect("it is queued"));
        }
    }

    /// The delivery ids that are current, each once.
    fn in_delivery_order(&self, delivery_ids: &[DeliveryId]) -> Vec<DeliveryId> {
        let place = |delivery_id: &DeliveryId| {
            Some(((delivery_id.token, self.delivery(*delivery_id)?.place), *delivery_id))
        };
        delivery_ids.iter().filter_map(place).collect::<BTreeMap<_, _>>().into_values().collect()
    }

    fn held(&self, wanted: impl Fn(&Delivery) -> bool) -> Vec<DeliveryId> {
        let delivery_id = |message: &Message| {
            let delivery = message.delivery().filter(|delivery| wanted(delivery))?;
            Some(DeliveryId { token: delivery.token, offset: message.offset })
        };
        self.messages.iter().filter_map(delivery_id).collect()
    }

    fn delivery(&self, delivery_id: DeliveryId) -> Option<&Delivery> {
        self.get(delivery_id.offset)?
            .delivery()
            .filter(|delivery| delivery.token == delivery_id.token)
    }

    fn queue_of(&mut self, offset: Offset) -> Option<&mut VecDeque<Offset>> {
        let key = self.at(offset).key?;
        self.queues.get_mut(&key)
    }

    pub fn get(&self, offset: Offset) -> Option<&Message> {
        self.messages.get(usize::try_from(offset - self.start).ok()?)
    }

    fn at(&mut self, offset: Offset) -> &mut Message {
        &mut self.messages[(offset - self.start) as usize]
    }
}
