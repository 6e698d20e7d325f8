//! The use of one connection, in or outside a transaction.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::sync::OwnedSemaphorePermit;

use super::{
    Dialect, Pool, Row, Sql,
    connection::{Connection, Reply, Request},
};
use crate::{Error, Result};

/// A network that drops packets gives no error, so silence must become one.
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(15);

/// A connection, with a method for each operation on the tables.
///
/// Dropping it inside a transaction or a statement closes the connection, and the database rolls
/// back. [`Session::finish`] ends a transaction and keeps the connection.
pub struct Session {
    pool: Arc<Pool>,
    /// Absent before the first statement, during each one, and once the connection has broken.
    connection: Option<Connection>,
    used: bool,
    in_transaction: bool,
    wrote: bool,
    opened_at: Instant,
    _permit: OwnedSemaphorePermit,
}

impl Session {
    pub(crate) async fn open(pool: &Arc<Pool>) -> Result<Self> {
        let (_permit, pool) = (pool.admit().await?, pool.clone());
        Ok(Self {
            pool,
            connection: None,
            used: false,
            in_transaction: false,
            wrote: false,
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
            Ok(()) => self.in_transaction = false,
            Err(_) if !commit => {}
            Err(error @ Error::Contended(_)) => return Err(error),
            Err(error) => return Err(Error::OutcomeUnknown(error.to_string())),
        }
        Ok(())
    }

    pub(crate) fn dialect(&self) -> Dialect {
        self.pool.server.dialect
    }

    pub(crate) fn statement_bytes(&self) -> usize {
        self.pool.server.statement_bytes
    }

    pub(crate) async fn script(&mut self, text: &str) -> Result<()> {
        self.send(Request::Script(text)).await.map(drop)
    }

    /// Returns how many rows were changed.
    pub(crate) async fn change(&mut self, sql: Sql) -> Result<u64> {
        let mut changed = 0;
        for (text, values) in sql.render(self.dialect()) {
            self.wrote = true;
            changed += self.send(Request::Change(&text, &values)).await?.changed;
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
            for mut row in self.send(Request::Query(&text, &values)).await?.rows {
                all.push(read(&mut row)?);
            }
        }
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
        if !std::mem::replace(&mut self.used, true) {
            // The server may have restarted since an idle connection was last used. The first
            // statement is a read or a BEGIN, so it is safe to repeat on a new one.
            self.connection = self.pool.reuse();
            if self.connection.is_some() {
                match self.send_once(request).await {
                    Err(Error::Unavailable(_)) => {}
                    answer => return answer,
                }
            }
            self.connection = Some(Box::pin(self.pool.connect()).await?);
        }
        self.send_once(request).await
    }

    async fn send_once(&mut self, request: Request<'_>) -> Result<Reply> {
        let lost = || Error::Unavailable("the connection was lost".to_owned());
        let mut connection = self.connection.take().ok_or_else(lost)?;
        let sent = Instant::now();
        let answer = tokio::time::timeout(STATEMENT_TIMEOUT, connection.send(request)).await;
        self.pool.note_statement(sent.elapsed());
        let silence =
            |_| Err(Error::Unavailable(format!("no answer within {STATEMENT_TIMEOUT:?}")));
        let answer = answer.unwrap_or_else(silence);
        match answer {
            Err(Error::Unavailable(_)) => self.pool.note_loss(),
            _ => self.connection = Some(connection),
        }
        answer
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take().filter(|_| !self.in_transaction) {
            self.pool.give_back(connection);
        }
    }
}
