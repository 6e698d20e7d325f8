//! Reading a database URL, and connecting to it.

mod mysql;
mod options;
mod parts;
mod postgres;
mod schema;

use std::{
    env,
    path::{Path, PathBuf},
    time::Duration,
};

use sqlx::{ConnectOptions, mysql::MySqlConnectOptions};
use url::Url;

use self::{options::Options, parts::Parts, postgres::PostgresAddress};
use crate::{
    Dialect, Error, OpenError, Result,
    connection::Connection,
    sqlite::{self, Sqlite},
    tls::{Mode, Tls},
};

/// The time for one attempt to connect. An attempt that began during an outage delays the recovery
/// by up to this long.
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);

/// Where a database is, and how to log in. It has no `Debug`, which would show the password.
#[derive(Clone)]
pub enum Address {
    Sqlite(PathBuf),
    Postgres(PostgresAddress),
    MySql(Box<MySqlConnectOptions>),
}

impl Address {
    /// Parses a database URL. No error quotes the URL, because it holds the password.
    pub fn parse(url: &str) -> Result<Self, OpenError> {
        // A URL from a file or a Secret often ends in a newline.
        let url = url.trim();
        let (is_jdbc, url) = url.strip_prefix("jdbc:").map_or((false, url), |rest| (true, rest));
        let (scheme, rest) = url.split_once(':').unwrap_or_default();
        let dialect = match scheme {
            "sqlite" => return sqlite::file_from_url(url).map(Self::Sqlite),
            "postgres" | "postgresql" => Dialect::Postgres,
            "mysql" | "mariadb" => Dialect::MySql,
            _ => return Err(OpenError::Url("has an unknown scheme")),
        };
        let refuse =
            |reason| OpenError::Unreachable { database: "the database".to_owned(), reason };
        let mut options = Options::read(dialect, Parts::split(rest)?).map_err(refuse)?;
        if dialect == Dialect::MySql && options.database.is_none() {
            return Err(OpenError::Url("names no database"));
        }
        let mut tls = std::mem::take(&mut options.tls);
        if dialect == Dialect::Postgres {
            add_postgres_variables(&mut tls).map_err(refuse)?;
        }
        // To the JDBC drivers of PostgreSQL and MariaDB, `ssl=true` means verification.
        let tls = tls.resolve(is_jdbc && scheme != "mysql").map_err(refuse)?;
        let address = match dialect {
            Dialect::Postgres => PostgresAddress::new(options, tls.into()).map(Self::Postgres),
            _ => mysql::connect_options(&options, &tls).map(|options| Self::MySql(options.into())),
        };
        address.map_err(refuse)
    }

    /// Adapts the address to a pooler if there is one, and makes its schema ready for use.
    pub async fn prepare(self) -> Result<Self> {
        match self {
            Self::Postgres(postgres) => postgres.prepare().await.map(Self::Postgres),
            other => Ok(other),
        }
    }

    pub fn is_pooled(&self) -> bool {
        matches!(self, Self::Postgres(postgres) if postgres.is_pooled())
    }

    /// The search path to set in each transaction, because a pooler does not keep a session's
    /// settings.
    pub fn search_path(&self) -> Option<String> {
        match self {
            Self::Postgres(postgres) => postgres.search_path(),
            _ => None,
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
            Self::Sqlite(file) => Some(file),
            _ => None,
        }
    }

    /// The URL without its credentials and options.
    pub fn display_url(&self) -> String {
        match self {
            Self::Sqlite(file) => format!("sqlite://{}", file.display()),
            Self::Postgres(postgres) => postgres.display_url(),
            Self::MySql(options) => {
                let name = options.get_database().unwrap_or_default();
                format!("mysql://{}:{}/{name}", options.get_host(), options.get_port())
            }
        }
    }

    pub async fn connect(&self) -> Result<Connection> {
        match self {
            Self::Sqlite(file) => Sqlite::open(file).await.map(Connection::Sqlite),
            Self::Postgres(postgres) => postgres.connect().await.map(Connection::Postgres),
            Self::MySql(options) => {
                mysql::connect(options).await.map(crate::mysql::MySql::new).map(Connection::MySql)
            }
        }
    }
}

