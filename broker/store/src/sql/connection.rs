//! The three drivers behind one type.

use bytes::Bytes;
use rowmq_api::Name;
use sqlx::{
    AssertSqlSafe, Executor, MySqlConnection, PgConnection, Row as _, mysql::MySqlRow,
    postgres::PgRow,
};

use super::{FromInt, Value, sqlite::Sqlite};
use crate::{Error, Result};

/// How many prepared statements each connection keeps.
pub(super) const PREPARED_STATEMENTS: usize = 200;

pub(crate) enum Connection {
    Sqlite(Sqlite),
    Postgres(PgConnection),
    MySql(MySqlConnection),
}

#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub kind: Kind,
    /// Built only from this crate's templates. Everything else is bound as `values`.
    pub text: &'a str,
    pub values: &'a [Value],
}

/// How a request is sent, and what is read back.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    /// One or more statements that have no values and are not prepared.
    Script,
    /// A statement that changes rows. The reply has their number.
    Execute,
    Query,
}

impl<'a> Request<'a> {
    pub fn script(text: &'a str) -> Self {
        Self { kind: Kind::Script, text, values: &[] }
    }

    pub fn query(text: &'a str, values: &'a [Value]) -> Self {
        Self { kind: Kind::Query, text, values }
    }
}

#[derive(Default)]
pub(crate) struct Reply {
    pub rows: Vec<Row>,
    pub rows_affected: u64,
}

/// Sends a request to PostgreSQL or MySQL. This is a macro because a generic function would need
/// more lines of trait bounds than of code.
macro_rules! send_to_server {
    ($connection:expr, $request:expr, $wrap:expr) => {{
        let (Request { kind, text, values }, mut reply) = ($request, Reply::default());
        let prepared = || {
            values.iter().fold(sqlx::query(AssertSqlSafe(text)), |query, value| match value {
                Value::Int(number) => query.bind(*number),
                Value::Bytes(bytes) => query.bind(&bytes[..]),
            })
        };
        match kind {
            Kind::Script => {
                $connection.execute(sqlx::raw_sql(AssertSqlSafe(text))).await?;
            }
            Kind::Execute => {
                let done = $connection.execute(prepared()).await;
                reply.rows_affected = done.map_err(Error::before_commit)?.rows_affected();
            }
            Kind::Query => {
                let rows = $connection.fetch_all(prepared()).await;
                let rows = rows.map_err(Error::before_commit)?.into_iter();
                reply.rows = rows.map(|row| Row { columns: $wrap(row), next_index: 0 }).collect();
            }
        }
        Ok(reply)
    }};
}

impl Connection {
    pub async fn send(&mut self, request: Request<'_>) -> Result<Reply> {
        match self {
            Self::Sqlite(connection) => connection.send(request).await,
            Self::Postgres(connection) => send_to_server!(connection, request, Columns::Postgres),
            Self::MySql(connection) => send_to_server!(connection, request, Columns::MySql),
        }
    }

    /// Sends `request` in a transaction of its own. Otherwise a pooler could parse the request on
    /// one server connection and run it on another.
    pub async fn send_in_transaction(
        &mut self,
        begin: &str,
        request: Request<'_>,
    ) -> Result<Reply> {
        self.send(Request::script(begin)).await?;
        let reply = self.send(request).await;
        // If the request has failed, `COMMIT` rolls back.
        let ended = self.send(Request::script("COMMIT")).await;
        ended.and(reply)
    }

    /// The first row of a query that must have one.
    pub async fn query_one(&mut self, text: &str, values: &[Value]) -> Result<Row> {
        let rows = self.send(Request::query(text, values)).await?.rows;
        rows.into_iter().next().ok_or(Error::Damaged("server setting"))
    }

    /// Closes the connection cleanly. Errors are ignored, because the connection is gone either
    /// way.
    pub async fn close(self) {
        match self {
            Self::Sqlite(connection) => connection.close().await,
            Self::Postgres(connection) => drop(sqlx::Connection::close(connection).await),
            Self::MySql(connection) => drop(sqlx::Connection::close(connection).await),
        }
    }
}

enum Columns {
    Sqlite(Vec<Value>),
    Postgres(PgRow),
    MySql(MySqlRow),
}

/// A row, whose columns are read from left to right.
pub(crate) struct Row {
    columns: Columns,
    next_index: usize,
}

impl Row {
    pub(super) fn from_values(values: Vec<Value>) -> Self {
        Self { columns: Columns::Sqlite(values), next_index: 0 }
    }

    fn next_column(&mut self) -> usize {
        self.next_index += 1;
        self.next_index - 1
    }

    /// Reads an integer column as a number, an id, an offset or a time.
    pub fn int<T: FromInt>(&mut self) -> Result<T> {
        self.number().map(T::from_int)
    }

    fn number(&mut self) -> Result<i64> {
        let column = self.next_column();
        match &self.columns {
            Columns::Postgres(row) => Ok(row.try_get_unchecked(column)?),
            Columns::MySql(row) => Ok(row.try_get_unchecked(column)?),
            Columns::Sqlite(values) => match values.get(column) {
                Some(Value::Int(number)) => Ok(*number),
                _ => Err(Error::Damaged("number")),
            },
        }
    }

    pub fn slice(&mut self) -> Result<&[u8]> {
        let column = self.next_column();
        match &self.columns {
            Columns::Postgres(row) => Ok(row.try_get_unchecked(column)?),
            Columns::MySql(row) => Ok(row.try_get_unchecked(column)?),
            Columns::Sqlite(values) => match values.get(column) {
                Some(Value::Bytes(bytes)) => Ok(bytes),
                _ => Err(Error::Damaged("value")),
            },
        }
    }

    /// Reads a copy of the column. A shared slice would keep the driver's whole read buffer alive.
    pub fn bytes(&mut self) -> Result<Bytes> {
        self.slice().map(Bytes::copy_from_slice)
    }

    pub fn text(&mut self) -> Result<String> {
        self.slice().map(|bytes| String::from_utf8_lossy(bytes).into_owned())
    }

    /// Reads a name, or `None` if the column is empty.
    pub fn optional_name(&mut self) -> Result<Option<Name>> {
        let text = Some(self.text()?).filter(|text| !text.is_empty());
        text.map(|text| text.parse().map_err(|_| Error::Damaged("name"))).transpose()
    }

    pub fn name(&mut self) -> Result<Name> {
        self.text()?.parse().map_err(|_| Error::Damaged("name"))
    }
}
