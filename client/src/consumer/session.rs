//! A consumer's requests to the brokers. They are retried through any outage, until the consumer
//! stops.

use std::{sync::Arc, time::Duration};

use rowmq_api::{Name, Receipt, Receive, Received, Registration, Span, limits};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::settle::SettleBuffer;
use crate::{Client, Error};

const RETRY_DELAY: Duration = Duration::from_secs(1);
/// A receive that is younger than this is not cancelled, because the broker may be leasing messages
/// to it.
const MIN_RECEIVE_AGE: Duration = Duration::from_millis(250);
/// How long a consumer that is stopped during its registration tries to undo that registration.
const UNDO_REGISTRATION_TIMEOUT: Duration = Duration::from_secs(2);

pub type Hook = Arc<dyn Fn() + Send + Sync>;

pub struct Session {
    pub client: Client,
    pub group: Name,
    pub consumer: Name,
    pub registration: Registration,
    pub receive: Receive,
    pub on_registered: Hook,
    /// Cancelled when the consumer wants no more messages.
    pub stopping: CancellationToken,
}

/// The result of a lease extension.
pub struct Extended {
    pub asked: Vec<Receipt>,
    pub stale: Vec<Receipt>,
    pub until: Instant,
}

impl Session {
    /// Registers the consumer, and returns when the request was sent. Returns `None` if `shutdown`
    /// completes first.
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
        // Finish the registration and then remove it. Otherwise it would block `Serial` partitions
        // until it expired.
        let undo = async {
            if register.await.is_ok() {
                self.deregister().await;
            }
        };
        let _ = timeout(UNDO_REGISTRATION_TIMEOUT, undo).await;
        Ok(None)
    }

    /// Removes the registration. A failure is only logged, because the registration and its leases
    /// expire anyway.
    pub async fn deregister(&self) {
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
            // `done` does not cancel this request, because a renewal that arrived after the
            // deregistration would undo it.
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

    /// Waits for messages. Returns no messages after the consumer has started to stop.
    pub async fn receive(&self, max: usize) -> Result<Received, Error> {
        let cancel_at = Instant::now() + MIN_RECEIVE_AGE;
        let cancelled = async {
            self.stopping.cancelled().await;
            sleep_until(cancel_at).await;
        };
        let mut request = self.receive.clone();
        request.max = max as u32;
        let receive = || self.client.receive(&self.group, &request);
        tokio::select! {
            biased;
            received = self.with_retries("receive", receive) => match received {
                Err(error) if !is_fatal(&error) => Ok(Received::default()),
                received => received,
            },
            () = cancelled => Ok(Received::default()),
        }
    }

    pub async fn settle(&self, settle_buffer: SettleBuffer) -> (Vec<Receipt>, Result<(), Error>) {
        let outcome =
            self.with_retries("settle", || settle_buffer.send(&self.client, &self.group)).await;
        (settle_buffer.into_receipts(), outcome)
    }

    /// Extends leases. A request times out after one lease, when its reply could no longer help and
    /// the next extension has already started.
    pub async fn extend(&self, asked: Vec<Receipt>, lease: Span) -> Option<Extended> {
        let until = Instant::now() + lease.duration();
        let mut stale = Vec::new();
        for chunk in asked.chunks(limits::BATCH) {
            let extend = self.client.extend(&self.group, chunk.to_vec(), Some(lease));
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

    async fn with_retries<T, Call>(&self, action: &str, call: impl Fn() -> Call) -> Result<T, Error>
    where
        Call: Future<Output = Result<T, Error>>,
    {
        loop {
            match call().await {
                Err(error) if !is_fatal(&error) && !self.stopping.is_cancelled() => {
                    tracing::warn!(group = %self.group, %error, "cannot {action}; trying again");
                    sleep(RETRY_DELAY).await;
                }
                outcome => return outcome,
            }
        }
    }
}

/// Whether a retry cannot fix the error, as with a revoked token or a deleted group.
fn is_fatal(error: &Error) -> bool {
    match error {
        Error::Invalid(_) => true,
        Error::Refused(problem) => problem.status < 500 && !problem.is_transient(),
        _ => false,
    }
}
