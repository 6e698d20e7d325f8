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

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{sleep, timeout},
};

use super::{
    Address, Server, Status, Value,
    connection::{Connection, Request},
    variables::Variables,
};
use crate::{Error, Result};

const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a roll call may take, and the pause after it.
const ROLL_CALL_TIME: Duration = Duration::from_secs(1);

pub(crate) struct Link {
    pub connection: Connection,
    /// See [`Roll`](super::server::Roll).
    pub mark: Option<i64>,
    /// The [`Status::epoch`] in which it was opened.
    pub epoch: u64,
}

/// Is told how long a whole transaction took, and how long its commit.
type CommitObserver = Box<dyn Fn(Duration, Duration) + Send + Sync>;

pub(crate) struct Pool {
    address: Address,
    pub server: Server,
    pub status: Arc<Status>,
    pub on_commit: OnceLock<CommitObserver>,
    permits: Arc<Semaphore>,
    idle: Mutex<Vec<(Link, Instant)>>,
    /// A slow server is asked over one more connection, not over one for each that waits.
    calling: tokio::sync::Mutex<()>,
    statements: AtomicU64,
    waited_micros: AtomicU64,
}

impl Pool {
    pub fn new(address: Address, server: Server, status: Arc<Status>, size: usize) -> Arc<Self> {
        let (on_commit, idle, calling, statements, waited_micros) = Default::default();
        let permits = Semaphore::new(size).into();
        Arc::new(Self {
            address,
            server,
            status,
            on_commit,
            permits,
            idle,
            calling,
            statements,
            waited_micros,
        })
    }

    /// Waits for the right to hold a connection. Callers are served in turn.
    pub async fn admit(&self) -> Result<OwnedSemaphorePermit> {
        let permit = timeout(ACQUIRE_TIMEOUT, self.permits.clone().acquire_owned()).await;
        let permit = permit.ok().and_then(Result::ok);
        permit.ok_or_else(|| Error::Unavailable("every connection is busy".to_owned()))
    }

    pub fn reuse(&self) -> Option<Link> {
        let (mut idle, epoch) = (self.idle(), self.status.epoch());
        idle.retain(|(link, since)| link.epoch == epoch && since.elapsed() < self.server.max_idle);
        idle.pop().map(|(link, _)| link)
    }

    pub async fn connect(&self) -> Result<Link> {
        let mut connection = self.address.connect().await?;
        if let Some(greeting) = &self.server.greeting {
            connection.send(Request::script(greeting)).await?;
        }
        let mut mark = None;
        if let Some(roll) = self.server.roll {
            mark = match connection.row(roll.own_mark, &[]).await {
                // Some servers keep the list to their admins.
                Err(Error::Refused(_) | Error::Damaged(_) | Error::TableMissing(_)) => None,
                row => Some(row?.int()?),
            };
        }
        // A connection to a pooler is tied to no server.
        let epoch = match Variables::query(self.server.dialect).filter(|_| !self.server.is_pooled) {
            Some(query) => {
                let rows = connection.send(Request::query(query, &[])).await?.rows;
                let variables = Variables::read(rows)?;
                self.status.note_settings(&variables);
                self.status.note_server(&variables)
            }
            None => self.status.epoch(),
        };
        Ok(Link { connection, mark, epoch })
    }

    /// Completes once the server says that it has no session with this mark. When a host dies or
    /// another takes its address, nothing else tells its clients.
    pub async fn forgotten(&self, mark: Option<i64>) {
        let Some((roll, mark)) = self.server.roll.zip(mark) else {
            return std::future::pending().await;
        };
        let count = async || {
            let mut connection = self.address.connect().await?;
            let count = connection.row(roll.count, &[Value::Int(mark)]).await?.int();
            connection.close().await;
            count
        };
        loop {
            let turn = self.calling.lock().await;
            if let Ok(Ok(0)) = timeout(ROLL_CALL_TIME, count()).await {
                return;
            }
            drop(turn);
            sleep(ROLL_CALL_TIME).await;
        }
    }

    pub fn give_back(&self, link: Link) {
        self.idle().push((link, Instant::now()));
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
        for (link, _) in idle {
            link.connection.close().await;
        }
    }

    fn idle(&self) -> MutexGuard<'_, Vec<(Link, Instant)>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
