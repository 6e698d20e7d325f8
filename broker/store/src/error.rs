//! Sorts the three drivers' errors by what the caller can do about them.

use sqlx::{error::DatabaseError, mysql::MySqlDatabaseError, sqlite::SqliteError};

/// Why an operation failed. Unless the outcome is unknown, its transaction has changed nothing.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Another transaction was in the way. The same one can be tried again.
    #[error("another transaction is in the way: {0}")]
    Contended(String),
    #[error("the database is unavailable: {0}")]
    Unavailable(String),
    /// The commit was sent and no answer came.
    #[error("the database did not confirm the commit: {0}")]
    OutcomeUnknown(String),
    /// The database has been emptied since the migrations ran.
    #[error("a table is missing: {0}")]
    TableMissing(String),
    #[error("the database refused a statement: {0}")]
    Refused(String),
    #[error("a stored {0} is damaged or missing")]
    Damaged(&'static str),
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

/// A duplicate key counts as contention: it means that another broker got there first.
fn classify(cause: &dyn DatabaseError) -> fn(String) -> Error {
    if cause.is_unique_violation() {
        return Error::Contended;
    }
    if let Some(mysql) = cause.try_downcast_ref::<MySqlDatabaseError>() {
        return match mysql.number() {
            // Lock wait, deadlock, and TiDB's write conflict.
            1205 | 1213 | 9007 => Error::Contended,
            1146 => Error::TableMissing,
            // Full, busy, stopping, interrupted, read-only or disconnected.
            1021 | 1114 | 1040 | 1203 | 1053 | 1317 | 1290 | 1792 | 1836 | 1927 | 4031 => {
                Error::Unavailable
            }
            _ => Error::Refused,
        };
    }
    let code = cause.code().unwrap_or_default();
    if cause.try_downcast_ref::<SqliteError>().is_some() {
        return match code.parse::<u32>().map(|extended| extended & 0xff) {
            // Busy or locked.
            Ok(5 | 6) => Error::Contended,
            // Read-only, I/O error, full or cannot open.
            Ok(8 | 10 | 13 | 14) => Error::Unavailable,
            _ if cause.message().starts_with("no such table") => Error::TableMissing,
            _ => Error::Refused,
        };
    }
    match (&*code, code.get(..2).unwrap_or_default()) {
        // Lock wait, and the class of deadlocks and serialisation failures.
        ("55P03", _) | (_, "40") => Error::Contended,
        ("42P01", _) => Error::TableMissing,
        // Connection, read-only or timed-out transaction, resources, shutdown, system.
        (_, "08" | "25" | "53" | "57" | "58") => Error::Unavailable,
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
    #[error("cannot open {place}: {reason}")]
    Unreachable { place: String, reason: String },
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
