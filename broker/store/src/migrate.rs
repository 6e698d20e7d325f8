//! Brings the tables up to date. Any number of brokers may do so at once, and any of them may crash
//! half-way.
//!
//! A broker refuses a database whose `schema` counter is higher than it knows. Additive migrations
//! have a counter of their own, which no broker refuses, so older brokers still start after them.
//!
//! sqlx's migrator is not used. It holds a session lock, which a transaction pooler loses, and
//! after a crash on MySQL it needs a repair by hand.

use crate::{
    Error, OpenError, Result, Session,
    sharded_indexes::TIDB_LOCK_NAME,
    sql::{Dialect, Row, Sql},
    tables::counters::Counter,
};

/// A released migration never changes. MySQL commits each statement separately, so a crash can
/// leave a migration half done, and each statement must be safe to repeat.
struct Migration {
    common: &'static str,
    postgres: &'static str,
}

/// The tables of release 0.1.0. One more migration here would stop that release from starting.
const MIGRATIONS: [Migration; 4] = [
    Migration {
        common: include_str!("../migrations/0001_tables.sql"),
        postgres: include_str!("../migrations/0001_tables.postgres.sql"),
    },
    Migration {
        common: include_str!("../migrations/0002_publishing.sql"),
        postgres: include_str!("../migrations/0002_publishing.postgres.sql"),
    },
    Migration {
        common: include_str!("../migrations/0003_alerts.sql"),
        postgres: include_str!("../migrations/0003_alerts.postgres.sql"),
    },
    Migration { common: include_str!("../migrations/0004_console.sql"), postgres: "" },
];

/// Migrations that only add tables, indexes or columns with a default, so that a broker which knows
/// none of them still works. Their files are named `add_NNNN_*.sql`. A new one goes at the end.
const ADDITIONS: &[Migration] = &[
    Migration {
        common: include_str!("../migrations/add_0001_database_conditions.sql"),
        postgres: "",
    },
    Migration { common: include_str!("../migrations/add_0002_order.sql"), postgres: "" },
    Migration { common: include_str!("../migrations/add_0003_catalog_changes.sql"), postgres: "" },
    Migration {
        common: include_str!("../migrations/add_0004_lease_index.sql"),
        postgres: include_str!("../migrations/add_0004_lease_index.postgres.sql"),
    },
    Migration { common: include_str!("../migrations/add_0005_tombstones.sql"), postgres: "" },
];

const COUNTERS: &str = "CREATE TABLE IF NOT EXISTS rowmq_counters \
    (name {key} NOT NULL, value BIGINT NOT NULL, PRIMARY KEY (name)) {narrow}";
/// Lets one broker migrate at a time. The lock's number is "rowmq" in ASCII.
const POSTGRES_LOCK: &str =
    "SET LOCAL lock_timeout = 0; SELECT pg_advisory_xact_lock(491496238449)";
/// MySQL's named locks are shared by all databases of a server, so the name includes the database.
const MYSQL_LOCK_NAME: &str = "CONCAT('rowmq.', CRC32(DATABASE()))";

pub(crate) async fn migrate(mut session: Session) -> Result<(), OpenError> {
    // Check without a lock first, so that a broker with nothing to migrate needs no right to create
    // tables.
    match session.get_counter(Counter::Schema).await {
        Ok(version) if pending(version)?.is_empty() => {
            if pending_additions(session.get_counter(Counter::Additions).await?).is_empty() {
                return Ok(());
            }
        }
        Ok(_) | Err(Error::TableMissing(_)) => {}
        Err(error) => return Err(error.into()),
    }
    let dialect = session.dialect();
    if dialect == Dialect::MySql {
        let name = if session.is_tidb() { TIDB_LOCK_NAME } else { MYSQL_LOCK_NAME };
        let lock = Sql::new(format!("SELECT GET_LOCK({name}, 2)"), vec![]);
        if session.query_first(lock, Row::int).await? != Some(1_i64) {
            return Err(Error::Contended("another broker is migrating".to_owned()).into());
        }
    }
    session.begin().await?;
    let result = apply(&mut session).await;
    session.end(result.is_ok()).await?;
    if dialect == Dialect::MySql {
        // TiDB takes the lock twice: when it prepares the statement, and when it runs it.
        session.run_script("DO RELEASE_ALL_LOCKS()").await?;
    }
    result
}

fn pending(version: i64) -> Result<&'static [Migration], OpenError> {
    let newer = OpenError::NewerSchema { found: version, known: MIGRATIONS.len() as i64 };
    usize::try_from(version).ok().and_then(|done| MIGRATIONS.get(done..)).ok_or(newer)
}

/// A newer broker may have applied more additions than this one knows.
fn pending_additions(count: i64) -> &'static [Migration] {
    usize::try_from(count).ok().and_then(|done| ADDITIONS.get(done..)).unwrap_or_default()
}

async fn apply(session: &mut Session) -> Result<(), OpenError> {
    let dialect = session.dialect();
    if dialect == Dialect::Postgres {
        session.run_script(POSTGRES_LOCK).await?;
    }
    session.run_script(&dialect.expand(COUNTERS)).await?;
    // Read the version again under the lock, because another broker may have migrated meanwhile.
    let version = session.get_counter(Counter::Schema).await?;
    for (version, migration) in (version + 1..).zip(pending(version)?) {
        run(session, migration).await?;
        session.upsert_counter(Counter::Schema, version).await?;
        tracing::info!(version, "migrated the database");
    }
    let count = session.get_counter(Counter::Additions).await?;
    for (addition, migration) in (count + 1..).zip(pending_additions(count)) {
        run(session, migration).await?;
        session.upsert_counter(Counter::Additions, addition).await?;
        tracing::info!(addition, "added to the database's tables");
    }
    Ok(())
}

async fn run(session: &mut Session, migration: &Migration) -> Result<()> {
    let dialect = session.dialect();
    let extra = if dialect == Dialect::Postgres { migration.postgres } else { "" };
    let script = dialect.expand(migration.common) + extra;
    for statement in script.split_terminator(";\n") {
        match session.run_script(statement).await {
            Err(Error::AlreadyExists(_)) => {}
            result => result?,
        }
    }
    Ok(())
}
