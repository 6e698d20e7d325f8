//! Where a producer's batches go: to a broker, or else to the spool.

use std::sync::{Arc, Mutex};

use rowmq_api::Name;
use tokio::time::timeout;

use super::{Sent, join, ledger::Promise, queues::Queues, random_key, sender::Outlet};
use crate::{
    Client, Error,
    spool::{Record, Spool},
};

pub struct Route {
    pub client: Client,
    pub queues: Mutex<Queues<Promise>>,
    pub spool: Option<Spool>,
}

impl Outlet for Arc<Route> {
    type Done = Sent;
    type Reply = Promise;

    fn queues(&self) -> &Mutex<Queues<Promise>> {
        &self.queues
    }

    async fn put(&self, topic: &Name, messages: &[&[u8]]) -> Result<Vec<Sent>, Error> {
        let key = random_key();
        let send = async || {
            let ids = self.client.send(topic, join(messages), messages.len(), key.clone()).await?;
            Ok::<Vec<_>, Error>(ids.into_iter().map(Sent::Confirmed).collect())
        };
        let Some(spool) = &self.spool else { return send().await };

        let mut may_be_stored = false;
        if spool.level().waiting == 0 {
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

    fn tell(&self, promise: Promise, outcome: Result<Sent, Error>) {
        promise.keep(outcome);
    }
}
