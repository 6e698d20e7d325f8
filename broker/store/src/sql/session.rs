//! The use of one connection, in or outside a transaction.

use std::{
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{sync::OwnedSemaphorePermit, time::timeout};

use super::{
    CommitTimes, Dialect, Pool, Row, Sql,
    address::CONNECT_TIMEOUT,
    connection::{Kind, Reply, Request},
    pool::PooledConnection,
    variables::Variables,
};
use crate::{Error, Result};

/// A network that drops packets gives no error, so a statement without a reply fails after this
/// time.
pub(crate) const STATEMENT_TIMEOUT: Duration = Duration::from_secs(15);
/// After this long without a reply, the server is asked whether it still has the session.
const PROBE_AFTER: Duration = Duration::from_millis(1500);

/// What a session has asked of the database.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub statements: u64,
    /// The rows that were read or written.
    pub rows: u64,
}

/// A connection, with a method for each operation on the tables.
///
/// Dropping a session inside a transaction or a statement closes the connection, and the database
/// rolls back. [`Session::finish`] ends a transaction and keeps the connection for reuse.
pub struct Session {
    pool: Arc<Pool>,
    /// `None` before the first statement and after the connection has broken. A running statement
    /// takes the connection out, so that a cancelled statement closes it.
    pooled: Option<PooledConnection>,
    in_transaction: bool,
    has_written: bool,
    cost: Cost,
    opened_at: Instant,
    _permit: OwnedSemaphorePermit,
}

impl Session {
    pub(crate) async fn open(pool: &Arc<Pool>) -> Result<Self> {
        let (_permit, pool) = (pool.acquire_permit().await?, pool.clone());
        Ok(Self {
            pool,
            pooled: None,
            in_transaction: false,
            has_written: false,
            cost: Cost::default(),
            opened_at: Instant::now(),
            _permit,
        })
    }

    pub(crate) async fn begin(&mut self) -> Result<()> {
        let pool = self.pool.clone();
        self.in_transaction = true;
        self.run_script(&pool.server.begin).await
    }

    /// Commits if `result` is `Ok`, and rolls back if not.
    pub async fn finish<T, E: From<Error>>(mut self, result: Result<T, E>) -> Result<T, E> {
        self.end(result.is_ok()).await?;
        result
    }

    pub(crate) async fn end(&mut self, commit: bool) -> Result<()> {
        // Roll back a transaction that has only taken locks, because a commit would still wait for
        // the disk.
        let commit = commit && std::mem::take(&mut self.has_written);
        let sent_at = Instant::now();
        let reply = self.run_script(if commit { "COMMIT" } else { "ROLLBACK" }).await;
        if let Some(observer) = self.pool.on_commit.get().filter(|_| commit) {
            observer(CommitTimes {
                transaction: self.opened_at.elapsed(),
                commit: sent_at.elapsed(),
            });
        }
        match reply {
            Ok(()) => {
                self.in_transaction = false;
                if let Some(pooled) = self.pooled.as_ref().filter(|_| commit) {
                    self.pool.status.record_commit(pooled.epoch);
                }
            }
            Err(_) if !commit => {}
            Err(error @ Error::Contended(_)) => return Err(error),
            Err(error) => return Err(Error::OutcomeUnknown(error.to_string())),
        }
        Ok(())
    }

    pub fn cost(&self) -> Cost {
        self.cost
    }

    /// Whether other brokers can use the database at the same time.
    pub fn is_shared(&self) -> bool {
        self.dialect() != Dialect::Sqlite
    }

    pub(crate) fn has_written(&self) -> bool {
        self.has_written
    }

    pub(crate) fn dialect(&self) -> Dialect {
        self.pool.server.dialect
    }

    pub(crate) fn statement_bytes(&self) -> usize {
        self.pool.server.statement_bytes
    }

    pub(crate) async fn run_script(&mut self, text: &str) -> Result<()> {
        self.send(Request::script(text)).await.map(drop)
    }

    /// Reads the server's durability settings again.
    pub(crate) async fn check_settings(&mut self) -> Result<()> {
        if let Some(query) = Variables::query(self.dialect()) {
            let rows = self.send(Request::query(query, &[])).await?.rows;
            self.pool.status.record_settings(&Variables::read(rows)?);
        }
        Ok(())
    }

