//! A server's product, version and limits, and the settings that make its transactions safe.

use std::time::Duration;

use crate::{
    Address, Dialect, OpenError, Result,
    connection::Connection,
    request::{Kind, Request},
};

/// The most bytes of values in one statement, unless the server allows fewer.
const STATEMENT_BYTES: usize = 8 << 20;
/// Kept free in a MySQL packet, for the other columns of a row that holds a message.
const PACKET_MARGIN: usize = 16 << 10;

/// The settings of every statement on PostgreSQL. The planner is told to use indexes, because
/// statistics lag far behind tables that fill and drain in seconds. A plan that must scan anyway
/// then seems so costly that it would be compiled.
const POSTGRES_PLANNER: [(&str, &str); 3] =
    [("enable_seqscan", "'off'"), ("enable_bitmapscan", "'off'"), ("jit", "'off'")];
/// The further settings of a transaction on PostgreSQL.
const POSTGRES_TRANSACTION: [(&str, &str); 7] = [
    ("lock_timeout", "'1000'"),
    // These four end the transaction of a broker that is frozen or cut off, so that it cannot keep
    // its locks.
    ("idle_in_transaction_session_timeout", "'5000'"),
    ("tcp_user_timeout", "'5000'"),
    ("tcp_keepalives_idle", "'4'"),
    ("tcp_keepalives_interval", "'1'"),
    // Any reload of the server's settings can turn this off.
    ("synchronous_commit", "COALESCE(NULLIF(current_setting('synchronous_commit'), 'off'), 'on')"),
    // See `Dialect::guard`.
    ("rowmq.guards", "'passed'"),
];
const POSTGRES_CONNECTIONS: &str = "(current_setting('max_connections')::int \
    - current_setting('superuser_reserved_connections')::int)::text";
/// `READ COMMITTED` avoids gap locks, which deadlock publishers with consumers.
const MYSQL_SESSION: &str = "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED; \
    SET SESSION autocommit = 1, innodb_lock_wait_timeout = 1, net_read_timeout = 5, \
    net_write_timeout = 5";

/// Two queries that find out whether the server still has a session.
#[derive(Clone, Copy, Debug)]
pub struct SessionProbe {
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
pub struct Server {
    pub dialect: Dialect,
    pub is_tidb: bool,
    /// Statements to run on each new connection.
    pub init_script: Option<String>,
    /// The statements that start a transaction.
    pub begin: Vec<Request>,
    /// The statement to send ahead of each statement that is outside a transaction.
    pub read_settings: Option<Request>,
    /// Whether a transaction may rely on [guards](Dialect::guard). SQLite has no round trips to
    /// save, and each server of TiDB has its own clock.
    pub supports_guards: bool,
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
            is_tidb: false,
            init_script: None,
            begin: vec![begin("BEGIN IMMEDIATE")],
            read_settings: None,
            supports_guards: dialect != Dialect::Sqlite,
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
                let version = setting(connection, "current_setting('server_version')").await?;
                require_version("PostgreSQL", &version, "12")?;
                let search_path = address.search_path().map(|path| format!("'{path}'"));
                let search_path = search_path.as_deref().map(|path| ("search_path", path));
                let common = POSTGRES_PLANNER.into_iter().chain(search_path);
                server.read_settings = Some(local_settings(common.clone()));
                server.begin = vec![
                    begin("BEGIN ISOLATION LEVEL READ COMMITTED"),
                    local_settings(common.chain(POSTGRES_TRANSACTION)),
                ];
                server.max_connections =
                    setting(connection, POSTGRES_CONNECTIONS).await?.parse().ok();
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
        (self.begin, self.session_probe) = (vec![begin("BEGIN")], Some(MYSQL_SESSION_PROBE));
        let idle_limit = if let Some((_, own)) = version.split_once("-TiDB-") {
            // TiDB Cloud names its releases by date, as in `CLOUD.202603.4`.
            if let Some(number) = own.strip_prefix('v') {
                require_version("TiDB", number, "7.6")?;
            }
            (self.begin, self.session_probe) = (vec![begin("BEGIN PESSIMISTIC")], None);
            (self.is_tidb, self.supports_guards) = (true, false);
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

fn begin(text: &'static str) -> Request {
    Request::new(Kind::Begin, text, Vec::new())
}

/// A statement that sets PostgreSQL's settings until the transaction ends. They are not set for the
/// session, because a pooler would pass them on to other programs.
fn local_settings<'a>(settings: impl Iterator<Item = (&'a str, &'a str)>) -> Request {
    let calls = settings.map(|(name, value)| format!("set_config('{name}', {value}, true)"));
    Request::new(Kind::Settings, format!("SELECT {}", Vec::from_iter(calls).join(", ")), Vec::new())
}

async fn setting(connection: &mut Connection, expression: &str) -> Result<String> {
    connection.query_one(&format!("SELECT {expression}"), vec![]).await?.text()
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
        assert_eq!(server.begin[0].text, "BEGIN PESSIMISTIC");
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
