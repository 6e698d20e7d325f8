//! A broker is ready only while a publish would work, and follows its database to another server.

use rowmq_tests::{
    Broker, Database, Dialect, Proxy, eventually, eventually_eq, on_each_database, on_each_server,
};
use serde_json::json;

use super::{name_of, set};
use crate::rig::*;

on_each_server!(
    a_read_only_database_makes_the_broker_unready,
    all_connections_follow_a_switch_over_that_leaves_the_old_primary_up,
);
on_each_database!(a_missing_log_table_makes_the_broker_unready);

async fn set_read_only(database: &Database, value: &str) {
    let is_postgres = database.dialect() == Dialect::Postgres;
    let name = if is_postgres { "default_transaction_read_only" } else { "read_only" };
    set(database, name, value).await;
}

async fn wait_for_readiness(broker: &Broker, is_ready: bool) {
    let expected = if is_ready { (200, 1.0) } else { (503, 0.0) };
    eventually_eq("readiness and rowmq_database_up", expected, async || {
        (broker.http().get("/readyz").await.status, broker.metrics(["database_up"]).await[0])
    })
    .await;
}

async fn a_read_only_database_makes_the_broker_unready(dialect: Dialect) {
    let rig = Rig::on(Database::private(dialect).await).await;
    let (topic, group) = rig.declare(json!({}), json!({})).await;

    // No request has to fail first.
    set_read_only(&rig.database, "on").await;
    wait_for_readiness(&rig.broker, false).await;
    topic.post(json!({"body": 0})).await.refused(503, "unavailable");
    topic.get().await.ok();

    set_read_only(&rig.database, "off").await;
    wait_for_readiness(&rig.broker, true).await;
    topic.publish(numbered(1..2)).await;
    assert_eq!(numbers(&group.consume(1).await), [1]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn commits_that_wait_for_an_absent_standby_make_the_broker_unready() {
    let rig = Rig::on(Database::private(Dialect::Postgres).await).await;
    set(&rig.database, "synchronous_standby_names", "absent").await;
    wait_for_readiness(&rig.broker, false).await;
    set(&rig.database, "synchronous_standby_names", "").await;
    wait_for_readiness(&rig.broker, true).await;
}

async fn a_missing_log_table_makes_the_broker_unready(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let mut sql = rig.database.connect().await;
    sql.execute("ALTER TABLE rowmq_segments RENAME TO mislaid").await;
    wait_for_readiness(&rig.broker, false).await;
    sql.execute("ALTER TABLE mislaid RENAME TO rowmq_segments").await;
    wait_for_readiness(&rig.broker, true).await;
}

async fn all_connections_follow_a_switch_over_that_leaves_the_old_primary_up(dialect: Dialect) {
    let (first, second) = tokio::join!(Database::private(dialect), Database::private(dialect));
    second.connect().await.execute(&format!("CREATE DATABASE {}", name_of(&first))).await;
    // Each server has a topic that the other lacks, which shows where a read has gone.
    let address = Proxy::to(second.address()).await;
    let broker = Broker::through(&first, &address).start().await;
    Topic::new(broker.http(), "on-second").put(json!({})).await.ok();
    drop(broker);
    address.aim_at(first.address());
    let broker = Broker::through(&first, &address).start().await;
    Topic::new(broker.http(), "on-first").put(json!({})).await.ok();
    let follows = async |name: &str| {
        let topic = Topic::new(broker.http(), name);
        eventually(&format!("{name} is found"), async || topic.get().await.status == 200).await;
        topic.publish(numbered(0..1)).await;
    };

    address.aim_at(second.address());
    set_read_only(&first, "on").await;
    follows("on-second").await;

    // This time the old primary still takes writes, so no statement fails.
    set_read_only(&first, "off").await;
    address.aim_at(first.address());
    follows("on-first").await;
}
