//! What happens to waiting messages when the configuration, the clock or the server changes.

mod cached;
mod clock;
mod clock_races;
mod races;
mod server;
mod settings;
mod ttl;

use jiff::{SignedDuration, Timestamp};
use rowmq_tests::{Database, Dialect, eventually};
use serde_json::Value;

use crate::rig::*;

async fn status(rig: &Rig, id: &str) -> Value {
    rig.http().get(&format!("/v1/messages/{id}")).await.ok()["status"].take()
}

const LOCKING_PARTITIONS: &str = "FROM rowmq_partitions%FOR UPDATE";

async fn wait_until_blocked(database: &Database, statement: &str) {
    let mut watcher = database.connect().await;
    let waiting = match database.dialect() {
        Dialect::Postgres => {
            "pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock' AND query"
        }
        _ => "information_schema.processlist WHERE db = DATABASE() AND info",
    };
    let is_other = match database.dialect() {
        Dialect::Postgres => "pid <> pg_backend_pid()",
        _ => "id <> CONNECTION_ID()",
    };
    let waiting = format!("SELECT COUNT(*) FROM {waiting} LIKE 'SELECT%{statement}%'");
    let waiting = format!("{waiting} AND {is_other}");
    eventually("the statement waits", async || watcher.number(&waiting).await > 0).await;
}

async fn a_day_ahead(dialect: Dialect) -> Rig {
    let database = Database::with_clock(dialect).await;
    database.set_clock(86_400);
    Rig::on(database).await
}

fn in_hours(hours: i64) -> Timestamp {
    Timestamp::now() + SignedDuration::from_hours(hours)
}

async fn wait_until_due_in_two_hours(rig: &Rig, id: &str) {
    let path = format!("/v1/messages/{id}");
    let due_at = async || time(&rig.http().get(&path).await.ok()["dueAt"]);
    eventually("the delay has started again", async || due_at().await < in_hours(3)).await;
    assert!(due_at().await > in_hours(1));
}
