//! A server's product, version and limits, and the settings that make its transactions safe.

use std::time::Duration;

use super::{
    Address, Dialect,
    connection::{Connection, Request},
};
use crate::{OpenError, Result};

/// The most bytes of values in one statement, unless the server allows fewer.
const STATEMENT_BYTES: usize = 8 << 20;
/// Kept free in a MySQL packet, for the other columns of a row that holds a message.
const PACKET_MARGIN: usize = 16 << 10;

/// Starts a transaction on PostgreSQL.
///
/// A transaction waits at most 1 s for a lock. The server ends a transaction after 5 s if its
/// broker leaves it idle or does not read a reply, so that a frozen broker cannot keep its locks.
/// The planner is told to use indexes, because statistics lag far behind tables that fill and drain
/// in seconds.
///
/// `synchronous_commit` can change with any reload of the server's settings, so each transaction
/// fixes it for itself: `off` becomes `on`, and any other value stays.
const POSTGRES_BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; \
    SET LOCAL lock_timeout = 1000; SET LOCAL idle_in_transaction_session_timeout = 5000; \
    SET LOCAL tcp_user_timeout = 5000; \
    SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL jit = off; \
    SELECT set_config('synchronous_commit', \
    COALESCE(NULLIF(current_setting('synchronous_commit'), 'off'), 'on'), true)";
const POSTGRES_CONNECTIONS: &str = "(current_setting('max_connections')::int \
    - current_setting('superuser_reserved_connections')::int)::text";
/// `READ COMMITTED` avoids gap locks, which deadlock publishers with consumers.
const MYSQL_SESSION: &str = "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED; \
    SET SESSION autocommit = 1, innodb_lock_wait_timeout = 1, net_read_timeout = 5, \
    net_write_timeout = 5";

/// Two queries that find out whether the server still has a session.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SessionProbe {
    /// Gives an id for the session that runs this query. No later session has that id.
    pub own_id: &'static str,
    /// Counts the sessions that have a given id.
    pub count: &'static str,
}

/// A session's id is its start time. A login that has switched to another role may not be allowed
/// to see that time. The id is then the negated process id, which a later session rarely has too.
const POSTGRES_SESSION_PROBE: SessionProbe = SessionProbe {
    own_id: "SELECT COALESCE((extract(epoch FROM backend_start) * 1000000)::bigint, -pid) \
        FROM pg_stat_activity WHERE pid = pg_backend_pid()",
    count: "SELECT COUNT(*) FROM pg_stat_activity \
        WHERE $1 IN ((extract(epoch FROM backend_start) * 1000000)::bigint, -pid)",
};
const MYSQL_SESSION_PROBE: SessionProbe = SessionProbe {
    own_id: "SELECT CAST(CRC32(CONCAT(ID, HOST)) AS SIGNED) \
        FROM information_schema.PROCESSLIST WHERE ID = CONNECTION_ID()",
    count: "SELECT COUNT(*) FROM information_schema.PROCESSLIST WHERE CRC32(CONCAT(ID, HOST)) = ?",
};

#[derive(Clone, Debug)]
pub(crate) struct Server {
    pub dialect: Dialect,
    /// Statements to run on each new connection.
    pub init_script: Option<String>,
    /// The statements that start a transaction.
    pub begin: String,
    /// A connection that has been unused for longer is not trusted.
    pub max_idle: Duration,
    /// The most bytes of values in one statement.
    pub statement_bytes: usize,
    pub max_connections: Option<u32>,
    /// Whether connections go through a pooler in transaction mode.
    pub is_pooled: bool,
    /// `None` where a second connection may not see the session of the first.
    pub session_probe: Option<SessionProbe>,
}

