//! The driver's options for MySQL, MariaDB and TiDB.

use sqlx::mysql::{MySqlConnectOptions, MySqlSslMode};

use super::{driver_options, options::Options};
use crate::sql::{
    connection::PREPARED_STATEMENTS,
    tls::{Mode, ResolvedTls},
};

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
