//! The use of one connection, in or outside a transaction.

use std::{ops::Range, sync::Arc, time::Instant};

use rowmq_driver::{CommitTimes, Kind, Pool, Reply, Request, SessionConnection, Variables};

use super::{Dialect, LockWait, Row, Sql, Value, values};
use crate::{Error, Result};

/// A pipelined session sends its queue once that has this many bytes of values, or this many
/// statements.
const MAX_QUEUED_BYTES: usize = 8 << 20;
const MAX_QUEUED_STATEMENTS: usize = 512;

/// What a session has asked of the database.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub statements: u64,
    /// The rows that were read or written.
    pub rows: u64,
    /// How often the session has waited for the database.
    pub round_trips: u64,
}

/// A connection, with a method for each operation on the tables.
///
/// A [pipelined](crate::Store::begin_pipelined) session queues its statements until a result is
/// needed or it commits, and then sends them together. So the error of a write may come from a
/// later call.
///
/// Dropping a session inside a transaction or a statement closes the connection, and the database
/// rolls back. [`Session::finish`] ends a transaction and keeps the connection for reuse.
pub struct Session {
    connection: SessionConnection,
    queue: Vec<Request>,
    queued_bytes: usize,
    /// The replies to the statements that came before `queue`, in their order.
    received: Vec<Received>,
    /// How many queries have not been fetched. Outside a pipeline, replies are kept only for them.
    pending: usize,
    is_pipelined: bool,
    lock_wait: LockWait,
    has_begun: bool,
    has_written: bool,
    has_unchecked_guards: bool,
    cost: Cost,
    opened_at: Instant,
}

struct Received {
    reply: Reply,
    round_trip: Range<Instant>,
}

/// A query that has been queued. [`Session::fetch`] gives its rows.
#[must_use]
pub struct Pending<T> {
    /// The positions of the query's statements among those of the session.
    statements: Range<usize>,
    read: fn(&mut Row) -> Result<T>,
}

impl Session {
    pub(crate) async fn open(pool: &Arc<Pool>) -> Result<Self> {
        Ok(Self {
            connection: SessionConnection::open(pool).await?,
            queue: Vec::new(),
            queued_bytes: 0,
            received: Vec::new(),
            pending: 0,
            is_pipelined: false,
            lock_wait: LockWait::Wait,
            has_begun: false,
            has_written: false,
            has_unchecked_guards: false,
            cost: Cost::default(),
            opened_at: Instant::now(),
        })
    }

    pub(crate) async fn begin(&mut self) -> Result<()> {
        self.queue_begin();
        self.flush().await
    }

    pub(crate) fn begin_pipelined(&mut self, lock_wait: LockWait) {
        (self.is_pipelined, self.lock_wait) = (true, lock_wait);
        self.queue_begin();
    }

    fn queue_begin(&mut self) {
        self.has_begun = true;
        self.queue.extend_from_slice(&self.connection.pool.server.begin);
    }

    /// Rolls a pipelined transaction back and begins another, as a part of the next round trip.
    /// Queries that are pending must not be fetched afterwards.
    pub fn restart(&mut self) {
        self.queue_rollback();
        self.queue_begin();
    }

    fn queue_rollback(&mut self) {
        self.queue.clear();
        self.received.clear();
        (self.queued_bytes, self.has_written, self.has_unchecked_guards) = (0, false, false);
        if self.connection.in_transaction() {
            self.queue.push(Request::new(Kind::Rollback, "ROLLBACK", Vec::new()));
        }
    }

    /// Commits if `result` is `Ok`, and rolls back if not.
    pub async fn finish<T, E: From<Error>>(mut self, result: Result<T, E>) -> Result<T, E> {
        self.end(result.is_ok()).await?;
        result
    }

    pub(crate) async fn end(&mut self, commit: bool) -> Result<()> {
        let result = if commit { self.commit().await } else { Ok(()) };
        self.roll_back().await;
        result
    }

    /// Ends the transaction, if there is one. If that fails, the connection is closed, which has the
    /// same effect.
    pub async fn roll_back(&mut self) {
        self.queue_rollback();
        let _ = self.flush().await;
        self.has_begun = false;
    }

