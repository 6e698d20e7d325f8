//! The promises, stated as plainly as possible: a state for each message and a queue for each key.
//!
//! The model does not predict which messages a receive gets. It judges the engine's choice, and
//! predicts everything else.

use std::collections::{BTreeMap, VecDeque};

use rowmq_api::{Mode, Name, Retry, Span};
use rowmq_engine::{Granted, Handle, KeyHash, LogEntry, Millis, Offset, Verdict};

/// For this long, repeating an ack succeeds.
pub const ACK_MEMORY: Millis = 5 * 60 * 1000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    Waiting { retry_at: Option<Millis> },
    Held(Delivery),
    Acked { token: i64, at: Millis },
    Dead { reason: Option<String> },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub token: i64,
    pub deadline: Millis,
    consumer: Name,
    /// Its place in its receive, and the size of that receive.
    place: usize,
    batch: usize,
}

#[derive(Clone, Debug)]
pub struct Message {
    pub offset: Offset,
    pub size: u32,
    pub state: State,
    pub failures: u32,
    pub replayed: bool,
    /// The key whose order binds it.
    key: Option<KeyHash>,
    /// The size of the batch that it lapsed in, unless a consumer has nacked it since.
    lapsed_among: Option<usize>,
}

impl Message {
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
    start: Offset,
    mode: Mode,
    /// Its strategy is taken to be `Linear`.
    retry: Retry,
    /// Each key's unsettled messages, in their order.
    queues: BTreeMap<KeyHash, VecDeque<Offset>>,
}

const READY: State = State::Waiting { retry_at: None };

impl Model {
    pub fn new(mode: Mode, retry: Retry, start: Offset) -> Self {
        Self { messages: Vec::new(), start, mode, retry, queues: BTreeMap::new() }
    }

    pub fn publish(&mut self, LogEntry { size, key, .. }: LogEntry) {
        let offset = self.start + self.messages.len() as Offset;
        let key = key.filter(|_| self.mode == Mode::Ordered);
        if let Some(key) = key {
            self.queues.entry(key).or_default().push_back(offset);
        }
        let (failures, replayed, lapsed_among) = Default::default();
        let message = Message { offset, size, state: READY, failures, replayed, key, lapsed_among };
        self.messages.push(message);
    }

    /// The messages that wait for nothing but a consumer and the time that comes with each.
    pub fn next_in_line(&self, now: Millis) -> impl Iterator<Item = (&Message, Millis)> {
        self.messages.iter().filter_map(move |message| {
            let State::Waiting { retry_at } = message.state else { return None };
            let first = message.key.is_none_or(|key| self.queues[&key][0] == message.offset);
            first.then_some((message, retry_at.unwrap_or(now)))
        })
    }

    pub fn deliverable(&self, now: Millis) -> Option<&Message> {
        self.next_in_line(now).find(|(_, from)| *from <= now).map(|(message, _)| message)
    }

    /// Checks the answer to a receive, and records it.
    pub fn deliver(&mut self, answer: &[Granted], consumer: &Name, deadline: Millis, now: Millis) {
        let mut taken = BTreeMap::<KeyHash, usize>::new();
        for (place, &Granted { handle, ticket, key, .. }) in answer.iter().enumerate() {
            let message = self.get(handle.offset).expect("it was published");
            let State::Waiting { retry_at } = message.state else {
                panic!("handed out {message:?}");
            };
            assert!(retry_at.is_none_or(|at| at <= now), "early at {now}: {message:?}");
            assert_eq!(
                (ticket.offset, ticket.size, ticket.failures, ticket.replayed, key),
                (message.offset, message.size, message.failures, message.replayed, message.key),
            );
            if let Some(key) = key {
                // This also keeps a key to one holder, since held messages stay in the queue.
                let ahead = taken.entry(key).or_default();
                assert_eq!(self.queues[&key][*ahead], message.offset, "out of order");
                *ahead += 1;
            }
            if let Some(lapsed_among) = message.lapsed_among {
                let last = message.failures + 1 == self.retry.max_attempts;
                let smaller = !last && answer.len() < lapsed_among;
                assert!(smaller || answer.len() == 1, "one of {}: {message:?}", answer.len());
            }
            let (token, consumer, batch) = (handle.token, consumer.clone(), answer.len());
            self.at(handle.offset).state =
                State::Held(Delivery { token, deadline, consumer, place, batch });
        }
    }

    pub fn held_by(&self, consumer: &Name) -> Vec<Handle> {
        self.held(|delivery| delivery.consumer == *consumer)
    }