    /// Runs a statement that changes rows, and returns how many rows it changed.
    pub(crate) async fn execute(&mut self, sql: Sql) -> Result<u64> {
        let rows_affected = self.send_changes(sql).await?;
        self.cost.rows += rows_affected;
        Ok(rows_affected)
    }

    /// Like [`Self::execute`], for a statement that is known to write `rows` rows. MySQL would
    /// count each overwritten row twice.
    pub(crate) async fn execute_counted(&mut self, sql: Sql, rows: usize) -> Result<()> {
        self.cost.rows += rows as u64;
        self.send_changes(sql).await.map(drop)
    }

    async fn send_changes(&mut self, sql: Sql) -> Result<u64> {
        let mut rows_affected = 0;
        for (text, values) in sql.render(self.dialect()) {
            self.has_written = true;
            let request = Request { kind: Kind::Execute, text: &text, values: &values };
            rows_affected += self.send(request).await?.rows_affected;
        }
        Ok(rows_affected)
    }

    pub(crate) async fn query<T>(
        &mut self,
        sql: Sql,
        read: impl Fn(&mut Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut all = Vec::new();
        for (text, values) in sql.render(self.dialect()) {
            for mut row in self.send(Request::query(&text, &values)).await?.rows {
                all.push(read(&mut row)?);
            }
        }
        self.cost.rows += all.len() as u64;
        Ok(all)
    }

    pub(crate) async fn query_first<T>(
        &mut self,
        sql: Sql,
        read: impl Fn(&mut Row) -> Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.query(sql, read).await?.into_iter().next())
    }

    async fn send(&mut self, request: Request<'_>) -> Result<Reply> {
        self.cost.statements += 1;
        if self.cost.statements == 1 {
            // The server may have restarted since an idle connection was last used. The first
            // statement is a read, a `BEGIN` or a hint, so it is safe to repeat on a new
            // connection.
            self.pooled = self.pool.take_idle();
            if self.pooled.is_some() {
                match self.send_once(request).await {
                    Err(Error::Unavailable(_)) => {}
                    reply => return reply,
                }
            }
            let connecting = timeout(CONNECT_TIMEOUT, Box::pin(self.pool.connect()));
            self.pooled = Some(connecting.await.map_err(|_| Error::timed_out(CONNECT_TIMEOUT))??);
        }
        self.send_once(request).await
    }

    async fn send_once(&mut self, request: Request<'_>) -> Result<Reply> {
        let mut pooled = self.pooled.take().ok_or_else(Error::connection_lost)?;
        let sent = Instant::now();
        let reply = self.send_with_timeout(&mut pooled, request).await;
        self.pool.record_statement(sent.elapsed());
        match reply {
            Err(Error::Unavailable(_)) => self.pool.status.start_epoch(),
            _ => self.pooled = Some(pooled),
        }
        reply
    }

    fn send_with_timeout(
        &self,
        pooled: &mut PooledConnection,
        request: Request<'_>,
    ) -> impl Future<Output = Result<Reply>> {
        let (pool, PooledConnection { connection, session_id, .. }) = (&*self.pool, pooled);
        let needs_transaction = pool.server.is_pooled && !self.in_transaction;
        async move {
            let mut reply = pin!(async {
                match needs_transaction {
                    true => {
                        Box::pin(connection.send_in_transaction(&pool.server.begin, request)).await
                    }
                    false => connection.send(request).await,
                }
            });
            if let Ok(reply) = timeout(PROBE_AFTER, &mut reply).await {
                return reply;
            }
            tokio::select! {
                biased;
                reply = timeout(STATEMENT_TIMEOUT - PROBE_AFTER, reply) => {
                    reply.unwrap_or_else(|_| Err(Error::timed_out(STATEMENT_TIMEOUT)))
                }
                () = Box::pin(pool.wait_until_gone(*session_id)) => Err(Error::connection_lost()),
            }
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Some(pooled) = self.pooled.take().filter(|_| !self.in_transaction) {
            self.pool.put_idle(pooled);
        }
    }
}
