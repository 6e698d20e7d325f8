//! Sorts the three drivers' errors by what the caller can do about them.

use std::time::Duration;

use rusqlite::{ErrorCode, ffi};
use sqlx::{error::DatabaseError, mysql::MySqlDatabaseError};

/// Why an operation failed. Except after `OutcomeUnknown`, the transaction has changed nothing.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The transaction conflicted with another transaction, and can be retried. A duplicate key
    /// counts too, because it means that another broker inserted the row first.
    #[error("another transaction is in the way: {0}")]
    Contended(String),
    /// A guard has found that a row is not as the transaction had assumed.
    #[error("a cached row is out of date")]
    Stale,
    #[error("the database is unavailable: {0}")]
    Unavailable(String),
    /// The commit was sent and no reply came, so it may have succeeded.
    #[error("the database did not confirm the commit: {0}")]
    OutcomeUnknown(String),
    /// The database has been emptied since the migrations ran.
    #[error("a table is missing: {0}")]
    TableMissing(String),
    /// A migration is being repeated on MySQL, which has no `IF NOT EXISTS` for an index or a column.
    #[error("an index or a column exists already: {0}")]
    AlreadyExists(String),
    /// PostgreSQL holds text that it cannot send as UTF-8. Only the outbox has text columns.
    #[error("a stored text is not UTF-8: {0}")]
    Encoding(String),
    #[error("the database refused a statement: {0}")]
    Refused(String),
    #[error("a stored {0} is damaged or missing")]
    Damaged(&'static str),
}

impl Error {
    pub fn connection_lost() -> Self {
        Self::Unavailable("the connection was lost".to_owned())
    }

    /// Classifies an error of PostgreSQL by its SQLSTATE.
    pub(crate) fn from_postgres(code: &str, message: String) -> Self {
        match (code, code.get(..2).unwrap_or_default()) {
            // A duplicate key, a lock wait, and the class of deadlocks and serialisation failures.
            ("23505" | "55P03", _) | (_, "40") => Self::Contended(message),
            ("42P01", _) => Self::TableMissing(message),
            ("22021" | "22P05", _) => Self::Encoding(message),
            // Connection, read-only or timed-out transaction, resources, shutdown, system.
            (_, "08" | "25" | "53" | "57" | "58") => Self::Unavailable(message),
            _ => Self::Refused(message),
        }
    }

    pub fn timed_out(time: Duration) -> Self {
        Self::Unavailable(format!("no answer within {time:?}"))
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        match &error {
            sqlx::Error::Database(cause) => classify(cause.as_ref())(cause.message().to_owned()),
            sqlx::Error::ColumnDecode { .. } | sqlx::Error::ColumnIndexOutOfBounds { .. } => {
                Self::Refused(error.to_string())
            }
            sqlx::Error::Io(cause) => Self::Unavailable(cause.to_string()),
            _ => Self::Unavailable(error.to_string()),
        }
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        let (ffi::Error { code, extended_code }, message) = match error {
            rusqlite::Error::SqliteFailure(error, Some(msg))
            | rusqlite::Error::SqlInputError { error, msg, .. } => (error, msg),
            rusqlite::Error::SqliteFailure(error, None) => (error, error.to_string()),
            error => return Self::Refused(error.to_string()),
        };
        let duplicates = [ffi::SQLITE_CONSTRAINT_PRIMARYKEY, ffi::SQLITE_CONSTRAINT_UNIQUE];
        match code {
            _ if duplicates.contains(&extended_code) => Self::Contended(message),
            ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked => Self::Contended(message),
            ErrorCode::ReadOnly
            | ErrorCode::SystemIoFailure
            | ErrorCode::DiskFull
            | ErrorCode::CannotOpen => Self::Unavailable(message),
            // SQLite has no code for a missing table. Its text is stable, because SQLite is built
            // into the broker and does not translate its messages.
            _ if message.starts_with("no such table") => Self::TableMissing(message),
            _ => Self::Refused(message),
        }
    }
}

fn classify(cause: &dyn DatabaseError) -> fn(String) -> Error {
    match cause.try_downcast_ref::<MySqlDatabaseError>() {
        _ if cause.is_unique_violation() => Error::Contended,
        Some(mysql) => classify_mysql(mysql.number()),
        None => Error::Refused,
    }
}

fn classify_mysql(number: u16) -> fn(String) -> Error {
    match number {
        // Lock wait, deadlock, and `NOWAIT`.
        1205 | 1213 | 3572 => Error::Contended,
        // TiDB has rolled back, for a write conflict or because a table was altered meanwhile.
        8002 | 8005 | 8022 | 8028 | 9007 => Error::Contended,
        // TiDB gives 8113 if the table of a prepared statement has been dropped.
        1146 | 8113 => Error::TableMissing,
        1060 | 1061 => Error::AlreadyExists,
        // Galera has no quorum.
        1047 => Error::Unavailable,
        // The server's limit on prepared statements, or the login's resource limit, is reached.
        1461 | 1226 => Error::Unavailable,
        // Full, busy, stopping, interrupted, read-only or disconnected.
        1021 | 1114 | 1040 | 1203 | 1053 | 1317 | 1290 | 1792 | 1836 | 1927 | 4031 => {
            Error::Unavailable
        }
        // A file cannot be written.
        3 | 1026 | 1030 => Error::Unavailable,
        // TiDB's storage is slow, busy or electing a leader, or this node cannot load the schema.
        8027 | 9001..=9005 | 9008 | 9010 => Error::Unavailable,
        _ => Error::Refused,
    }
}

/// Why a database cannot be used. No variant holds the password.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(
        "the database URL {0}; write sqlite://FILE, postgres://USER:PASSWORD@HOST/NAME or mysql://USER:PASSWORD@HOST/NAME"
    )]
    Url(&'static str),
    #[error("cannot open {database}: {reason}")]
    Unreachable { database: String, reason: String },
    #[error("another broker is using {0}; several brokers need PostgreSQL or MySQL")]
    InUse(String),
    #[error("{product} {found} is too old; use {needed} or later")]
    OldServer { product: &'static str, found: String, needed: &'static str },
    #[error(
        "the database has schema version {found} and this broker knows only {known}; upgrade the broker"
    )]
    NewerSchema { found: i64, known: i64 },
    #[error("cannot set up the tables")]
    Setup(#[from] Error),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trouble_in_the_storage_of_tidb_is_an_outage_and_no_refusal() {
        let error = |number| classify_mysql(number)(String::new());
        assert!([9001, 9005, 9010].iter().all(|it| matches!(error(*it), Error::Unavailable(_))));
        assert!(matches!(error(8027), Error::Unavailable(_)));
        for number in [8002, 8005, 8022, 8028, 9007] {
            assert!(matches!(error(number), Error::Contended(_)), "{number}");
        }
        assert!(matches!(error(8113), Error::TableMissing(_)));
        assert!(matches!(error(1105), Error::Refused(_)), "a commit must not be repeated");
        assert!(matches!(error(1064), Error::Refused(_)));
    }
}
