//! The three drivers behind one type.

use bytes::Bytes;
use rowmq_api::Name;
use sqlx::{
    AssertSqlSafe, Executor, MySqlConnection, PgConnection, Row as _, SqliteConnection,
    mysql::MySqlRow, postgres::PgRow, sqlite::SqliteRow,
};

use super::Value;
use crate::{Error, Result};

pub(crate) enum Connection {
    Sqlite(SqliteConnection),
    Postgres(PgConnection),
    MySql(MySqlConnection),
}

enum Driver {
    Sqlite(SqliteRow),
    Postgres(PgRow),
    MySql(MySqlRow),
}

/// Repeats `$body` for each driver. Within it, `$wrap` puts that driver's row into a `Driver`.
macro_rules! on_each {
    ($kind:ident, $value:expr, |$inner:ident, $wrap:pat_param| $body:expr) => {
        match $value {
            $kind::Sqlite($inner) => {
                let $wrap = Driver::Sqlite;
                $body
            }
            $kind::Postgres($inner) => {
                let $wrap = Driver::Postgres;
                $body
            }
            $kind::MySql($inner) => {
                let $wrap = Driver::MySql;
                $body
            }
        }
    };
}

/// `$text` is made of this crate's templates alone; all else travels in `$values`.
macro_rules! prepare {
    ($text:expr, $values:expr) => {
        $values.iter().fold(sqlx::query(AssertSqlSafe($text)), |query, value| match value {
            Value::Int(number) => query.bind(*number),
            Value::Bytes(bytes) => query.bind(&bytes[..]),
        })
    };
}

/// What to send, and what to read back.
#[derive(Clone, Copy)]
pub(crate) enum Request<'a> {
    /// One or more statements that have no values and are not prepared.
    Script(&'a str),
    Change(&'a str, &'a [Value]),
    Query(&'a str, &'a [Value]),
}

#[derive(Default)]
pub(crate) struct Reply {
    pub rows: Vec<Row>,
    pub changed: u64,
}

impl Connection {
    pub async fn send(&mut self, request: Request<'_>) -> Result<Reply> {
        let mut reply = Reply::default();
        on_each!(Connection, self, |connection, wrap| match request {
            Request::Script(text) => {
                connection.execute(sqlx::raw_sql(AssertSqlSafe(text))).await?;
            }
            Request::Change(text, values) => {
                reply.changed = connection.execute(prepare!(text, values)).await?.rows_affected();
            }
            Request::Query(text, values) => {
                let rows = connection.fetch_all(prepare!(text, values)).await?;
                reply.rows =
                    rows.into_iter().map(|row| Row { row: wrap(row), column: 0 }).collect();
            }
        });
        Ok(reply)
    }

    /// Says goodbye, which lets SQLite fold its write-ahead log into the file.
    pub async fn close(self) {
        use sqlx::Connection as _;
        // The connection is gone either way.
        let _ = on_each!(Connection, self, |connection, _| connection.close().await);
    }
}

/// A row, whose columns are read from left to right.
pub(crate) struct Row {
    row: Driver,
    column: usize,
}

impl Row {
    pub fn int(&mut self) -> Result<i64> {
        self.column += 1;
        Ok(on_each!(Driver, &self.row, |row, _| row.try_get_unchecked(self.column - 1))?)
    }

    pub fn slice(&mut self) -> Result<&[u8]> {
        self.column += 1;
        Ok(on_each!(Driver, &self.row, |row, _| row.try_get_unchecked(self.column - 1))?)
    }

    /// A copy, because a slice would keep the driver's whole read buffer alive.
    pub fn bytes(&mut self) -> Result<Bytes> {
        self.slice().map(Bytes::copy_from_slice)
    }

    pub fn text(&mut self) -> Result<String> {
        self.slice().map(|bytes| String::from_utf8_lossy(bytes).into_owned())
    }

    pub fn name(&mut self) -> Result<Name> {
        self.text()?.parse().map_err(|_| Error::Damaged("name"))
    }
}
