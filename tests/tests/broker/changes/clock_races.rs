//! The database's clock steps back by a day after a broker has read it, and before the broker acts.

use std::time::Duration;

use rowmq_tests::{Blow, Broker, Database, Dialect, Proxy, on_each_server};
use serde_json::json;
use tokio::time::sleep;

use super::*;
use crate::transactions::Producer;

on_each_server!(
    a_round_with_an_old_reading_takes_no_new_delay_for_due,
    a_delay_that_is_committed_after_the_step_starts_again,
);

async fn a_round_with_an_old_reading_takes_no_new_delay_for_due(dialect: Dialect) {
    let rig = a_day_ahead(dialect).await;
    rig.topic("first").put(json!({})).await.ok();
    let mut holder = rig.database.connect().await;
    let first = holder.number("SELECT id FROM rowmq_partitions").await;
    let (topic, group) = rig.declare(json!({}), json!({})).await;
    let other = rig.add_broker().await;

    // The prepare waits for one topic, and so gets to the other one after the publish.
    holder.execute("BEGIN").await;
    holder.execute(&format!("SELECT * FROM rowmq_partitions WHERE id = {first} FOR UPDATE")).await;
    let messages = json!([{"topic": "first", "body": 0}, {"topic": "orders", "body": 0}]);
    let producer = Producer::at(&rig.broker);
    let prepare = tokio::spawn(async move { producer.prepare(messages).await });
    wait_until_blocked(&rig.database, LOCKING_PARTITIONS).await;
    rig.database.set_clock(0);
    let ids = topic.via(&other).publish([json!({"body": 1, "delay": "2h"})]).await;
    holder.execute("COMMIT").await;
    prepare.await.unwrap();

    assert_eq!(status(&rig, &ids[0]).await, "delayed");
    group.assert_nothing_comes().await;
}

async fn a_delay_that_is_committed_after_the_step_starts_again(dialect: Dialect) {
    let database = Database::with_clock(dialect).await;
    database.set_clock(86_400);
    let proxy = Proxy::to(database.address()).await;
    let rig = Rig { broker: Broker::through(&database, &proxy).start().await, database };
    let (topic, _) = rig.declare(json!({}), json!({})).await;

    // The round is past its last reading, and stays open while the broker notices the step.
    proxy.trap(&[b"INSERT INTO rowmq_delayed"], Blow::LagRequest(Duration::from_secs(3)));
    let publish =
        tokio::spawn(async move { topic.publish([json!({"body": 0, "delay": "2h"})]).await });
    sleep(Duration::from_millis(500)).await;
    proxy.resume();
    rig.database.set_clock(0);
    wait_until_due_in_two_hours(&rig, &publish.await.unwrap()[0]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn an_old_reading_forgets_no_new_dedup_id_or_idempotency_key() {
    for (table, statement) in [("rowmq_dedup", " digest"), ("rowmq_requests", " 1")] {
        let rig = a_day_ahead(Dialect::Postgres).await;
        let (topic, _) = rig.declare(json!({"dedupWindow": "1h"}), json!({})).await;
        let (topic, message) = match table {
            "rowmq_dedup" => (topic, json!({"body": 0, "dedupId": "once"})),
            _ => (topic.with_idempotency_key("once"), json!({"body": 0})),
        };
        let ids = topic.publish([message.clone()]).await;

        // While the search for expired rows waits, the row becomes one from after the step.
        let mut holder = rig.database.connect().await;
        holder.execute("BEGIN").await;
        holder.execute(&format!("LOCK TABLE {table}")).await;
        wait_until_blocked(&rig.database, &format!("{statement} FROM {table}")).await;
        rig.database.set_clock(0);
        holder.execute(&format!("UPDATE {table} SET expires_at = expires_at - 86400000")).await;
        holder.execute("COMMIT").await;
        sleep(Duration::from_millis(500)).await;
        assert_eq!(topic.publish([message]).await, ids, "{table}");
    }
}