/// Fills in from environment variables what the URL leaves out, as PostgreSQL's own clients do. The
/// driver reads the files that the variables name, but it would silently take a misspelt mode for
/// the default.
fn add_postgres_variables(tls: &mut Tls) -> Result<(), String> {
    let variable = |name| env::var(name).ok().filter(|value| !value.is_empty());
    let url_leaves_mode_open = tls.explicit_mode.is_none() && tls.database_ca.is_none();
    if let Some(word) = variable("PGSSLMODE").filter(|_| url_leaves_mode_open) {
        tls.require_if(tls.ca.is_some() || tls.certificate.is_some(), Mode::Require);
        tls.set_explicit_mode(Mode::parse(&word).ok_or("PGSSLMODE has a bad value")?);
    }
    if tls.ca.is_none() {
        tls.ca = variable("PGSSLROOTCERT").filter(|name| name == "system");
    }
    if tls.certificate.is_some() && tls.key.is_none() {
        tls.key = variable("PGSSLKEY").filter(|key| !key.contains("-----BEGIN"));
    }
    Ok(())
}

/// Builds the driver's options from a URL that holds only `own_options` and the options that the
/// driver honours.
fn driver_options<'a, O: ConnectOptions>(
    empty_url: &str,
    own_options: impl IntoIterator<Item = (&'a str, &'a str)>,
    options: &Options,
) -> Result<O, String> {
    let read = || {
        let mut url = Url::parse(empty_url).ok()?;
        url.query_pairs_mut().extend_pairs(own_options).extend_pairs(&options.driver_params);
        O::from_url(&url).ok()
    };
    Ok(read().ok_or("its URL has an option with a bad value")?.disable_statement_logging())
}

fn reason_of(error: Error) -> String {
    match error {
        Error::Unavailable(reason) => reason,
        error => error.to_string(),
    }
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
            "postgres://app:12?hunter2@db/queue",
            "postgres://db/queue?password=a&hunter2=b",
            "postgres://db/queue?sslcert=hunter2&sslkey=hunter2",
        ] {
            let shown = Address::parse(url)
                .map_or_else(|error| error.to_string(), |address| address.display_url());
            assert!(!shown.contains("hunter2"), "{shown}");
        }
    }

    #[test]
    fn a_url_can_say_that_there_is_a_pooler() {
        let is_pooled =
            |query| Address::parse(&format!("postgres://db/q?{query}")).unwrap().is_pooled();
        assert!(is_pooled("statement-cache-capacity=0"));
        assert!(!is_pooled("statement-cache-capacity=200") && !is_pooled(""));
    }

    #[test]
    fn hosts_come_from_before_the_path_or_from_options() {
        for (url, display_url) in [
            ("postgresql://a:1,[::1]:2/q", "postgres://a:1,[::1]:2/q"),
            ("postgres:///q?host=a,b&port=7", "postgres://a:7,b:7/q"),
            ("postgres://u:p@:7/q?host=/run/pg", "postgres:///run/pg:7/q"),
            ("postgres://%2Frun%2Fpg:7?dbname=q", "postgres:///run/pg:7/q"),
            ("jdbc:mariadb://[::1]/q?user=a@b", "mysql://[::1]:3306/q"),
        ] {
            assert_eq!(Address::parse(url).unwrap().display_url(), display_url);
        }
        for url in ["mysql://a,b/q", "postgres://a,b,c/q?port=1,2", "postgres://a,,,,,,,,b/q"] {
            assert!(Address::parse(url).is_err(), "{url}");
        }
    }

    #[test]
    fn the_strongest_demand_for_tls_holds() {
        let mode = |query, ssl_flag_verifies| {
            let parts = Parts { query, hosts: vec![Default::default()], ..Parts::default() };
            Options::read(Dialect::MySql, parts).unwrap().tls.mode(ssl_flag_verifies).unwrap()
        };
        for (query, expected) in [
            ("", Mode::Prefer),
            ("useSSL=false", Mode::Disable),
            ("useSSL=false&ssl-ca=a", Mode::VerifyCa),
            ("ssl-mode=disabled&ssl-ca=a", Mode::Disable),
            ("ssl=true", Mode::Require),
            ("sslmode=require&sslmode=disable", Mode::Require),
            ("sslcert=a&sslkey=b", Mode::Require),
            ("ssl-mode=required&ssl-ca=a", Mode::VerifyCa),
            ("ssl-mode=VERIFY_CA&database-ca=a", Mode::VerifyCa),
            ("ssl-mode=required&database-ca=a", Mode::VerifyFull),
            ("sslMode=VERIFY_IDENTITY&useSSL=false", Mode::VerifyFull),
            ("sslrootcert=system", Mode::VerifyFull),
        ] {
            assert_eq!(mode(query, false), expected, "{query}");
        }
        assert_eq!(mode("ssl=true", true), Mode::VerifyFull);
        assert_eq!(mode("ssl=true&sslmode=require", true), Mode::Require);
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
