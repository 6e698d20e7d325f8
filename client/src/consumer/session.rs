//! A consumer's requests. They outlast an outage of any length, until the consumer stops.

use std::{sync::Arc, time::Duration};

use rowmq_api::{Name, Receipt, Receive, Received, Registration, Span, limits};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::outbox::Outbox;
use crate::{Client, Error};

const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// A receive that is younger than this may be leasing messages, and is not cut off.
const POLL_SETTLES: Duration = Duration::from_millis(250);
/// How long a consumer that is stopped before it has started tries to leave no registration.
const HASTY_EXIT: Duration = Duration::from_secs(2);

pub type Hook = Arc<dyn Fn() + Send + Sync>;

pub struct Link {
    pub client: Client,
    pub group: Name,
    pub consumer: Name,
    pub registration: Registration,
    pub receive: Receive,
    pub on_registered: Hook,
    /// Set when no more messages are wanted.
    pub stopping: CancellationToken,
}

/// The answer to an extension.
pub struct Extended {
    pub asked: Vec<Receipt>,
    pub stale: Vec<Receipt>,
    pub until: Instant,
}

impl Link {
    /// Registers, and tells when it asked. Gives `None` if `shutdown` comes first.
    pub async fn join(&self, shutdown: impl Future) -> Result<Option<Instant>, Error> {
        let (asked, mut register) = (Instant::now(), std::pin::pin!(self.register()));
        tokio::select! {
            biased;
            _ = shutdown => {}
            registered = &mut register => {
                registered?;
                (self.on_registered)();
                return Ok(Some(asked));
            }
        }
        // A registration that is on its way would hold `Serial` partitions up until it expired.
        let undo = async {
            if register.await.is_ok() {
                self.leave().await;
            }
        };
        let _ = timeout(HASTY_EXIT, undo).await;
        Ok(None)
    }

    /// Without it, whatever is still held lapses; so a failure is only logged.
    pub async fn leave(&self) {
        if let Err(error) = self.client.deregister(&self.group, &self.consumer).await {
            tracing::warn!(group = %self.group, %error, "cannot deregister");
        }
    }

    async fn register(&self) -> Result<(), Error> {
        self.client.register(&self.group, &self.consumer, &self.registration).await.map(drop)
    }

    /// Renews the registration three times per `ttl`, even while every handler is busy.
    pub async fn heartbeat(&self, mut renewed: Instant, done: &CancellationToken) {
        let ttl = self.registration.ttl.duration();
        let mut asked = renewed;
        while done.run_until_cancelled(sleep_until(asked + ttl / 3)).await.is_some() {
            asked = Instant::now();
            // Never cut short by `done`: a late renewal would undo the deregistration.
            match timeout(ttl / 3, self.register()).await {
                Ok(Ok(())) => {
                    if renewed.elapsed() >= ttl {
                        tracing::warn!(group = %self.group, "the registration may have expired");
                        (self.on_registered)();
                    }
                    renewed = asked;
                }
                Ok(Err(error)) => {
                    tracing::warn!(group = %self.group, %error, "cannot renew the registration");
                }
                Err(_) => {}
            }
        }
    }

    /// Waits for messages. Once the consumer stops, there are none.
    pub async fn receive(&self, max: usize) -> Result<Received, Error> {
        let settled = Instant::now() + POLL_SETTLES;
        let hang_up = async {
            self.stopping.cancelled().await;
            sleep_until(settled).await;
        };
        let mut request = self.receive.clone();
        request.max = max as u32;
        let receive = || self.client.receive(&self.group, &request);
        tokio::select! {
            biased;
            received = self.persist("receive", receive) => match received {
                Err(error) if !is_fatal(&error) => Ok(Received::default()),
                received => received,
            },
            () = hang_up => Ok(Received::default()),
        }
    }

    pub async fn settle(&self, outbox: Outbox) -> (Vec<Receipt>, Result<(), Error>) {
        let outcome = self.persist("settle", || outbox.send(&self.client, &self.group)).await;
        (outbox.into_receipts(), outcome)
    }

    /// Gives up when the answer could no longer help. The next extension has started by then.
    pub async fn extend(&self, asked: Vec<Receipt>, lease: Span) -> Option<Extended> {
        let until = Instant::now() + lease.duration();
        let mut stale = Vec::new();
        for some in asked.chunks(limits::BATCH) {
            let extend = self.client.extend(&self.group, some.to_vec(), Some(lease));
            match timeout(lease.duration(), extend).await.ok()? {
                Ok(more) => stale.extend(more),
                Err(error) => {
                    tracing::warn!(group = %self.group, %error, "cannot extend leases");
                    return None;
                }
            }
        }
        Some(Extended { asked, stale, until })
    }

    async fn persist<T, Call>(&self, action: &str, call: impl Fn() -> Call) -> Result<T, Error>
    where
        Call: Future<Output = Result<T, Error>>,
    {
        loop {
            match call().await {
                Err(error) if !is_fatal(&error) && !self.stopping.is_cancelled() => {
                    tracing::warn!(group = %self.group, %error, "cannot {action}; trying again");
                    sleep(PAUSE_AFTER_FAILURE).await;
                }
                outcome => return outcome,
            }
        }
    }
}

/// Whether the fault is the consumer's own, such as a revoked token or a deleted group.
fn is_fatal(error: &Error) -> bool {
    match error {
        Error::Invalid(_) => true,
        Error::Refused(problem) => problem.status < 500 && !problem.is_transient(),
        _ => false,
    }
}
