//! The three ways of sending through a producer.

use std::{
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use futures::FutureExt;
use rowmq_api::{Message, MessageId, Name};
use tokio::{
    runtime::Handle,
    sync::{Mutex, oneshot},
    task::unconstrained,
};

use super::{
    encode_valid,
    ledger::{Answer, Audience, Ledger, ProducerStats, Promise},
    outlet::Route,
    queues::Entry,
    sender::Sender,
};
use crate::{Client, Error, brokers::lock, client::name, spool::Spool};

/// What became of a message that did not fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sent {
    /// A broker has committed it.
    Confirmed(MessageId),
    /// It is on this machine's disk, and no broker is known to have it yet.
    Spooled,
}

/// The outcome of an [enqueued](Producer::enqueue) message, which is sent whether or not this is
/// awaited.
#[derive(Debug)]
pub struct Pending(oneshot::Receiver<Result<Sent, Error>>);

impl Future for Pending {
    type Output = Result<Sent, Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Self::Output> {
        self.0.poll_unpin(context).map(|answer| answer.unwrap_or(Err(Error::Stopped)))
    }
}

/// Sends messages from a bounded queue, in batches. Made by [`Client::producer`].
///
/// A topic's messages are stored in the order in which they were taken, by whichever call. Clones
/// are cheap and share everything. What is queued is lost if the process ends, so
/// [`close`](Self::close) it first.
#[derive(Clone)]
pub struct Producer {
    route: Arc<Route>,
    ledger: Arc<Ledger>,
    /// Held from asking for room to joining a queue, so that callers who wait keep their order.
    entrance: Arc<Mutex<()>>,
    runtime: Handle,
}

impl Producer {
    pub(super) fn new(client: Client, ledger: Ledger, spool: Option<Spool>) -> Self {
        Self {
            route: Arc::new(Route { client, queues: Default::default(), spool }),
            ledger: Arc::new(ledger),
            entrance: Arc::default(),
            runtime: Handle::current(),
        }
    }

    /// Sends a message, and waits until it is confirmed or spooled.
    pub async fn send(&self, topic: &str, message: impl Into<Message>) -> Result<Sent, Error> {
        self.take(topic, message.into(), Audience::Caller).await?.await
    }

    /// Queues a message and returns its outcome, to await later or never. It waits only while the
    /// queue is full.
    ///
    /// ```no_run
    /// # async fn run(producer: rowmq_client::Producer) -> Result<(), rowmq_client::Error> {
    /// for number in 0..1_000_000 {
    ///     producer.enqueue("readings", number.to_string()).await?;
    /// }
    /// producer.flush().await
    /// # }
    /// ```
    pub async fn enqueue(
        &self,
        topic: &str,
        message: impl Into<Message>,
    ) -> Result<Pending, Error> {
        self.take(topic, message.into(), Audience::CallerAndFlush).await
    }

    /// Queues a message if there is room, and never waits. It may be called from any thread.
    ///
    /// A message that finds no room, or fails later, counts as [dropped](ProducerStats::dropped).
    pub fn send_one_way(&self, topic: &str, message: impl Into<Message>) -> Result<(), Error> {
        let (topic, json) = (name("topic", topic)?, encode_valid(message.into())?);
        let room = self.ledger.room_at_once(json.len())?;
        self.push(topic, json, self.ledger.promise(room, Audience::Flush)?);
        Ok(())
    }

    /// Waits until every message taken so far is confirmed, spooled or has failed.
    ///
    /// Returns the first failure since the last flush among the enqueued and one-way messages.
    pub async fn flush(&self) -> Result<(), Error> {
        self.ledger.settled().await;
        self.ledger.take_failure()
    }

    /// Waits for the messages taken so far, and then until the spool is empty, which lasts as long
    /// as the outage. It fails only if the producer is closed first.
    pub async fn drained(&self) -> Result<(), Error> {
        self.ledger.settled().await;
        match &self.route.spool {
            Some(spool) => spool.drained().await,
            None => Ok(()),
        }
    }

    /// Takes no more messages, [flushes](Self::flush), and frees the spool for the next producer,
    /// which resends what is still in it.
    pub async fn close(&self) -> Result<(), Error> {
        self.ledger.close();
        let flushed = self.flush().await;
        if let Some(spool) = &self.route.spool {
            spool.close().await;
        }
        flushed
    }

    /// Counts its messages by what has become of them.
    pub fn stats(&self) -> ProducerStats {
        let spool = self.route.spool.as_ref().map(Spool::level).unwrap_or_default();
        ProducerStats {
            in_spool: spool.waiting,
            resent: spool.resent,
            rejected: spool.rejected,
            ..self.ledger.stats()
        }
    }

    async fn take(
        &self,
        topic: &str,
        message: Message,
        audience: fn(Answer) -> Audience,
    ) -> Result<Pending, Error> {
        let (topic, json) = (name("topic", topic)?, encode_valid(message)?);
        // A task that has used up its turn would yield before it joined the line.
        let _turn = unconstrained(self.entrance.lock()).await;
        let room = self.ledger.room(json.len()).await?;
        let (answer, pending) = oneshot::channel();
        self.push(topic, json, self.ledger.promise(room, audience(answer))?);
        Ok(Pending(pending))
    }

    fn push(&self, topic: Name, json: Vec<u8>, reply: Promise) {
        let (_, needs_sender) = lock(&self.route.queues).push(&topic, Entry { json, reply });
        if needs_sender {
            self.runtime.spawn(Sender::new(self.route.clone(), topic).run());
        }
    }
}

impl fmt::Debug for Producer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Producer").field("stats", &self.stats()).finish_non_exhaustive()
    }
}