    /// `None` where either answer keeps the promise.
    pub fn is_stale(&self, handle: Handle, verdict: &Verdict, now: Millis) -> Option<bool> {
        match self.get(handle.offset).map(|message| &message.state) {
            Some(State::Acked { token, at }) if *token == handle.token => match verdict {
                Verdict::Ack { .. } => (now - at <= ACK_MEMORY).then_some(false),
                _ => Some(true),
            },
            _ => Some(self.delivery(handle).is_none()),
        }
    }

    pub fn settle(&mut self, handles: &[Handle], verdict: &Verdict, now: Millis) {
        let named = self.in_delivery_order(handles);
        for &Handle { token, offset } in &named {
            if self.delivery(Handle { token, offset }).is_none() {
                // An earlier message of this request has withdrawn it, but `dead` spares none.
                if !matches!(verdict, Verdict::Nack { dead: true, .. }) {
                    continue;
                }
            }
            match verdict {
                Verdict::Ack { .. } => self.finish(offset, State::Acked { token, at: now }),
                Verdict::Release => self.give_back(offset, READY),
                Verdict::Extend { lease } => {
                    if let State::Held(delivery) = &mut self.at(offset).state {
                        delivery.deadline = now + lease.millis();
                    }
                }
                Verdict::Nack { reason, delay, dead } => {
                    let failures = i64::from(self.at(offset).failures + 1);
                    let wait = delay.map_or(self.retry.interval.millis() * failures, Span::millis);
                    // The clock hides a fraction of a millisecond, which must not cut a wait short.
                    let retry_at = (wait > 0).then_some(now + wait + 1);
                    self.at(offset).lapsed_among = None;
                    self.fail(offset, State::Waiting { retry_at }, reason.as_deref(), *dead);
                }
            }
        }
    }

    pub fn lapse(&mut self, now: Millis) {
        for handle in self.in_delivery_order(&self.held(|delivery| delivery.deadline <= now)) {
            if let Some(batch) = self.delivery(handle).map(|delivery| delivery.batch) {
                self.at(handle.offset).lapsed_among = Some(batch);
                self.fail(handle.offset, READY, Some("the lease lapsed"), false);
            }
        }
    }

    /// A replay goes behind those of its key's messages that lie below `next`, and other replays.
    pub fn replay(&mut self, offset: Offset, next: Offset) {
        let message = self.at(offset);
        assert!(matches!(message.state, State::Dead { .. }), "replayed {message:?}");
        (message.state, message.failures) = (READY, 0);
        (message.replayed, message.lapsed_among) = (true, None);
        if let Some(queue) = self.queue_of(offset) {
            queue.insert(queue.iter().take_while(|other| **other < next).count(), offset);
        }
    }

    fn fail(&mut self, offset: Offset, retry: State, reason: Option<&str>, dead: bool) {
        self.give_back(offset, retry);
        self.at(offset).failures += 1;
        if dead || self.at(offset).failures == self.retry.max_attempts {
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
        self.at(offset).state = state;
        if let Some(queue) = self.queue_of(offset) {
            queue.remove(queue.iter().position(|other| *other == offset).expect("it is queued"));
        }
    }

    /// The handles that are current, each once.
    fn in_delivery_order(&self, handles: &[Handle]) -> Vec<Handle> {
        let place =
            |handle: &Handle| Some(((handle.token, self.delivery(*handle)?.place), *handle));
        handles.iter().filter_map(place).collect::<BTreeMap<_, _>>().into_values().collect()
    }

    fn held(&self, wanted: impl Fn(&Delivery) -> bool) -> Vec<Handle> {
        let handle = |message: &Message| {
            let delivery = message.delivery().filter(|delivery| wanted(delivery))?;
            Some(Handle { token: delivery.token, offset: message.offset })
        };
        self.messages.iter().filter_map(handle).collect()
    }

    fn delivery(&self, handle: Handle) -> Option<&Delivery> {
        self.get(handle.offset)?.delivery().filter(|delivery| delivery.token == handle.token)
    }

    fn queue_of(&mut self, offset: Offset) -> Option<&mut VecDeque<Offset>> {
        let key = self.at(offset).key?;
        self.queues.get_mut(&key)
    }

    fn get(&self, offset: Offset) -> Option<&Message> {
        self.messages.get(usize::try_from(offset - self.start).ok()?)
    }

    fn at(&mut self, offset: Offset) -> &mut Message {
        &mut self.messages[(offset - self.start) as usize]
    }
}
