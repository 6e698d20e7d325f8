//! Sends a producer's batches to a broker, or else writes them to the spool.

use std::sync::{Arc, Mutex};

use rowmq_api::Name;
use tokio::time::timeout;

use super::{
    Sent, join_messages, queues::Queues, random_key, sender::Sink, tracker::TrackedMessage,
};
use crate::{
    Client, Error,
    spool::{Record, Spool},
};

pub struct ProducerSink {
    pub client: Client,
    pub queues: Mutex<Queues<TrackedMessage>>,
    pub spool: Option<Spool>,
}

impl Sink for Arc<ProducerSink> {
    type Output = Sent;
    type Reply = TrackedMessage;

    fn queues(&self) -> &Mutex<Queues<TrackedMessage>> {
        &self.queues
    }

    async fn put(&self, topic: &Name, messages: &[&[u8]]) -> Result<Vec<Sent>, Error> {
        let key = random_key();
        let send = async || {
            let ids = self
                .client
                .send(topic, join_messages(messages), messages.len(), key.clone())
                .await?;
            Ok::<Vec<_>, Error>(ids.into_iter().map(Sent::Confirmed).collect())
        };
        let Some(spool) = &self.spool else { return send().await };

        let mut may_be_stored = false;
        // While the spool has messages, new batches go there too, so that they cannot overtake.
        if spool.stats().waiting == 0 {
            may_be_stored = match timeout(spool.after, send()).await {
                Err(_) | Ok(Err(Error::OutcomeUnknown(_))) => true,
                Ok(Err(error)) if error.is_transient() => false,
                Ok(outcome) => return outcome,
            };
            tracing::warn!(%topic, "cannot publish; spooling");
        }
        match spool.append(Record::new(topic.clone(), key, may_be_stored, messages)).await {
            Ok(()) => Ok(vec![Sent::Spooled; messages.len()]),
            Err(error) if may_be_stored => Err(Error::OutcomeUnknown(error.into())),
            Err(error) => Err(error),
        }
    }

    fn report(&self, message: TrackedMessage, outcome: Result<Sent, Error>) {
        message.complete(outcome);
    }
}
