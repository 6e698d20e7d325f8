//! A bounded set of connections.
//!
//! sqlx's own pool pings on every return, and round trips are what a commit costs.

use std::{
    sync::{
        Arc, Mutex, MutexGuard, OnceLock, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{
    Address, Server,
    connection::{Connection, Request},
};
use crate::{Error, Result};

const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(20);

/// Is told how long a whole transaction took, and how long its commit.
type CommitObserver = Box<dyn Fn(Duration, Duration) + Send + Sync>;

pub(crate) struct Pool {
    address: Address,
    pub server: Server,
    pub on_commit: OnceLock<CommitObserver>,
    permits: Arc<Semaphore>,
    idle: Mutex<Vec<(Connection, Instant)>>,
    losses: AtomicU64,
    statements: AtomicU64,
    waited_micros: AtomicU64,
}

impl Pool {
    pub fn new(address: Address, server: Server, size: usize) -> Arc<Self> {
        let (on_commit, idle, losses, statements, waited_micros) = Default::default();
        let permits = Semaphore::new(size).into();
        Arc::new(Self {
            address,
            server,
            on_commit,
            permits,
            idle,
            losses,
            statements,
            waited_micros,
        })
    }

    /// Waits for the right to hold a connection. Callers are served in turn.
    pub async fn admit(&self) -> Result<OwnedSemaphorePermit> {
        let permit =
            tokio::time::timeout(ACQUIRE_TIMEOUT, self.permits.clone().acquire_owned()).await;
        let permit = permit.ok().and_then(Result::ok);
        permit.ok_or_else(|| Error::Unavailable("every connection is busy".to_owned()))
    }

    pub fn reuse(&self) -> Option<Connection> {
        let mut idle = self.idle();
        idle.retain(|(_, since)| since.elapsed() < self.server.max_idle);
        idle.pop().map(|(connection, _)| connection)
    }

    pub async fn connect(&self) -> Result<Connection> {
        let mut connection = self.address.connect().await?;
        if let Some(greeting) = &self.server.greeting {
            connection.send(Request::Script(greeting)).await?;
        }
        Ok(connection)
    }

    pub fn give_back(&self, connection: Connection) {
        self.idle().push((connection, Instant::now()));
    }

    /// When one connection breaks, the others usually have too.
    pub fn note_loss(&self) {
        self.losses.fetch_add(1, Ordering::Relaxed);
        self.idle().clear();
    }

    pub fn losses(&self) -> u64 {
        self.losses.load(Ordering::Relaxed)
    }

    pub fn note_statement(&self, waited: Duration) {
        self.statements.fetch_add(1, Ordering::Relaxed);
        self.waited_micros.fetch_add(waited.as_micros() as u64, Ordering::Relaxed);
    }

    pub fn usage(&self) -> (u64, Duration) {
        let waited = Duration::from_micros(self.waited_micros.load(Ordering::Relaxed));
        (self.statements.load(Ordering::Relaxed), waited)
    }

    pub async fn close(&self) {
        let idle = std::mem::take(&mut *self.idle());
        for (connection, _) in idle {
            connection.close().await;
        }
    }

    fn idle(&self) -> MutexGuard<'_, Vec<(Connection, Instant)>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
