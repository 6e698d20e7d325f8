//! The three drivers behind one type.

use crate::{
    Error, Result, Row, Value,
    mysql::MySql,
    postgres::Postgres,
    request::{Kind, Reply, Request, SendError},
    sqlite::Sqlite,
};

/// How many prepared statements each connection keeps.
pub(crate) const PREPARED_STATEMENTS: usize = 200;
/// The most bytes that are sent to PostgreSQL after a query, before its rows are read. With more,
/// both sides could wait for the other to read.
const BYTES_AFTER_QUERY: usize = 32 << 10;
/// The most statements in one round trip to PostgreSQL, whose small replies fill a buffer too.
const MAX_PIPELINED: usize = 100;

pub enum Connection {
    Sqlite(Sqlite),
    Postgres(Postgres),
    MySql(MySql),
}

impl Connection {
    /// How many of the first `requests` can share a round trip. It is at least one.
    pub fn count_sharing(
        &self,
        requests: &[Request],
        statement_bytes: usize,
        is_tidb: bool,
    ) -> usize {
        let sharing = match self {
            Self::Sqlite(_) => requests.len(),
            Self::Postgres(_) => count_safe_to_write(requests).min(MAX_PIPELINED),
            Self::MySql(connection) => connection.count_sharing(requests, statement_bytes, is_tidb),
        };
        let script = requests.iter().position(|request| request.kind == Kind::Script);
        sharing.min(script.unwrap_or(usize::MAX)).max(1)
    }

    /// How many round trips [`Self::send`] takes for `requests`.
    pub fn round_trips(&self, requests: &[Request]) -> u64 {
        1 + u64::from(matches!(self, Self::MySql(it) if it.needs_variables(requests)))
    }

    /// Runs `requests` together, and returns a reply for each.
    pub async fn send(&mut self, requests: &[Request]) -> Result<Vec<Reply>, SendError> {
        match self {
            Self::Sqlite(connection) => connection.send(requests).await,
            Self::Postgres(connection) => connection.send(requests).await,
            Self::MySql(connection) => connection.send(requests).await,
        }
    }

    pub async fn run_script(&mut self, text: &str) -> Result<()> {
        self.send(&[Request::script(text.to_owned())]).await?;
        Ok(())
    }

    /// The rows of a query that is not kept prepared.
    pub async fn query(&mut self, text: &str, values: Vec<Value>) -> Result<Vec<Row>> {
        let request = Request::new(Kind::UnpreparedQuery, text.to_owned(), values);
        Ok(self.send(&[request]).await?.into_iter().flat_map(|reply| reply.rows).collect())
    }

    /// The first row of a query that must have one.
    pub async fn query_one(&mut self, text: &str, values: Vec<Value>) -> Result<Row> {
        self.query(text, values).await?.into_iter().next().ok_or(Error::Damaged("server setting"))
    }

    /// Whether a transaction is known to have ended. Only PostgreSQL says so.
    pub fn is_outside_transaction(&self) -> bool {
        matches!(self, Self::Postgres(connection) if !connection.in_transaction())
    }

    /// Whether the server is known to have closed the connection. `None` if the driver cannot tell.
    pub fn is_closed(&mut self) -> Option<bool> {
        match self {
            Self::Sqlite(_) => Some(false),
            Self::Postgres(connection) => Some(connection.has_unread_input()),
            Self::MySql(_) => None,
        }
    }

    /// Closes the connection cleanly. Errors are ignored, because the connection is gone either
    /// way.
    pub async fn close(self) {
        match self {
            Self::Sqlite(connection) => connection.close().await,
            Self::Postgres(connection) => connection.close().await,
            Self::MySql(connection) => connection.close().await,
        }
    }
}

fn count_safe_to_write(requests: &[Request]) -> usize {
    let Some(query) = requests.iter().position(|request| request.kind == Kind::Query) else {
        return requests.len();
    };
    let mut bytes = 0;
    let following = requests[query + 1..].iter().take_while(|request| {
        bytes += request.text.len() + request.value_bytes();
        bytes <= BYTES_AFTER_QUERY
    });
    query + 1 + following.count()
}
