//! Connects to MySQL, MariaDB and TiDB.

use sqlx::{
    ConnectOptions, MySqlConnection,
    error::DatabaseError,
    mysql::{MySqlConnectOptions, MySqlDatabaseError, MySqlSslMode},
};

use super::{CONNECT_TIMEOUT, driver_options, options::Options};
use crate::{
    Error, Result,
    connection::PREPARED_STATEMENTS,
    tls::{Mode, ResolvedTls, with_remedy},
};

pub(super) async fn connect(options: &MySqlConnectOptions) -> Result<MySqlConnection> {
    // Whatever the server's reason, a failure to connect counts as `Unavailable`.
    let reason = match tokio::time::timeout(CONNECT_TIMEOUT, options.connect()).await {
        Ok(Ok(connection)) => return Ok(connection),
        Ok(Err(sqlx::Error::Database(cause))) => without_values(&*cause),
        Ok(Err(sqlx::Error::Io(cause))) => with_remedy(cause.to_string()),
        Ok(Err(error)) => return Err(error.into()),
        Err(_) => return Err(Error::timed_out(CONNECT_TIMEOUT)),
    };
    Err(Error::Unavailable(reason))
}

/// The server's message, unless that message would quote a value from the URL.
fn without_values(cause: &dyn DatabaseError) -> String {
    match cause.try_downcast_ref::<MySqlDatabaseError>().map(MySqlDatabaseError::number) {
        Some(1115 | 1253 | 1273) => "the server refuses the URL's charset or collation",
        _ => cause.message(),
    }
    .to_owned()
}

pub(super) fn connect_options(
    options: &Options,
    tls: &ResolvedTls,
) -> Result<MySqlConnectOptions, String> {
    // Several servers of a cluster may take writes, and row locks hold only within one.
    let [host] = &options.hosts[..] else {
        return Err(
            "its URL has several hosts; on MySQL, give the address of one writer".to_owned()
        );
    };
    let mut driver: MySqlConnectOptions = driver_options("mysql:///", [], options)?;
    type Setter = fn(MySqlConnectOptions, &str) -> MySqlConnectOptions;
    let parts: [(_, Setter); 4] = [
        (&host.name, MySqlConnectOptions::host),
        (&options.user, MySqlConnectOptions::username),
        (&options.password, MySqlConnectOptions::password),
        (&options.database, MySqlConnectOptions::database),
    ];
    for (value, set) in parts {
        if let Some(value) = value {
            driver = set(driver, value);
        }
    }
    if let Some(port) = host.port {
        driver = driver.port(port);
    }
    // The statement that reads the clock goes through local time, so use a zone without daylight
    // saving time.
    let driver = driver.timezone("+00:00".to_owned());
    Ok(with_tls(driver, tls).statement_cache_capacity(PREPARED_STATEMENTS))
}

fn with_tls(mut options: MySqlConnectOptions, tls: &ResolvedTls) -> MySqlConnectOptions {
    if let Some(pem) = &tls.ca {
        options = options.ssl_ca_from_pem(pem.clone());
    }
    if let Some(pem) = &tls.certificate {
        options = options.ssl_client_cert_from_pem(pem);
    }
    if let Some(pem) = &tls.key {
        options = options.ssl_client_key_from_pem(pem);
    }
    options.ssl_mode(match tls.mode {
        Mode::Disable => MySqlSslMode::Disabled,
        Mode::Allow | Mode::Prefer => MySqlSslMode::Preferred,
        Mode::Require => MySqlSslMode::Required,
        Mode::VerifyCa => MySqlSslMode::VerifyCa,
        Mode::VerifyFull => MySqlSslMode::VerifyIdentity,
    })
}