    /// Sends what is queued, and commits. After an error, call [`Self::roll_back`] or
    /// [`Self::restart`].
    pub async fn commit(&mut self) -> Result<()> {
        // Roll back a transaction that has only taken locks, because a commit would still wait for
        // the disk.
        if !self.has_written {
            let must_succeed = self.has_unchecked_guards;
            self.queue.push(Request::new(Kind::Rollback, "ROLLBACK", Vec::new()));
            return self
                .flush()
                .await
                .or_else(|error| if must_succeed { Err(error) } else { Ok(()) });
        }
        self.queue.push(Request::new(Kind::Commit, "COMMIT", Vec::new()));
        let sent_at = Instant::now();
        let result = self.flush().await;
        if let Some(observer) = self.connection.pool.on_commit.get()
            && !matches!(result, Err(Error::Stale))
        {
            observer(CommitTimes {
                transaction: self.opened_at.elapsed(),
                commit: sent_at.elapsed(),
            });
        }
        result.inspect(|()| self.connection.record_commit())
    }

    pub fn cost(&self) -> Cost {
        Cost { round_trips: self.connection.round_trips, ..self.cost }
    }

    /// Whether other brokers can use the database at the same time.
    pub fn is_shared(&self) -> bool {
        self.dialect() != Dialect::Sqlite
    }

    /// Whether the transaction may be sent as a whole, with guards instead of reads. That needs a
    /// connection that seems open, because a commit that gets no reply is never repeated.
    pub fn can_use_guards(&mut self) -> bool {
        self.connection.pool.server.supports_guards && self.connection.seems_open()
    }

    /// Whether guards are queued that the database has not confirmed.
    pub fn has_unchecked_guards(&self) -> bool {
        self.has_unchecked_guards
    }

    pub(crate) fn has_written(&self) -> bool {
        self.has_written
    }

    pub(crate) fn dialect(&self) -> Dialect {
        self.connection.pool.server.dialect
    }

    pub(crate) fn is_tidb(&self) -> bool {
        self.connection.pool.server.is_tidb
    }

    pub(crate) fn statement_bytes(&self) -> usize {
        self.connection.pool.server.statement_bytes
    }

    pub(crate) async fn run_script(&mut self, text: &str) -> Result<()> {
        self.queue.push(Request::script(text.to_owned()));
        self.flush().await
    }

    /// Reads the server's durability settings again.
    pub(crate) async fn check_settings(&mut self) -> Result<()> {
        if let Some(query) = Variables::query(self.dialect()) {
            let pairs = self.query(Sql::new(query, Vec::new()), Variables::read_pair).await?;
            self.connection.pool.status.record_settings(&pairs.into_iter().collect());
        }
        Ok(())
    }

    /// Runs a statement that changes rows, and returns how many rows it changed.
    pub(crate) async fn execute(&mut self, sql: Sql) -> Result<u64> {
        // The statement has no condition that would stop it after a failed guard.
        if self.has_unchecked_guards && sql.statement_count() > 0 {
            self.flush().await?;
        }
        let statements = self.enqueue(Kind::Execute, sql);
        let received = self.wait_for(statements).await?;
        let rows_affected = received.iter().map(|it| it.reply.rows_affected).sum();
        self.cost.rows += rows_affected;
        Ok(rows_affected)
    }

    /// Runs or queues a statement that is known to change `rows` rows. MySQL would count each
    /// overwritten row twice. The statement must have the [`Self::write_condition`].
    pub(crate) async fn write(&mut self, sql: Sql, rows: usize) -> Result<()> {
        self.cost.rows += rows as u64;
        self.enqueue(Kind::Execute, sql);
        let is_full =
            self.queued_bytes >= MAX_QUEUED_BYTES || self.queue.len() >= MAX_QUEUED_STATEMENTS;
        if self.is_pipelined && !is_full { Ok(()) } else { self.flush().await }
    }

