//! Pushes a group's messages over a connection.
//!
//! A subscriber is a loop of ordinary receives. It tracks the messages in flight, so that it can
//! release them when it ends. If the subscriber is lost with its broker, the leases still expire.

mod in_flight;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rowmq_api::{
    MessageId, Name, Problem, Receipt, Receive, Received, Span, limits, stream::Subscribe,
};
use rowmq_commit::{Result, SettleById, Target, Work};
use rowmq_engine::Verdict;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use self::in_flight::InFlight;
use super::{Broker, Caller, Right};

/// How often a subscriber without capacity sends a heartbeat and checks its caller's right.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);
/// The wait before the database is tried again.
const RETRY_DELAY: Duration = Duration::from_millis(500);

/// A consumer on a connection. It checks its caller's right before each receive and each ack.
pub struct Subscriber {
    broker: Arc<Broker>,
    caller: Caller,
    group: Name,
    request: Subscribe,
    /// A blocking mutex, because it is never held across an await.
    in_flight: Mutex<InFlight>,
    /// Wakes `next` when credit is added or a message is settled.
    has_capacity: Notify,
    ended: AtomicBool,
}

/// How much a subscriber may be sent.
pub enum FlowControl {
    /// As many messages as the consumer has given credit for.
    Credit,
    /// Any number of messages, with at most this many unsettled at once.
    Window(usize),
}

/// Why a subscriber ends. This decides what happens to its messages and its registration.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EndReason {
    /// The consumer closed the subscription. Its messages are released at no cost in attempts, and
    /// it is deregistered.
    ConsumerLeft,
    /// The broker closed the subscription. The messages are released, but the consumer stays
    /// registered, because it may continue through another broker.
    BrokerClosed,
    /// The connection broke, perhaps because a message crashed the consumer. The leases expire at
    /// once, which counts as a failed attempt.
    ConnectionLost,
}

impl Subscriber {
    pub(crate) fn new(
        broker: Arc<Broker>,
        caller: Caller,
        group: Name,
        request: Subscribe,
        flow: FlowControl,
    ) -> Self {
        let in_flight = Mutex::new(match flow {
            FlowControl::Credit => InFlight::new(request.credit.into(), limits::BATCH),
            FlowControl::Window(size) => InFlight::new(u64::MAX, size),
        });
        Self {
            broker,
            caller,
            group,
            request,
            in_flight,
            has_capacity: Notify::new(),
            ended: false.into(),
        }
    }

    /// Runs a receive for no messages. This registers the consumer, and returns any error that a
    /// real receive would get.
    pub async fn announce(&self) -> Result<(), Problem> {
        self.receive(0, Span::ZERO).await.map(drop)
    }

    /// Waits until the flow control allows more messages, and then for messages. It retries while
    /// the database is unavailable. It is safe to cancel.
    pub async fn next(&self) -> Result<Received, Problem> {
        loop {
            let capacity = self.in_flight.lock().capacity(Instant::now());
            let received = match capacity {
                0 if timeout(HEARTBEAT_INTERVAL, self.has_capacity.notified()).await.is_ok() => {
                    continue;
                }
                0 => self.receive(0, Span::ZERO).await,
                _ => self.receive(capacity, limits::WAIT).await,
            };
            match received {
                Ok(received) if !received.messages.is_empty() => {
                    let (now, lease) = (Instant::now(), received.lease.unwrap_or(Span::ZERO));
                    self.in_flight.lock().add(&received.messages, now, now + lease.duration());
                    return Ok(received);
                }
                Err(problem) if !problem.is_transient() => return Err(problem),
                Ok(_) if capacity == 0 => {}
                // While the broker stops, a receive returns at once without messages. Sleep, so
                // that this loop does not spin.
                _ => sleep(RETRY_DELAY).await,
            }
        }
    }

    async fn receive(&self, max: u32, wait: Span) -> Result<Received, Problem> {
        if !self.broker.presumes(&self.caller, Right::Consume(&self.group)) {
            self.broker.authorize(&self.caller, Right::Consume(&self.group)).await?;
        }
        let Subscribe { consumer, lease, topics, .. } = self.request.clone();
        let mut request = Receive::default();
        (request.max, request.wait) = (max, wait);
        (request.consumer, request.lease, request.topics) = (consumer, lease, topics);
        Ok(self.broker.receive(&self.caller, &self.group, request).await?)
    }

