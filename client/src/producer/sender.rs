//! Sends a topic's batches, one at a time.
//!
//! The messages that are published during one round trip form the next batch. So no timer delays a
//! single message, and no message can overtake the retry of an earlier message.

use std::sync::Mutex;

use rowmq_api::Name;

use super::queues::{Entry, Queues};
use crate::{Error, brokers::lock};

const MAX_YIELDS: usize = 8;

/// Provides the queues, sends their batches, and reports each message's outcome.
pub trait Sink {
    /// The outcome of a message that did not fail.
    type Output;
    type Reply;

    fn queues(&self) -> &Mutex<Queues<Self::Reply>>;

    fn put(
        &self,
        topic: &Name,
        messages: &[&[u8]],
    ) -> impl Future<Output = Result<Vec<Self::Output>, Error>> + Send;

    fn report(&self, reply: Self::Reply, outcome: Result<Self::Output, Error>);
}

pub struct Sender<S: Sink> {
    sink: S,
    topic: Name,
    owns_queue: bool,
}

impl<S: Sink> Sender<S> {
    pub fn new(sink: S, topic: Name) -> Self {
        Self { sink, topic, owns_queue: true }
    }

    pub async fn run(mut self) {
        while let Some(batch) = self.next_batch() {
            let is_busy = batch.len() > 1;
            if let Err(error) = self.send(batch).await {
                // Fail the queued messages too. Each of their batches would otherwise use up all
                // its retries in turn, and fail in the same way.
                self.owns_queue = false;
                let waiting = lock(self.sink.queues()).close(&self.topic);
                return self.fail(waiting, &error);
            }
            if is_busy {
                self.yield_to_callers().await;
            }
        }
    }

    /// Yields while the queue grows. Callers that have just got their result often publish again at
    /// once. Letting them run first makes one batch instead of two, which saves a round trip.
    async fn yield_to_callers(&self) {
        let waiting = || lock(self.sink.queues()).len(&self.topic);
        for _ in 0..MAX_YIELDS {
            let before = waiting();
            tokio::task::yield_now().await;
            if waiting() == before {
                break;
            }
        }
    }

    fn next_batch(&mut self) -> Option<Vec<Entry<S::Reply>>> {
        let batch = lock(self.sink.queues()).next_batch(&self.topic);
        self.owns_queue = batch.is_some();
        batch
    }

    /// Sends a batch. A batch that is refused for its content is split in half until each bad
    /// message is alone. Any other error is returned, because it also applies to the messages that
    /// were not sent yet.
    async fn send(&self, batch: Vec<Entry<S::Reply>>) -> Result<(), Error> {
        let mut parts = vec![batch];
        while let Some(mut part) = parts.pop() {
            let messages: Vec<_> = part.iter().map(|entry| entry.json.as_slice()).collect();
            let sent = self.sink.put(&self.topic, &messages).await;
            match sent {
                Ok(all) => {
                    for (entry, done) in part.into_iter().zip(all) {
                        self.sink.report(entry.reply, Ok(done));
                    }
                }
                Err(error) if is_content_error(&error) && part.len() == 1 => {
                    self.fail(part, &error)
                }
                Err(error) if is_content_error(&error) => {
                    parts.push(part.split_off(part.len() / 2));
                    parts.push(part);
                }
                Err(error) => {
                    self.fail(part, &error);
                    let unsent = match error {
                        Error::OutcomeUnknown(cause) => *cause,
                        error => error,
                    };
                    self.fail(parts.into_iter().flatten(), &unsent);
                    return Err(unsent);
                }
            }
        }
        Ok(())
    }

    fn fail(&self, entries: impl IntoIterator<Item = Entry<S::Reply>>, error: &Error) {
        for entry in entries {
            self.sink.report(entry.reply, Err(error.clone()));
        }
    }
}

/// If the task is dropped with its runtime, close the queue. Otherwise later messages would join a
/// queue that has no sender.
impl<S: Sink> Drop for Sender<S> {
    fn drop(&mut self) {
        if self.owns_queue {
            let waiting = lock(self.sink.queues()).close(&self.topic);
            self.fail(waiting, &Error::Stopped);
        }
    }
}

/// Whether the request was refused for its content or size. A 413 that is no broker's reply counts
/// too, because a proxy may have its own size limit.
pub fn is_content_error(error: &Error) -> bool {
    match error {
        Error::Refused(problem) => matches!(problem.status, 400 | 413),
        Error::Unexpected { status, .. } => *status == 413,
        _ => false,
    }
}

/// The body of a request for messages that are already encoded.
pub fn join_messages(messages: &[&[u8]]) -> Vec<u8> {
    // A single message is sent without a list, so that a refusal names `body` and not
    // `messages[0].body`.
    if let [only] = messages {
        return only.to_vec();
    }
    [br#"{"messages":["#.as_slice(), &messages.join(&b','), b"]}"].concat()
}