    /// The condition that keeps a write from running after a failed guard, if it needs one.
    pub(crate) fn write_condition(&self) -> Option<&'static str> {
        self.dialect().guards_passed().filter(|_| self.has_unchecked_guards)
    }

    pub(crate) async fn query<T>(
        &mut self,
        sql: Sql,
        read: impl Fn(&mut Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let statements = self.enqueue(Kind::Query, sql);
        self.read_rows(statements, read).await
    }

    pub(crate) async fn query_first<T>(
        &mut self,
        sql: Sql,
        read: impl Fn(&mut Row) -> Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.query(sql, read).await?.into_iter().next())
    }

    /// Queues a query, which is sent with the next statement whose result is needed.
    pub(crate) fn queue<T>(&mut self, sql: Sql, read: fn(&mut Row) -> Result<T>) -> Pending<T> {
        let statements = self.enqueue(Kind::Query, sql);
        self.pending += 1;
        Pending { statements, read }
    }

    /// Queues a query whose one row starts with a [guard](Dialect::guard). If the guard fails, no
    /// later write has an effect, and the session gives [`Error::Stale`]. `read` gets the columns
    /// after the guard.
    pub(crate) fn queue_guard<T>(
        &mut self,
        sql: Sql,
        read: fn(&mut Row) -> Result<T>,
    ) -> Pending<T> {
        self.has_unchecked_guards |= sql.statement_count() > 0;
        Pending { statements: self.enqueue(Kind::Guard, sql), read }
    }

    /// Queues a guard that gives no further columns.
    pub(crate) fn expect(&mut self, guard: Sql) {
        let _ = self.queue_guard(guard, |_| Ok(()));
    }

    /// A guard that exactly `count` rows match. `clauses` follow `FROM`.
    pub(crate) fn count_guard(&self, count: usize, clauses: &str, values: Vec<Value>) -> Sql {
        let text = format!("SELECT {} FROM {clauses}", self.dialect().guard("COUNT(*) = ?"));
        Sql::new(text, [values![count as i64], values].concat())
    }

    /// The rows of a queued query. Sends the queue if the query is still in it.
    pub async fn fetch<T>(&mut self, pending: Pending<T>) -> Result<Vec<T>> {
        self.pending = self.pending.saturating_sub(1);
        self.read_rows(pending.statements, pending.read).await
    }

    /// The row of a query that has exactly one, and the time between sending it and its reply.
    pub(crate) async fn fetch_timed<T>(
        &mut self,
        pending: Pending<T>,
    ) -> Result<Option<(T, Range<Instant>)>> {
        let position = pending.statements.start;
        let row = self.fetch(pending).await?.into_iter().next();
        Ok(row.zip(self.received.get(position).map(|it| it.round_trip.clone())))
    }

    async fn read_rows<T>(
        &mut self,
        statements: Range<usize>,
        read: impl Fn(&mut Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let received = self.wait_for(statements).await?;
        let rows = received.iter_mut().flat_map(|it| std::mem::take(&mut it.reply.rows));
        let all = rows.map(|mut row| read(&mut row)).collect::<Result<Vec<_>>>()?;
        self.cost.rows += all.len() as u64;
        Ok(all)
    }

    /// Adds the statements of `sql` to the queue, and returns their positions.
    fn enqueue(&mut self, kind: Kind, sql: Sql) -> Range<usize> {
        let statements = sql.render(self.dialect(), self.lock_wait);
        if !self.is_pipelined && self.pending == 0 {
            self.received.clear();
        }
        if !self.has_begun && !statements.is_empty() {
            self.queue.extend(self.connection.pool.server.read_settings.clone());
        }
        self.has_written |= kind == Kind::Execute && !statements.is_empty();
        let first = self.received.len() + self.queue.len();
        for (text, values) in statements {
            let request = Request::new(kind, text, values);
            self.queued_bytes += request.value_bytes();
            self.queue.push(request);
        }
        first..self.received.len() + self.queue.len()
    }

    async fn wait_for(&mut self, statements: Range<usize>) -> Result<&mut [Received]> {
        if statements.is_empty() {
            return Ok(&mut []);
        }
        if statements.end > self.received.len() {
            self.flush().await?;
        }
        self.received.get_mut(statements).ok_or_else(Error::connection_lost)
    }

    /// Sends the queue, in as few round trips as the driver allows.
    async fn flush(&mut self) -> Result<()> {
        let queue = std::mem::take(&mut self.queue);
        self.queued_bytes = 0;
        let mut rest = queue.as_slice();
        while !rest.is_empty() {
            // Outside a pipeline, MySQL gets prepared statements, which it need not parse again.
            let is_alone = !self.is_pipelined && self.dialect() == Dialect::MySql;
            let sent_at = Instant::now();
            let replies =
                self.connection.send_some(if is_alone { &rest[..1] } else { rest }).await?;
            let round_trip = sent_at..Instant::now();
            let (sent, unsent) = rest.split_at(replies.len());
            for (request, mut reply) in sent.iter().zip(replies) {
                self.cost.statements += u64::from(request.kind != Kind::Settings);
                if request.kind == Kind::Guard {
                    self.check_guard(&mut reply)?;
                }
                self.received.push(Received { reply, round_trip: round_trip.clone() });
            }
            rest = unsent;
        }
        self.has_unchecked_guards = false;
        Ok(())
    }

    fn check_guard(&self, reply: &mut Reply) -> Result<()> {
        match reply.rows.first_mut().map(Row::int::<i64>) {
            Some(Ok(0)) => Ok(()),
            Some(Ok(_)) if self.dialect().guards_passed().is_some() => Err(Error::Stale),
            // Nothing is known to have stopped the writes that were sent with the guard.
            _ => Err(Error::OutcomeUnknown("a guard has had an unexpected reply".to_owned())),
        }
    }
}