    /// Allows `credit` more messages to be sent.
    pub fn grant(&self, credit: u32) {
        self.in_flight.lock().add_credit(credit.into());
        self.has_capacity.notify_one();
    }

    /// Stops tracking these deliveries, because they are settled or stale.
    pub fn forget(&self, receipts: &[Receipt]) {
        self.in_flight.lock().remove(receipts);
        self.has_capacity.notify_one();
    }

    /// Stops tracking a message that was settled by its id.
    pub fn forget_message(&self, id: MessageId) {
        let receipts = self.in_flight.lock().receipts_of(id);
        self.forget(&receipts);
    }

    /// Records that these leases were extended by `lease`, or by the group's lease time if that is
    /// `None`.
    pub fn note_extended(&self, receipts: &[Receipt], lease: Option<Span>) {
        let until = Instant::now() + lease.unwrap_or_else(|| self.lease()).duration();
        self.in_flight.lock().extend(receipts, until);
    }

    /// Extends the leases for a consumer whose protocol cannot, until a message has been held for
    /// `longest`. This future never completes.
    pub async fn keep_leases(&self, longest: Duration) {
        loop {
            sleep((self.lease().duration() / 3).clamp(RETRY_DELAY / 10, HEARTBEAT_INTERVAL)).await;
            let receipts = self.in_flight.lock().younger_than(longest, Instant::now());
            let lease = self.lease();
            if !receipts.is_empty()
                && let Ok(settled) = self
                    .broker
                    .settle(&Caller::Broker, &self.group, &receipts, Verdict::Extend { lease })
                    .await
            {
                self.note_extended(&receipts, Some(lease));
                self.forget(&settled.stale);
            }
        }
    }

    fn lease(&self) -> Span {
        let catalog = self.broker.storage.cached_catalog();
        catalog.groups.get(&self.group).map_or(HEARTBEAT_INTERVAL.into(), |group| group.spec.lease)
    }

    /// Acks messages by their ids. Returns the ids that this subscriber does not hold. Those are
    /// also acked if a consumer with the same name holds them.
    pub async fn ack_ids(&self, ids: &[MessageId]) -> Result<Vec<MessageId>, Problem> {
        self.broker.authorize(&self.caller, Right::Consume(&self.group)).await?;
        let (mut receipts, mut others) = (Vec::new(), Vec::new());
        for &id in ids {
            let own = self.in_flight.lock().receipts_of(id);
            others.extend(own.is_empty().then_some(id));
            receipts.extend(own);
        }
        if !receipts.is_empty() {
            self.broker.settle(&self.caller, &self.group, &receipts, Verdict::ACK).await?;
            self.forget(&receipts);
        }
        if let Some(consumer) = self.request.consumer.clone().filter(|_| !others.is_empty()) {
            let verdicts = others.iter().map(|id| (*id, Verdict::ACK)).collect();
            let request =
                Arc::new(SettleById { consumer, topics: Vec::new(), verdicts, sequential: false });
            let group = Target::Group(self.group.clone());
            self.broker.forwarder.submit(group, Work::SettleById(request)).await?;
        }
        Ok(others)
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(Relaxed)
    }

    /// Gives back all messages in flight. Call this only when no call of [`Self::next`] is running,
    /// because such a call could lease more messages.
    pub async fn end(&self, reason: EndReason) -> Result<(), Problem> {
        self.ended.store(true, Relaxed);
        let receipts = self.in_flight.lock().take_all();
        if !receipts.is_empty() {
            let verdict = match reason {
                EndReason::ConnectionLost => Verdict::Extend { lease: Span::ZERO },
                EndReason::ConsumerLeft | EndReason::BrokerClosed => Verdict::Release,
            };
            self.broker.settle(&Caller::Broker, &self.group, &receipts, verdict).await?;
        }
        match &self.request.consumer {
            Some(name) if reason == EndReason::ConsumerLeft => {
                self.broker.authorize(&self.caller, Right::Consume(&self.group)).await?;
                Ok(self.broker.deregister(&self.group, name).await?)
            }
            _ => Ok(()),
        }
    }
}
