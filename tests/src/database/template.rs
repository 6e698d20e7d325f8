//! Databases that start with RowMQ's tables, as copying the tables is cheaper than migrating.

use tokio::sync::OnceCell;

use super::{Database, Dialect, Home, Product, external_server_url};
use crate::{Broker, eventually_eq, rig::tables};

impl Database {
    /// Like [`new`](Self::new), with the tables that a broker would create. The tables are empty.
    ///
    /// On a server that a variable names, the first broker migrates, so that no template is left.
    pub async fn migrated(dialect: Dialect) -> Self {
        if dialect.product().and_then(external_server_url).is_some() {
            return Self::new(dialect).await;
        }
        let template = template(dialect).await;
        let Home::Shared { server_url, name } = &template.home else {
            let copy = Self::new(dialect).await;
            std::fs::copy(template.file(), copy.file()).expect("copying the template");
            return copy;
        };
        if dialect == Dialect::Postgres {
            let options = format!("TEMPLATE {name}");
            return Self::on_shared_server(dialect, server_url.clone(), &options).await;
        }
        let copy = Self::new(dialect).await;
        let create = |table: &String| format!("CREATE TABLE {table} LIKE {name}.{table};");
        let mut script = String::from_iter(tables().iter().chain([&COUNTERS.into()]).map(create));
        script += &format!("INSERT INTO {COUNTERS} SELECT * FROM {name}.{COUNTERS}");
        copy.connect().await.execute(&script).await;
        copy
    }

    /// How many of TiDB's indexes a broker has finished sharding.
    pub async fn sharded_indexes(&self) -> i64 {
        let count = "SELECT COUNT(*) FROM information_schema.STATISTICS \
                     WHERE TABLE_SCHEMA = DATABASE() AND EXPRESSION IS NOT NULL \
                     AND INDEX_NAME NOT LIKE '%new'";
        self.connect().await.number(count).await
    }

    pub async fn wait_for_sharded_indexes(&self) {
        eventually_eq("sharded indexes", 5, async || self.sharded_indexes().await).await;
    }
}

const COUNTERS: &str = "rowmq_counters";

/// A database that a broker has migrated, made on first use.
async fn template(dialect: Dialect) -> &'static Database {
    static TEMPLATES: [OnceCell<Database>; 3] = [const { OnceCell::const_new() }; 3];
    let create = async || {
        let database = Database::new(dialect).await;
        let mut broker = Broker::start(&database).await;
        if dialect.product() == Some(Product::TiDb) {
            database.wait_for_sharded_indexes().await;
        }
        assert!(broker.terminate().await.success());
        // Copies must not share what the broker has stored, such as the database's id.
        let mut script = String::from_iter(tables().iter().map(|it| format!("DELETE FROM {it};")));
        let name = if dialect == Dialect::Sqlite { "CAST(name AS TEXT)" } else { "name" };
        script += &format!("DELETE FROM {COUNTERS} WHERE {name} NOT IN ('schema', 'additions')");
        let mut session = database.connect().await;
        session.execute(&script).await;
        // SQLite moves its log into the file at this point, and PostgreSQL copies no open database.
        session.close().await;
        database
    };
    TEMPLATES[dialect as usize].get_or_init(create).await
}
