//! Pushing a group's messages down a connection. A subscriber is a loop of ordinary receives that
//! remembers what it got, so that it can give that back. If it is lost, the leases still lapse.

mod holdings;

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
use rowmq_commit::{Report, Result, Target, Work};
use rowmq_engine::Verdict;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use self::holdings::Holdings;
use super::{Broker, Caller, Right};

/// How often a subscriber without room shows that it is alive, and finds that it is still allowed.
const IDLE_TIME: Duration = Duration::from_secs(5);
/// The wait before the database is tried again.
const RETRY_TIME: Duration = Duration::from_millis(500);

/// A consumer on a connection. It checks its caller's right before each receive and each ack.
pub struct Subscriber {
    broker: Arc<Broker>,
    caller: Caller,
    group: Name,
    terms: Subscribe,
    holdings: Mutex<Holdings>,
    has_room: Notify,
    ended: AtomicBool,
}

/// How much a subscriber may be sent.
pub enum FlowControl {
    /// As much as it has asked for.
    Credit,
    /// Whatever keeps this many messages unsettled.
    Window(usize),
}

/// Why a subscriber ends, which decides what becomes of its messages and its registration.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EndReason {
    /// The consumer said goodbye. Its messages cost no attempt, and it is deregistered.
    ConsumerLeft,
    /// The broker ends it, and the consumer may go on through another. It stays registered.
    BrokerClosed,
    /// The consumer vanished, perhaps killed by a message. Its leases lapse now.
    ConnectionLost,
}

impl Subscriber {
    pub(crate) fn new(
        broker: Arc<Broker>,
        caller: Caller,
        group: Name,
        terms: Subscribe,
        flow: FlowControl,
    ) -> Self {
        let holdings = Mutex::new(match flow {
            FlowControl::Credit => Holdings::new(terms.credit.into(), limits::BATCH),
            FlowControl::Window(size) => Holdings::new(u64::MAX, size),
        });
        Self {
            broker,
            caller,
            group,
            terms,
            holdings,
            has_room: Notify::new(),
            ended: false.into(),
        }
    }

    /// Does all that a receive does, such as registering or refusing, but takes no message.
    pub async fn announce(&self) -> Result<(), Problem> {
        self.receive(0, Span::ZERO).await.map(drop)
    }

    /// Waits for room and then for messages, through any outage. It is safe to cancel.
    pub async fn next(&self) -> Result<Received, Problem> {
        loop {
            let room = self.holdings.lock().room(Instant::now());
            let received = match room {
                0 if timeout(IDLE_TIME, self.has_room.notified()).await.is_ok() => continue,
                0 => self.receive(0, Span::ZERO).await,
                _ => self.receive(room, limits::WAIT).await,
            };
            match received {
                Ok(received) if !received.messages.is_empty() => {
                    let (now, lease) = (Instant::now(), received.lease.unwrap_or(Span::ZERO));
                    self.holdings.lock().add(&received.messages, now, now + lease.duration());
                    return Ok(received);
                }
                Err(problem) if !problem.is_transient() => return Err(problem),
                Ok(_) if room == 0 => {}
                // A wait ends early and empty while the broker stops, which must not spin.
                _ => sleep(RETRY_TIME).await,
            }
        }
    }

    async fn receive(&self, max: u32, wait: Span) -> Result<Received, Problem> {
        self.broker.authorize(&self.caller, Right::Consume(&self.group)).await?;
        let Subscribe { consumer, lease, topics, .. } = self.terms.clone();
        let mut request = Receive::default();
        (request.max, request.wait) = (max, wait);
        (request.consumer, request.lease, request.topics) = (consumer, lease, topics);
        Ok(self.broker.receive(&self.caller, &self.group, request).await?)
    }

    pub fn grant(&self, credit: u32) {
        self.holdings.lock().grant(credit.into());
        self.has_room.notify_one();
    }

    /// Notes that these deliveries are over.
    pub fn forget(&self, receipts: &[Receipt]) {
        self.holdings.lock().remove(receipts);
        self.has_room.notify_one();
    }

    /// The same for a message that was settled by its id.
    pub fn forget_message(&self, id: MessageId) {
        let receipts = self.holdings.lock().receipts_of(id);
        self.forget(&receipts);
    }

    /// Notes that these leases have started again, for `lease` or else for the group's.
    pub fn note_extended(&self, receipts: &[Receipt], lease: Option<Span>) {
        let until = Instant::now() + lease.unwrap_or_else(|| self.lease()).duration();
        self.holdings.lock().extend(receipts, until);
    }

    /// Extends leases for a consumer that cannot, each for up to `longest`. It never ends.
    pub async fn keep_leases(&self, longest: Duration) {
        loop {
            sleep((self.lease().duration() / 3).clamp(RETRY_TIME / 10, IDLE_TIME)).await;
            let receipts = self.holdings.lock().younger_than(longest, Instant::now());
            let lease = self.lease();
            if !receipts.is_empty()
                && let Ok(settled) =
                    self.broker.settle(&self.group, &receipts, Verdict::Extend { lease }).await
            {
                self.note_extended(&receipts, Some(lease));
                self.forget(&settled.stale);
            }
        }
    }

    fn lease(&self) -> Span {
        let catalog = self.broker.storage.cached_catalog();
        catalog.groups.get(&self.group).map_or(IDLE_TIME.into(), |group| group.spec.lease)
    }

    /// Acks messages by their ids. Returns those that this subscriber does not hold, which are
    /// acked too if a consumer of the same name holds them.
    pub async fn ack_ids(&self, ids: &[MessageId]) -> Result<Vec<MessageId>, Problem> {
        self.broker.authorize(&self.caller, Right::Consume(&self.group)).await?;
        let (mut receipts, mut others) = (Vec::new(), Vec::new());
        for &id in ids {
            let own = self.holdings.lock().receipts_of(id);
            others.extend(own.is_empty().then_some(id));
            receipts.extend(own);
        }
        if !receipts.is_empty() {
            self.broker.settle(&self.group, &receipts, Verdict::ACK).await?;
            self.forget(&receipts);
        }
        if let Some(consumer) = self.terms.consumer.clone().filter(|_| !others.is_empty()) {
            let verdicts = others.iter().map(|id| (*id, Verdict::ACK)).collect();
            let report =
                Arc::new(Report { consumer, topics: Vec::new(), verdicts, sequential: false });
            let group = Target::Group(self.group.clone());
            self.broker.dispatcher.submit(group, Work::Report(report)).await?;
        }
        Ok(others)
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(Relaxed)
    }

    /// Gives back all that it holds. Call it once nothing waits in [`Self::next`].
    pub async fn end(&self, reason: EndReason) -> Result<(), Problem> {
        self.ended.store(true, Relaxed);
        let receipts = self.holdings.lock().take_all();
        if !receipts.is_empty() {
            let verdict = match reason {
                EndReason::ConnectionLost => Verdict::Extend { lease: Span::ZERO },
                EndReason::ConsumerLeft | EndReason::BrokerClosed => Verdict::Release,
            };
            self.broker.settle(&self.group, &receipts, verdict).await?;
        }
        match &self.terms.consumer {
            Some(name) if reason == EndReason::ConsumerLeft => {
                self.broker.authorize(&self.caller, Right::Consume(&self.group)).await?;
                Ok(self.broker.deregister(&self.group, name).await?)
            }
            _ => Ok(()),
        }
    }
}
