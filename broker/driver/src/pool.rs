//! A bounded set of connections.
//!
//! sqlx's own pool is not used. It pings each connection that is returned, and round trips are the
//! main cost of a commit.

use std::{
    sync::{
        Arc, Mutex, MutexGuard, OnceLock, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{sleep, timeout},
};

use crate::{
    Address, Error, Result, Server, Status, Value, connection::Connection, variables::Variables,
};

const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(20);
/// The timeout of one session probe, and the pause before the next.
const PROBE_TIME: Duration = Duration::from_secs(1);

pub struct PooledConnection {
    pub connection: Connection,
    /// Identifies the connection to a [`SessionProbe`](crate::server::SessionProbe).
    pub session_id: Option<i64>,
    /// The [`Status::epoch`] in which the connection was opened.
    pub epoch: u64,
    /// When the connection last got a reply.
    pub used_at: Instant,
}

/// How long a transaction that wrote took.
#[derive(Clone, Copy, Debug)]
pub struct CommitTimes {
    /// From getting a connection to the end of the commit.
    pub transaction: Duration,
    /// The last round trip, which has the `COMMIT`.
    pub commit: Duration,
}

/// Running totals of a pool's statements.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub statements: u64,
    /// The time spent waiting for their replies.
    pub waited: Duration,
}

type CommitObserver = Box<dyn Fn(CommitTimes) + Send + Sync>;

pub struct Pool {
    address: Address,
    pub server: Server,
    pub status: Arc<Status>,
    pub on_commit: OnceLock<CommitObserver>,
    permits: Arc<Semaphore>,
    /// The unused connections. The mutex is a blocking one, because it is never
    /// held across an `await`.
    idle: Mutex<Vec<PooledConnection>>,
    /// Held during a session probe, so that a slow server gets one extra connection, and not one
    /// for each waiting statement.
    probe_lock: tokio::sync::Mutex<()>,
    statements: AtomicU64,
    waited_micros: AtomicU64,
}

impl Pool {
    pub fn new(address: Address, server: Server, status: Arc<Status>, size: usize) -> Arc<Self> {
        let (on_commit, idle, probe_lock, statements, waited_micros) = Default::default();
        let permits = Semaphore::new(size).into();
        Arc::new(Self {
            address,
            server,
            status,
            on_commit,
            permits,
            idle,
            probe_lock,
            statements,
            waited_micros,
        })
    }

    /// Waits for the right to hold a connection. Callers are served in the order of their arrival.
    pub async fn acquire_permit(&self) -> Result<OwnedSemaphorePermit> {
        let permit = timeout(ACQUIRE_TIMEOUT, self.permits.clone().acquire_owned()).await;
        let permit = permit.ok().and_then(Result::ok);
        permit.ok_or_else(|| Error::Unavailable("every connection is busy".to_owned()))
    }

    /// Takes the most recently used idle connection. Drops those that are too old or from an
    /// earlier epoch.
    pub fn take_idle(&self) -> Option<PooledConnection> {
        let (mut idle, epoch) = (self.idle(), self.status.epoch());
        idle.retain(|it| it.epoch == epoch && it.used_at.elapsed() < self.server.max_idle);
        idle.pop()
    }

    pub async fn connect(&self) -> Result<PooledConnection> {
        let mut connection = self.address.connect().await?;
        if let Some(init_script) = &self.server.init_script {
            connection.run_script(init_script).await?;
        }
        let mut session_id = None;
        if let Some(session_probe) = self.server.session_probe {
            session_id = match connection.query_one(session_probe.own_id, vec![]).await {
                // Some servers show their list of sessions only to admins.
                Err(Error::Refused(_) | Error::Damaged(_) | Error::TableMissing(_)) => None,
                row => Some(row?.int()?),
            };
        }
        // A connection to a pooler is not tied to one server, so its variables say nothing about
        // later statements.
        let epoch = match Variables::query(self.server.dialect).filter(|_| !self.server.is_pooled) {
            Some(query) => {
                let mut rows = connection.query(query, vec![]).await?;
                let variables = rows.iter_mut().map(Variables::read_pair).collect::<Result<_>>()?;
                self.status.record_settings(&variables);
                self.status.record_server(&variables)
            }
            None => self.status.epoch(),
        };
        Ok(PooledConnection { connection, session_id, epoch, used_at: Instant::now() })
    }

    /// Completes once the server says that it has no session with this id. When a host dies or
    /// another host takes its address, its clients get no error, and only this probe reveals the
    /// loss early.
    pub async fn wait_until_gone(&self, session_id: Option<i64>) {
        let Some((session_probe, session_id)) = self.server.session_probe.zip(session_id) else {
            return std::future::pending().await;
        };
        let count = async || {
            let mut connection = self.address.connect().await?;
            let count = connection
                .query_one(session_probe.count, vec![Value::Int(session_id)])
                .await?
                .int();
            connection.close().await;
            count
        };
        loop {
            let guard = self.probe_lock.lock().await;
            if let Ok(Ok(0_i64)) = timeout(PROBE_TIME, count()).await {
                return;
            }
            drop(guard);
            sleep(PROBE_TIME).await;
        }
    }

    pub fn put_idle(&self, pooled: PooledConnection) {
        self.idle().push(pooled);
    }

    pub fn record_round_trip(&self, statements: usize, waited: Duration) {
        self.statements.fetch_add(statements as u64, Ordering::Relaxed);
        self.waited_micros.fetch_add(waited.as_micros() as u64, Ordering::Relaxed);
    }

    pub fn usage(&self) -> Usage {
        let waited = Duration::from_micros(self.waited_micros.load(Ordering::Relaxed));
        Usage { statements: self.statements.load(Ordering::Relaxed), waited }
    }

    pub async fn close(&self) {
        let idle = std::mem::take(&mut *self.idle());
        for pooled in idle {
            pooled.connection.close().await;
        }
    }

    fn idle(&self) -> MutexGuard<'_, Vec<PooledConnection>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
