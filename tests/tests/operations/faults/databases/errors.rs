//! Errors of the servers, and logins, that a default installation does not show.

use rowmq_tests::{Database, Dialect, Http, Port, Process, eventually, rowmq};
use serde_json::json;

use super::{as_root, before_each_append, name_of, set};
use crate::rig::*;

#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_login_that_switches_its_role_runs_a_broker() {
    let database = Database::private(Dialect::Postgres).await;
    let hand_over = format!("ALTER DATABASE {} OWNER TO owner", name_of(&database));
    let switch = "ALTER ROLE rowmq SET role owner";
    as_root(&database, &["CREATE ROLE owner ROLE rowmq", &hand_over, switch]).await;
    let rig = Rig::on(database).await;
    let (topic, group) = rig.declare(json!({}), json!({})).await;

    // The broker asks the server about a slow connection, and must find that it is alive.
    rig.database.connect().await.execute(&before_each_append("PERFORM pg_sleep(2.5)")).await;
    topic.publish(numbered(0..1)).await;
    assert_eq!(numbers(&group.consume(1).await), [0]);
}

#[tokio::test]
#[ignore = "needs MariaDB; use tests/run"]
async fn running_out_of_prepared_statements_is_an_outage() {
    let rig = Rig::on(Database::private(Dialect::MariaDb).await).await;
    let (topic, _) = rig.declare(json!({}), json!({})).await;
    set(&rig.database, "max_prepared_stmt_count", "0").await;
    // Only a large message needs a prepared statement.
    topic.post(json!({"body": "x".repeat(500_000)})).await.refused(503, "unavailable");
    set(&rig.database, "max_prepared_stmt_count", "10000").await;
    topic.publish(numbered(0..1)).await;
}

/// A trigger makes MariaDB answer with the codes of the other products.
#[tokio::test]
#[ignore = "needs MariaDB; use tests/run"]
async fn the_codes_of_galera_and_tidb_are_retried_or_answered_with_503() {
    let (rig, topic, group) = Rig::with_group(Dialect::MariaDb, json!({})).await;
    let mut sql = rig.database.connect().await;
    // MyISAM keeps the deletion through the rollback, so each code is given once.
    sql.execute("CREATE TABLE planned (code INT) ENGINE = MyISAM").await;
    sql.execute(
        "CREATE TRIGGER hook BEFORE INSERT ON rowmq_segments FOR EACH ROW BEGIN \
         DECLARE next_code INT DEFAULT (SELECT MAX(code) FROM planned); DELETE FROM planned; \
         IF next_code IS NOT NULL THEN SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = next_code; \
         END IF; END",
    )
    .await;

    let (retried, outages) = ([1105, 8002, 8005, 8022, 8028], [1047, 8027, 8113]);
    for code in retried.into_iter().chain(outages) {
        sql.execute(&format!("INSERT INTO planned VALUES ({code})")).await;
        let status = topic.post(json!({"body": code})).await.status;
        assert_eq!(status, if retried.contains(&code) { 200 } else { 503 }, "for {code}");
        assert_eq!(sql.number("SELECT COUNT(*) FROM planned").await, 0);
    }
    assert_eq!(numbers(&group.consume(retried.len()).await), retried);
    group.assert_drained().await;
}

#[tokio::test]
#[ignore = "needs MariaDB; use tests/run"]
async fn a_migration_is_repeated_on_a_server_that_speaks_chinese() {
    let database = Database::private_with(Dialect::MariaDb, &["--lc-messages=zh_CN"]).await;
    let mut rig = Rig::on(database).await;
    let (topic, _) = rig.declare(json!({}), json!({})).await;
    // This is how a broker leaves the database if it dies while it migrates.
    let forget = "DELETE FROM rowmq_counters WHERE name IN ('schema', 'additions')";
    rig.database.connect().await.execute(forget).await;
    rig.broker.restart().await;
    assert!(rig.broker.log().contains("migrated the database"));
    topic.get().await.ok();
}

#[tokio::test]
#[ignore = "needs MariaDB; use tests/run"]
async fn a_broker_waits_for_another_that_is_slow_to_migrate() {
    let (database, port) = (Database::new(Dialect::MariaDb).await, Port::reserve());
    let mut other = database.connect().await;
    other.execute("DO GET_LOCK(CONCAT('rowmq.', CRC32(DATABASE())), 0)").await;
    let arguments = ["serve", "--database", database.url(), "--listen", &port.to_string()];
    let mut broker = Process::spawn("the broker", rowmq().args(arguments));
    eventually("an attempt has failed", async || {
        broker.assert_running();
        broker.log().contains("waiting to set up the tables")
    })
    .await;
    drop(other);
    let http = Http::new(format!("http://{port}"));
    eventually("the broker is ready", async || http.is_up("/readyz").await).await;
}
