//! Reading a database URL.

use std::{path::Path, str::FromStr, time::Duration};

use sqlx::{
    ConnectOptions,
    mysql::MySqlConnectOptions,
    postgres::PgConnectOptions,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous},
};
use url::Url;

use super::{Dialect, connection::Connection};
use crate::{Error, OpenError, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const PREPARED_STATEMENTS: usize = 160;

/// Where a database is, and how to log in. It has no `Debug`, which would show the password.
#[derive(Clone)]
pub(crate) enum Address {
    Sqlite(Box<SqliteConnectOptions>),
    Postgres(Box<PgConnectOptions>),
    MySql(Box<MySqlConnectOptions>),
}

impl Address {
    /// Parsers' own messages are dropped, because they may quote the password.
    pub fn parse(url: &str) -> Result<Self, OpenError> {
        // A URL from a file or a Secret often ends in a newline.
        let url = url.trim();
        match url.split_once(':').map(|(scheme, _)| scheme) {
            Some("sqlite") => sqlite(url),
            Some("postgres" | "postgresql") => {
                let options = server_options::<PgConnectOptions>(url)?;
                let name = options.get_application_name().unwrap_or("rowmq").to_owned();
                // Poolers refuse start-up parameters that they do not know.
                let options = options.application_name(&name).extra_float_digits(None);
                Ok(Self::Postgres(options.statement_cache_capacity(PREPARED_STATEMENTS).into()))
            }
            Some("mysql" | "mariadb") => {
                let options = server_options::<MySqlConnectOptions>(url)?;
                if options.get_database().is_none() {
                    return Err(OpenError::Url("names no database"));
                }
                // The clock is read through local time, which must have no repeated hour.
                let options = options.timezone("+00:00".to_owned());
                Ok(Self::MySql(options.statement_cache_capacity(PREPARED_STATEMENTS).into()))
            }
            _ => Err(OpenError::Url("has an unknown scheme")),
        }
    }

    pub fn dialect(&self) -> Dialect {
        match self {
            Self::Sqlite(_) => Dialect::Sqlite,
            Self::Postgres(_) => Dialect::Postgres,
            Self::MySql(_) => Dialect::MySql,
        }
    }

    pub fn file(&self) -> Option<&Path> {
        match self {
            Self::Sqlite(options) => Some(options.get_filename()),
            _ => None,
        }
    }

    /// The URL without its credentials and options.
    pub fn place(&self) -> String {
        let (scheme, host, port, name) = match self {
            Self::Sqlite(at) => return format!("sqlite://{}", at.get_filename().display()),
            Self::Postgres(at) => ("postgres", at.get_host(), at.get_port(), at.get_database()),
            Self::MySql(at) => ("mysql", at.get_host(), at.get_port(), at.get_database()),
        };
        format!("{scheme}://{host}:{port}/{}", name.unwrap_or_default())
    }

    pub async fn connect(&self) -> Result<Connection> {
        let connecting = async {
            match self {
                Self::Sqlite(options) => options.connect().await.map(Connection::Sqlite),
                Self::Postgres(options) => options.connect().await.map(Connection::Postgres),
                Self::MySql(options) => options.connect().await.map(Connection::MySql),
            }
        };
        // Whatever the server's reason, there is no connection to be had for now.
        match tokio::time::timeout(CONNECT_TIMEOUT, connecting).await {
            Ok(Ok(connection)) => Ok(connection),
            Ok(Err(sqlx::Error::Database(cause))) => {
                Err(Error::Unavailable(cause.message().to_owned()))
            }
            Ok(Err(error)) => Err(error.into()),
            Err(_) => Err(Error::Unavailable(format!("no answer within {CONNECT_TIMEOUT:?}"))),
        }
    }
}

fn sqlite(url: &str) -> Result<Address, OpenError> {
    if url.contains(":memory:") || url.contains("mode=memory") {
        return Err(OpenError::Url("names a database in memory, which would lose messages"));
    }
    let options =
        SqliteConnectOptions::from_str(url).map_err(|_| OpenError::Url("has an unknown option"))?;
    if options.get_filename().as_os_str().is_empty() {
        return Err(OpenError::Url("names no file"));
    }
    let options = options
        .create_if_missing(true)
        .page_size(8192)
        .journal_mode(SqliteJournalMode::Wal)
        // `Normal` would lose confirmed commits when the power fails.
        .synchronous(SqliteSynchronous::Full)
        .pragma("wal_autocheckpoint", "2048")
        .pragma("journal_size_limit", "67108864")
        .statement_cache_capacity(PREPARED_STATEMENTS)
        .row_buffer_size(1024)
        .disable_statement_logging();
    Ok(Address::Sqlite(options.into()))
}

fn server_options<O: ConnectOptions>(url: &str) -> Result<O, OpenError> {
    const UNESCAPED: OpenError =
        OpenError::Url("is malformed, or its password needs percent-encoding");
    let url = Url::parse(url).map_err(|_| UNESCAPED)?;
    // A '/', '?' or '#' in a password would move the rest of it to parts that are shown.
    let beyond_host = &url[url::Position::BeforePath..];
    if url.cannot_be_a_base() || (beyond_host.contains('@') && url.password().is_none()) {
        return Err(UNESCAPED);
    }
    if url.path().contains('@') || url.fragment().is_some() {
        return Err(UNESCAPED);
    }
    let options =
        O::from_url(&url).map_err(|_| OpenError::Url("has an option with a bad value"))?;
    Ok(options.disable_statement_logging())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_password_is_never_shown() {
        for url in [
            "postgres://app:hunter2@db/queue\n",
            "postgres://db/queue?password=hunter2",
            "postgres://app:12/hunter2@db/queue",
            "postgres://app:a@b/hunter2@db/queue",
            "postgres://app:hunter2@db:port/queue",
            "postgres:app:hunter2",
            "mysql://app:1#hunter2@db/queue",
            "mysql://app:hunter2@db/queue?ssl-mode=hunter2",
            "app:hunter2@db",
        ] {
            let shown = Address::parse(url).map_or_else(|error| error.to_string(), |at| at.place());
            assert!(!shown.contains("hunter2"), "{shown}");
        }
    }

    #[test]
    fn a_database_that_cannot_keep_messages_is_refused() {
        for url in
            ["sqlite::memory:", "sqlite://a?mode=memory", "sqlite://", "mysql://db", "rowmq.db"]
        {
            assert!(Address::parse(url).is_err(), "{url}");
        }
    }
}
