//! The connection of one session: taking it from the pool, timeouts, and giving it back.

use std::{
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{sync::OwnedSemaphorePermit, time::timeout};

use crate::{
    Error, Pool, Result,
    address::CONNECT_TIMEOUT,
    pool::PooledConnection,
    request::{Kind, Reply, Request, SendError},
};

/// A network that drops packets gives no error, so a statement without a reply fails after this
/// time.
pub const STATEMENT_TIMEOUT: Duration = Duration::from_secs(15);
/// After this long without a reply, the server is asked whether it still has the session.
const PROBE_AFTER: Duration = Duration::from_millis(1500);
/// A connection whose driver cannot tell whether it is open counts as open for this long after a
/// reply.
const TRUSTED_FOR: Duration = Duration::from_millis(100);

pub struct SessionConnection {
    pub pool: Arc<Pool>,
    /// `None` before the first statement and after the connection has broken. A running statement
    /// takes the connection out, so that a cancelled statement closes it.
    pooled: Option<PooledConnection>,
    has_sent: bool,
    pub round_trips: u64,
    /// The server may have an open transaction on this connection.
    in_transaction: bool,
    _permit: OwnedSemaphorePermit,
}

impl SessionConnection {
    pub async fn open(pool: &Arc<Pool>) -> Result<Self> {
        let (_permit, pool) = (pool.acquire_permit().await?, pool.clone());
        Ok(Self {
            pool,
            pooled: None,
            has_sent: false,
            round_trips: 0,
            in_transaction: false,
            _permit,
        })
    }

    pub fn in_transaction(&self) -> bool {
        self.in_transaction
    }

    /// Whether there is a connection, with no sign that the server has closed it.
    pub fn seems_open(&mut self) -> bool {
        self.take_idle_once();
        self.pooled.as_mut().is_some_and(|pooled| match pooled.connection.is_closed() {
            Some(is_closed) => !is_closed,
            None => pooled.used_at.elapsed() < TRUSTED_FOR,
        })
    }

    fn take_idle_once(&mut self) {
        if !self.has_sent && self.pooled.is_none() {
            self.pooled = self.pool.take_idle();
        }
    }

    /// Sends as many of the first `requests` as fit into one round trip, and returns their replies.
    pub async fn send_some(&mut self, requests: &[Request]) -> Result<Vec<Reply>> {
        self.take_idle_once();
        if !std::mem::replace(&mut self.has_sent, true) {
            if self.pooled.is_some() {
                // The server may have restarted since an idle connection was last used. What has
                // not run, or cannot have committed, is safe to repeat on a new connection.
                match self.send_once(requests).await {
                    Err(SendError { error: Error::Unavailable(_), refused: None | Some(0) }) => {
                        self.in_transaction = false;
                    }
                    replies => return Ok(replies?),
                }
            }
            let connecting = timeout(CONNECT_TIMEOUT, Box::pin(self.pool.connect()));
            self.pooled = Some(connecting.await.map_err(|_| Error::timed_out(CONNECT_TIMEOUT))??);
        }
        Ok(self.send_once(requests).await?)
    }

    async fn send_once(&mut self, requests: &[Request]) -> Result<Vec<Reply>, SendError> {
        let mut pooled =
            self.pooled.take().ok_or_else(|| SendError::lost(Error::connection_lost()))?;
        let server = &self.pool.server;
        let count =
            pooled.connection.count_sharing(requests, server.statement_bytes, server.is_tidb);
        let requests = &requests[..count];
        let position = |kind| requests.iter().rposition(|request| request.kind == kind);
        let (begin, commit) = (position(Kind::Begin), position(Kind::Commit));
        self.in_transaction |= begin.is_some();

        self.round_trips += pooled.connection.round_trips(requests);
        let sent_at = Instant::now();
        let replies = send_with_timeout(&self.pool, &mut pooled, requests).await;
        pooled.used_at = Instant::now();
        let statements = requests.iter().filter(|request| request.kind != Kind::Settings).count();
        self.pool.record_round_trip(statements, pooled.used_at - sent_at);

        let has_ended = replies.is_ok() && commit.max(position(Kind::Rollback)) > begin;
        self.in_transaction &= !has_ended && !pooled.connection.is_outside_transaction();
        match &replies {
            Err(SendError { error: Error::Unavailable(_), .. }) => self.pool.status.start_epoch(),
            _ => self.pooled = Some(pooled),
        }
        replies.map_err(|SendError { error, refused }| {
            let error = match (commit, refused, error) {
                (None, _, error) | (_, Some(_), error @ Error::Contended(_)) => error,
                (Some(commit), Some(refused), error) if refused < commit => error,
                (.., error) => Error::OutcomeUnknown(error.to_string()),
            };
            SendError { error, refused }
        })
    }

    /// Notes that this connection has just committed a write.
    pub fn record_commit(&self) {
        if let Some(pooled) = &self.pooled {
            self.pool.status.record_commit(pooled.epoch);
        }
    }
}

async fn send_with_timeout(
    pool: &Pool,
    PooledConnection { connection, session_id, .. }: &mut PooledConnection,
    requests: &[Request],
) -> Result<Vec<Reply>, SendError> {
    let mut replies = pin!(connection.send(requests));
    if let Ok(replies) = timeout(PROBE_AFTER, &mut replies).await {
        return replies;
    }
    let error = tokio::select! {
        biased;
        replies = timeout(STATEMENT_TIMEOUT - PROBE_AFTER, replies) => match replies {
            Ok(replies) => return replies,
            Err(_) => Error::timed_out(STATEMENT_TIMEOUT),
        },
        () = Box::pin(pool.wait_until_gone(*session_id)) => Error::connection_lost(),
    };
    Err(SendError::lost(error))
}

impl Drop for SessionConnection {
    fn drop(&mut self) {
        if let Some(pooled) = self.pooled.take().filter(|_| !self.in_transaction) {
            self.pool.put_idle(pooled);
        }
    }
}
