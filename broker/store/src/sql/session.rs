//! The use of one connection, in or outside a transaction.

use std::{
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{sync::OwnedSemaphorePermit, time::timeout};

use super::{
    Dialect, Pool, Row, Sql,
    address::CONNECT_TIMEOUT,
    connection::{Kind, Reply, Request},
    pool::Link,
    variables::Variables,
};
use crate::{Error, Result};

/// A network that drops packets gives no error, so silence must become one.
pub(crate) const STATEMENT_TIMEOUT: Duration = Duration::from_secs(15);
/// After this much silence the server is asked whether it still knows the connection.
const SUSPICION: Duration = Duration::from_millis(1500);

/// What a session has asked of the database.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub statements: u64,
    /// Read or written.
    pub rows: u64,
}

/// A connection, with a method for each operation on the tables.
///
/// Dropping it inside a transaction or a statement closes the connection, and the database rolls
/// back. [`Session::finish`] ends a transaction and keeps the connection.
pub struct Session {
    pool: Arc<Pool>,
    /// Absent before the first statement, during each one, and once the connection has broken.
    link: Option<Link>,
    in_transaction: bool,
    wrote: bool,
    cost: Cost,
    opened_at: Instant,
    _permit: OwnedSemaphorePermit,
}

impl Session {
    pub(crate) async fn open(pool: &Arc<Pool>) -> Result<Self> {
        let (_permit, pool) = (pool.admit().await?, pool.clone());
        Ok(Self {
            pool,
            link: None,
            in_transaction: false,
            wrote: false,
            cost: Cost::default(),
            opened_at: Instant::now(),
            _permit,
        })
    }

    pub(crate) async fn begin(&mut self) -> Result<()> {
        let pool = self.pool.clone();
        self.in_transaction = true;
        self.script(&pool.server.begin).await
    }

    /// Commits if `result` is good, and rolls back if not.
    pub async fn finish<T, E: From<Error>>(mut self, result: Result<T, E>) -> Result<T, E> {
        self.end(result.is_ok()).await?;
        result
    }

    pub(crate) async fn end(&mut self, commit: bool) -> Result<()> {
        // A commit waits for the disk even if the transaction has only taken locks.
        let commit = commit && std::mem::take(&mut self.wrote);
        let sent_at = Instant::now();
        let answer = self.script(if commit { "COMMIT" } else { "ROLLBACK" }).await;
        if let Some(observer) = self.pool.on_commit.get().filter(|_| commit) {
            observer(self.opened_at.elapsed(), sent_at.elapsed());
        }
        match answer {
            Ok(()) => {
                self.in_transaction = false;
                if let Some(link) = self.link.as_ref().filter(|_| commit) {
                    self.pool.status.note_commit(link.epoch);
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

    pub(crate) fn has_written(&self) -> bool {
        self.wrote
    }

    pub(crate) fn dialect(&self) -> Dialect {
        self.pool.server.dialect
    }

    pub(crate) fn statement_bytes(&self) -> usize {
        self.pool.server.statement_bytes
    }

    pub(crate) async fn script(&mut self, text: &str) -> Result<()> {
        self.send(Request::script(text)).await.map(drop)
    }

    /// Reads the server's durability settings again.
    pub(crate) async fn check_settings(&mut self) -> Result<()> {
        if let Some(query) = Variables::query(self.dialect()) {
            let rows = self.send(Request::query(query, &[])).await?.rows;
            self.pool.status.note_settings(&Variables::read(rows)?);
        }
        Ok(())
    }

    /// Returns how many rows were changed.
    pub(crate) async fn change(&mut self, sql: Sql) -> Result<u64> {
        let changed = self.execute(sql).await?;
        self.cost.rows += changed;
        Ok(changed)
    }

    /// For a statement whose number of rows is known. MySQL would count an overwritten one twice.
    pub(crate) async fn write(&mut self, sql: Sql, rows: usize) -> Result<()> {
        self.cost.rows += rows as u64;
        self.execute(sql).await.map(drop)
    }

    async fn execute(&mut self, sql: Sql) -> Result<u64> {
        let mut changed = 0;
        for (text, values) in sql.render(self.dialect()) {
            self.wrote = true;
            let request = Request { kind: Kind::Change, text: &text, values: &values };
            changed += self.send(request).await?.changed;
        }
        Ok(changed)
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

    pub(crate) async fn first<T>(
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
            // statement is a read, a BEGIN or a hint, so it is safe to repeat on a new one.
            self.link = self.pool.reuse();
            if self.link.is_some() {
                match self.send_once(request).await {
                    Err(Error::Unavailable(_)) => {}
                    answer => return answer,
                }
            }
            let connecting = timeout(CONNECT_TIMEOUT, Box::pin(self.pool.connect()));
            self.link = Some(connecting.await.map_err(|_| Error::silence(CONNECT_TIMEOUT))??);
        }
        self.send_once(request).await
    }

    async fn send_once(&mut self, request: Request<'_>) -> Result<Reply> {
        let mut link = self.link.take().ok_or_else(Error::lost)?;
        let sent = Instant::now();
        let answer = self.exchange(&mut link, request).await;
        self.pool.note_statement(sent.elapsed());
        match answer {
            Err(Error::Unavailable(_)) => self.pool.status.start_epoch(),
            _ => self.link = Some(link),
        }
        answer
    }

    fn exchange(
        &self,
        link: &mut Link,
        request: Request<'_>,
    ) -> impl Future<Output = Result<Reply>> {
        let (pool, Link { connection, mark, .. }) = (&*self.pool, link);
        let is_enclosed = pool.server.is_pooled && !self.in_transaction;
        async move {
            let mut answer = pin!(async {
                match is_enclosed {
                    true => Box::pin(connection.send_enclosed(&pool.server.begin, request)).await,
                    false => connection.send(request).await,
                }
            });
            if let Ok(answer) = timeout(SUSPICION, &mut answer).await {
                return answer;
            }
            tokio::select! {
                biased;
                answer = timeout(STATEMENT_TIMEOUT - SUSPICION, answer) => {
                    answer.unwrap_or_else(|_| Err(Error::silence(STATEMENT_TIMEOUT)))
                }
                () = Box::pin(pool.forgotten(*mark)) => Err(Error::lost()),
            }
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Some(link) = self.link.take().filter(|_| !self.in_transaction) {
            self.pool.give_back(link);
        }
    }
}
