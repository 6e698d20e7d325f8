//! Accounts for each message that a producer takes, from finding it room to its outcome.

use std::{collections::BTreeSet, sync::Arc};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot, watch};

use super::Sent;
use crate::Error;

/// What a [`Producer`](super::Producer) has done since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProducerStats {
    /// Messages in memory now, which await their outcome.
    pub queued: u64,
    /// Committed by a broker, without passing through the spool.
    pub confirmed: u64,
    /// Written to the spool.
    pub spooled: u64,
    /// Taken by `send` or `enqueue`, and then refused or given up.
    pub failed: u64,
    /// Sent one way, and found no room, or were refused or given up.
    pub dropped: u64,
    /// Messages in the spool now, including those of earlier runs.
    pub in_spool: u64,
    /// Committed by a broker, out of the spool.
    pub resent: u64,
    /// Moved from the spool to its `rejected.jsonl`: refused messages and damaged records.
    pub rejected: u64,
}

pub type Answer = oneshot::Sender<Result<Sent, Error>>;

/// Who is to hear of a message's outcome.
pub enum Audience {
    Caller(Answer),
    /// The caller may never look, so the next flush also hears of a failure.
    CallerAndFlush(Answer),
    Flush,
}

/// Room for one message: in the count, and in the bytes.
pub struct Room(#[expect(dead_code, reason = "held until dropped")] [OwnedSemaphorePermit; 2]);

/// A message that has been taken. Even if it is dropped with its runtime, it is accounted for.
pub struct Promise {
    number: u64,
    audience: Audience,
    outcome: Result<Sent, Error>,
    room: Option<Room>,
    book: watch::Sender<Book>,
}

impl Promise {
    pub fn keep(mut self, outcome: Result<Sent, Error>) {
        self.outcome = outcome;
    }
}

impl Drop for Promise {
    fn drop(&mut self) {
        // First, so that whoever hears of the outcome finds the room free.
        self.room = None;
        self.book.send_modify(|book| book.close(self.number, &self.audience, &self.outcome));
        if let Audience::Caller(answer) | Audience::CallerAndFlush(answer) =
            std::mem::replace(&mut self.audience, Audience::Flush)
        {
            let _ = answer.send(self.outcome.clone());
        }
    }
}

#[derive(Default)]
struct Book {
    stats: ProducerStats,
    taken: u64,
    /// The numbers of the messages that have no outcome yet.
    open: BTreeSet<u64>,
    /// The first failure since the last flush.
    failure: Option<Error>,
    closed: bool,
}

impl Book {
    fn close(&mut self, number: u64, audience: &Audience, outcome: &Result<Sent, Error>) {
        self.open.remove(&number);
        match outcome {
            Ok(Sent::Confirmed(_)) => self.stats.confirmed += 1,
            Ok(Sent::Spooled) => self.stats.spooled += 1,
            Err(_) if matches!(audience, Audience::Flush) => self.stats.dropped += 1,
            Err(_) => self.stats.failed += 1,
        }
        if self.failure.is_none() && !matches!(audience, Audience::Caller(_)) {
            self.failure = outcome.clone().err();
        }
    }
}

pub struct Ledger {
    messages: Arc<Semaphore>,
    bytes: Arc<Semaphore>,
    most_bytes: usize,
    book: watch::Sender<Book>,
}

impl Ledger {
    pub fn new(messages: usize, bytes: usize) -> Self {
        Self {
            messages: Arc::new(Semaphore::new(messages)),
            bytes: Arc::new(Semaphore::new(bytes)),
            most_bytes: bytes,
            book: watch::Sender::default(),
        }
    }

    pub async fn room(&self, bytes: usize) -> Result<Room, Error> {
        let place = self.messages.clone().acquire_owned().await.map_err(|_| Error::Closed)?;
        let space = self.bytes.clone().acquire_many_owned(self.weight(bytes)).await;
        Ok(Room([place, space.map_err(|_| Error::Closed)?]))
    }

    /// Counts the message as dropped if there is none.
    pub fn room_at_once(&self, bytes: usize) -> Result<Room, Error> {
        let place = self.messages.clone().try_acquire_owned();
        let space = self.bytes.clone().try_acquire_many_owned(self.weight(bytes));
        if let (Ok(place), Ok(space)) = (place, space) {
            return Ok(Room([place, space]));
        }
        self.book.send_modify(|book| book.stats.dropped += 1);
        Err(if self.messages.is_closed() { Error::Closed } else { Error::QueueFull })
    }

    fn weight(&self, bytes: usize) -> u32 {
        bytes.min(self.most_bytes) as u32
    }

    pub fn promise(&self, room: Room, audience: Audience) -> Result<Promise, Error> {
        let mut number = None;
        self.book.send_if_modified(|book| {
            if !book.closed {
                book.taken += 1;
                book.open.insert(book.taken);
                number = Some(book.taken);
            }
            // No flush waits for a later message.
            false
        });
        let (number, book) = (number.ok_or(Error::Closed)?, self.book.clone());
        let outcome = Err(Error::OutcomeUnknown(Error::Stopped.into()));
        Ok(Promise { number, audience, outcome, room: Some(room), book })
    }

    /// Waits for the outcomes of the messages that have been taken so far.
    pub async fn settled(&self) {
        let last = self.book.borrow().taken;
        let is_settled = |book: &Book| book.open.first().is_none_or(|oldest| *oldest > last);
        let _ = self.book.subscribe().wait_for(is_settled).await;
    }

    pub fn take_failure(&self) -> Result<(), Error> {
        let mut failure = None;
        self.book.send_modify(|book| failure = book.failure.take());
        failure.map_or(Ok(()), Err)
    }

    /// Takes no more messages, and turns away those that wait for room.
    pub fn close(&self) {
        self.book.send_modify(|book| book.closed = true);
        self.messages.close();
        self.bytes.close();
    }

    pub fn stats(&self) -> ProducerStats {
        let book = self.book.borrow();
        ProducerStats { queued: book.open.len() as u64, ..book.stats }
    }
}