impl Server {
    fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            init_script: None,
            begin: "BEGIN IMMEDIATE".to_owned(),
            max_idle: Duration::from_secs(60),
            statement_bytes: STATEMENT_BYTES,
            max_connections: None,
            is_pooled: false,
            session_probe: None,
        }
    }

    pub async fn inspect(
        address: &Address,
        connection: &mut Connection,
    ) -> Result<Self, OpenError> {
        let mut server = Self::new(address.dialect());
        match server.dialect {
            Dialect::Sqlite => server.max_idle = Duration::MAX,
            Dialect::Postgres => {
                server.is_pooled = address.is_pooled();
                server.session_probe = (!server.is_pooled).then_some(POSTGRES_SESSION_PROBE);
                connection.send(Request::script("BEGIN")).await?;
                let version = setting(connection, "current_setting('server_version')").await?;
                require_version("PostgreSQL", &version, "12")?;
                server.begin = POSTGRES_BEGIN.to_owned();
                server.begin.extend(address.transaction_setting().map(|it| format!("; {it}")));
                server.max_connections =
                    setting(connection, POSTGRES_CONNECTIONS).await?.parse().ok();
                connection.send(Request::script("COMMIT")).await?;
            }
            Dialect::MySql => {
                server.adapt_to_mysql(&setting(connection, "VERSION()").await?)?;
                let packet = setting(connection, "CONCAT(@@max_allowed_packet)").await?;
                let available = packet.parse().unwrap_or(usize::MAX).saturating_sub(PACKET_MARGIN);
                server.statement_bytes = available.min(STATEMENT_BYTES);
                // On TiDB, 0 means that there is no limit.
                let limit = setting(connection, "CONCAT(@@max_connections)").await?;
                server.max_connections = limit.parse().ok().filter(|limit| *limit > 0);
            }
        }
        Ok(server)
    }

    fn adapt_to_mysql(&mut self, version: &str) -> Result<(), OpenError> {
        (self.begin, self.session_probe) = ("BEGIN".to_owned(), Some(MYSQL_SESSION_PROBE));
        let idle_limit = if let Some((_, own)) = version.split_once("-TiDB-") {
            // TiDB Cloud names its releases by date, as in `CLOUD.202603.4`.
            if let Some(number) = own.strip_prefix('v') {
                require_version("TiDB", number, "7.6")?;
            }
            (self.begin, self.session_probe) = ("BEGIN PESSIMISTIC".to_owned(), None);
            "tidb_idle_transaction_timeout"
        } else if version.contains("MariaDB") {
            require_version("MariaDB", version, "10.5")?;
            "idle_transaction_timeout"
        } else {
            require_version("MySQL", version, "8.0")?;
            // MySQL can end an idle transaction only by ending every idle connection.
            self.max_idle = Duration::from_secs(3);
            "wait_timeout"
        };
        self.init_script = Some(format!("{MYSQL_SESSION}, {idle_limit} = 5"));
        Ok(())
    }
}

async fn setting(connection: &mut Connection, expression: &str) -> Result<String> {
    connection.query_one(&format!("SELECT {expression}"), &[]).await?.text()
}

fn require_version(
    product: &'static str,
    version: &str,
    needed: &'static str,
) -> Result<(), OpenError> {
    let numbers = |version: &str| -> Vec<u32> {
        version.split(|c: char| !c.is_ascii_digit()).map_while(|part| part.parse().ok()).collect()
    };
    if numbers(version) < numbers(needed) {
        return Err(OpenError::OldServer { product, found: version.to_owned(), needed });
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tidb_cloud_is_recognised() {
        let mut server = Server::new(Dialect::MySql);
        server.adapt_to_mysql("8.0.11-TiDB-CLOUD.202603.4").unwrap();
        assert_eq!(server.begin, "BEGIN PESSIMISTIC");
    }

    #[test]
    fn each_mysql_product_is_checked_against_its_own_version() {
        let check = |version: &str| {
            Server::new(Dialect::MySql).adapt_to_mysql(version).map_err(|error| error.to_string())
        };
        for version in ["8.0.36", "9.1.0", "10.11.6-MariaDB-0+deb12u1", "8.0.11-TiDB-v8.5.0"] {
            assert_eq!(check(version), Ok(()));
        }
        assert_eq!(
            check("5.7.44-log").unwrap_err(),
            "MySQL 5.7.44-log is too old; use 8.0 or later"
        );
        assert!(check("10.4.3-MariaDB").unwrap_err().starts_with("MariaDB 10.4"));
        assert!(check("5.7.25-TiDB-v6.5.0").unwrap_err().starts_with("TiDB 6.5.0"));
        assert!(require_version("PostgreSQL", "9.6.24", "12").is_err());
        assert!(require_version("PostgreSQL", "15.8 (Debian 15.8-0+deb12u1)", "12").is_ok());
    }
}
