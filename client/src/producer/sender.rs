//! Sends a topic's batches, one at a time.
//!
//! Whatever is published during one round trip makes up the next batch. So no timer holds a lone
//! message back, and no retry can overtake a later message.

use rowmq_api::Name;

use super::{Reply, queues::Entry, random_key};
use crate::{Client, Error, brokers::lock};

pub struct Sender {
    client: Client,
    topic: Name,
    owns_queue: bool,
}

impl Sender {
    pub fn new(client: Client, topic: Name) -> Self {
        Self { client, topic, owns_queue: true }
    }

    pub async fn run(mut self) {
        while let Some(batch) = self.next_batch() {
            if let Err(error) = self.send(batch).await {
                // What waits behind would meet the same fate, one retry budget after another.
                self.owns_queue = false;
                let waiting = lock(&self.client.queues).close(&self.topic);
                return fail(waiting, &error);
            }
        }
    }

    fn next_batch(&mut self) -> Option<Vec<Entry<Reply>>> {
        let batch = lock(&self.client.queues).next_batch(&self.topic);
        self.owns_queue = batch.is_some();
        batch
    }

    /// A batch that is refused for its content is halved until the culprits stand alone. Any
    /// other failure is returned, as it applies to messages that were never sent.
    async fn send(&self, batch: Vec<Entry<Reply>>) -> Result<(), Error> {
        let mut parts = vec![batch];
        while let Some(mut part) = parts.pop() {
            let sent = self.client.send(&self.topic, join(&part), part.len(), random_key()).await;
            match sent {
                Ok(ids) => {
                    for (entry, id) in part.into_iter().zip(ids) {
                        let _ = entry.reply.send(Ok(id));
                    }
                }
                Err(error) if blames_content(&error) && part.len() == 1 => fail(part, &error),
                Err(error) if blames_content(&error) => {
                    parts.push(part.split_off(part.len() / 2));
                    parts.push(part);
                }
                Err(error) => {
                    fail(part, &error);
                    let unsent = match error {
                        Error::OutcomeUnknown(cause) => *cause,
                        error => error,
                    };
                    fail(parts.into_iter().flatten(), &unsent);
                    return Err(unsent);
                }
            }
        }
        Ok(())
    }
}

/// A task that goes down with its runtime must not leave a queue that nobody sends.
impl Drop for Sender {
    fn drop(&mut self) {
        if self.owns_queue {
            let waiting = lock(&self.client.queues).close(&self.topic);
            fail(waiting, &Error::Stopped);
        }
    }
}

fn fail(entries: impl IntoIterator<Item = Entry<Reply>>, error: &Error) {
    for entry in entries {
        let _ = entry.reply.send(Err(error.clone()));
    }
}

/// A proxy in front of the brokers may have a size limit of its own.
fn blames_content(error: &Error) -> bool {
    match error {
        Error::Refused(problem) => matches!(problem.status, 400 | 413),
        Error::Unexpected { status, .. } => *status == 413,
        _ => false,
    }
}

fn join(entries: &[Entry<Reply>]) -> Vec<u8> {
    // A lone message goes bare, so that a refusal names `body` and not `messages[0].body`.
    if let [only] = entries {
        return only.json.clone();
    }
    let messages: Vec<&[u8]> = entries.iter().map(|entry| entry.json.as_slice()).collect();
    [br#"{"messages":["#.as_slice(), &messages.join(&b','), b"]}"].concat()
}
