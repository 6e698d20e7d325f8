//! The server's variables that say which server it is, and whether its commits reach the disk.

use std::collections::BTreeMap;

use crate::{Dialect, Result, Row};

const POSTGRES: &str = "SELECT 'fsync'::text, current_setting('fsync') \
    UNION ALL SELECT 'started', extract(epoch FROM pg_postmaster_start_time())::text";
/// Unlike `SELECT @@name`, this leaves out a variable that the product does not have.
const MYSQL: &str = "SHOW GLOBAL VARIABLES WHERE Variable_name IN ('datadir', 'hostname', \
    'innodb_flush_log_at_trx_commit', 'log_bin', 'port', 'sync_binlog', 'version', 'wsrep_on')";

/// A setting of the server with which a power cut can lose a commit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnsafeSetting {
    pub name: &'static str,
    pub value: String,
    /// The value to set instead.
    pub safe: &'static str,
}

#[derive(Debug, Default)]
pub struct Variables(BTreeMap<String, String>);

impl FromIterator<(String, String)> for Variables {
    fn from_iter<I: IntoIterator<Item = (String, String)>>(pairs: I) -> Self {
        Self(pairs.into_iter().collect())
    }
}

impl Variables {
    /// The query whose rows are a name and a value. SQLite has none, because the broker chooses its
    /// settings.
    pub fn query(dialect: Dialect) -> Option<&'static str> {
        match dialect {
            Dialect::Sqlite => None,
            Dialect::Postgres => Some(POSTGRES),
            Dialect::MySql => Some(MYSQL),
        }
    }

    pub fn read_pair(row: &mut Row) -> Result<(String, String)> {
        Ok((row.text()?, row.text()?))
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    fn is_tidb(&self) -> bool {
        self.get("version").is_some_and(|version| version.contains("-TiDB-"))
    }

    /// A text that differs between two servers. It is `None` for TiDB and Galera, whose nodes all
    /// serve one database.
    pub fn identity(&self) -> Option<String> {
        if self.is_tidb() || self.get("wsrep_on") == Some("ON") {
            return None;
        }
        let parts = ["started", "hostname", "port", "datadir"].map(|name| self.get(name));
        Some(Vec::from_iter(parts.into_iter().flatten()).join(" "))
    }

    pub fn unsafe_settings(&self) -> Vec<UnsafeSetting> {
        // TiDB lists MySQL's variables, and they have no effect.
        if self.is_tidb() {
            return Vec::new();
        }
        let check = |name: &'static str, safe: &[&'static str]| {
            let value = self.get(name).filter(|value| safe.iter().all(|safe| safe != value))?;
            Some(UnsafeSetting { name, value: value.to_owned(), safe: safe[0] })
        };
        let found = [
            check("fsync", &["on"]),
            // MariaDB's 3 flushes more often than 1 does.
            check("innodb_flush_log_at_trx_commit", &["1", "3"]),
            // Crash recovery rolls back a transaction that the binary log has lost.
            check("sync_binlog", &["1"]).filter(|_| self.get("log_bin") == Some("ON")),
        ];
        found.into_iter().flatten().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn variables(text: &str) -> Variables {
        let pairs = text.split(' ').filter_map(|pair| pair.split_once('='));
        Variables(pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
    }

    #[test]
    fn only_a_setting_that_has_an_effect_is_unsafe() {
        for (text, expected) in [
            ("fsync=on", ""),
            ("fsync=off", "fsync"),
            ("innodb_flush_log_at_trx_commit=3 log_bin=OFF sync_binlog=0", ""),
            ("innodb_flush_log_at_trx_commit=2", "innodb_flush_log_at_trx_commit"),
            ("log_bin=ON sync_binlog=100", "sync_binlog"),
            ("log_bin=ON sync_binlog=0 version=8.0.11-TiDB-v8.5.0", ""),
        ] {
            let found = variables(text).unsafe_settings();
            assert_eq!(String::from_iter(found.iter().map(|it| it.name)), expected, "{text}");
        }
    }

    #[test]
    fn the_nodes_of_one_cluster_are_not_told_apart() {
        let identity = |text| variables(text).identity();
        assert_ne!(identity("hostname=a port=1"), identity("hostname=a port=2"));
        assert_eq!(identity("hostname=a wsrep_on=ON"), None);
        assert_eq!(identity("hostname=a version=8.0.11-TiDB-CLOUD.202603.4"), None);
    }
}
