//! A request is held up between two of its statements, while the world moves on.

use std::time::Duration;

use jiff::Timestamp;
use rowmq_tests::{Broker, Database, Dialect, Session, on_each_server};
use serde_json::json;
use tokio::task::JoinHandle;

use super::*;

on_each_server!(
    a_receive_that_waited_for_a_lock_obeys_a_pause,
    a_lease_starts_after_the_wait_for_a_lock,
    a_waiting_publish_is_refused_once_its_token_has_lost_the_topic,
    a_publish_that_waited_for_a_lock_obeys_a_revocation,
);

/// Runs `lock` in a transaction, and starts a receive whose `statement` then waits for it.
async fn hold_up(
    rig: &Rig,
    group: &Group,
    lock: &str,
    statement: &str,
) -> (Session, JoinHandle<Vec<Value>>) {
    let mut holder = rig.database.connect().await;
    holder.execute("BEGIN").await;
    holder.execute(lock).await;
    let group = group.clone();
    let receive = tokio::spawn(async move { group.receive(json!({"max": 10})).await });
    wait_until_blocked(&rig.database, statement).await;
    (holder, receive)
}

async fn hold_up_at_cursor(rig: &Rig, group: &Group) -> (Session, JoinHandle<Vec<Value>>) {
    hold_up(rig, group, "SELECT * FROM rowmq_cursors FOR UPDATE", "FROM rowmq_cursors%FOR UPDATE")
        .await
}

async fn a_receive_that_waited_for_a_lock_obeys_a_pause(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..1)).await;
    let (mut holder, receive) = hold_up_at_cursor(&rig, &group).await;
    group.put(json!({"paused": true})).await.ok();
    holder.execute("COMMIT").await;
    assert_eq!(receive.await.unwrap().len(), 0);
}

async fn a_lease_starts_after_the_wait_for_a_lock(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let ids = topic.publish(numbered(0..1)).await;
    let (mut holder, receive) = hold_up_at_cursor(&rig, &group).await;
    tokio::time::sleep(Duration::from_millis(20)).await;
    let unlocked_at = Timestamp::now();
    holder.execute("COMMIT").await;
    assert_eq!(receive.await.unwrap().len(), 1);
    let message = rig.http().get(&format!("/v1/messages/{}", ids[0])).await.ok();
    let started_at = time(&message["trace"]["attempts"][0]["startedAt"]);
    assert!(started_at.as_millisecond() >= unlocked_at.as_millisecond(), "{message}");
}

async fn a_waiting_publish_is_refused_once_its_token_has_lost_the_topic(dialect: Dialect) {
    let database = Database::new(dialect).await;
    let broker = Broker::on(&database).token("the-admin-token-of-this-test").start().await;
    let rig = Rig { broker, database };
    rig.declare(json!({}), json!({})).await;
    let issued = rig.http().put("/v1/tokens/shop", json!({"publish": ["orders"]})).await.ok();
    let topic = Topic::new(&rig.http().with_token(text(&issued["token"])), "orders");
    let mut holder = rig.database.connect().await;
    holder.execute("BEGIN").await;
    holder.execute("SELECT * FROM rowmq_partitions FOR UPDATE").await;
    let publish = tokio::spawn(async move { topic.post(json!({"body": 0})).await });
    wait_until_blocked(&rig.database, LOCKING_PARTITIONS).await;
    rig.http().put("/v1/tokens/shop", json!({"publish": ["refunds"]})).await.ok();
    publish.await.unwrap().refused(403, "forbidden");
}

async fn a_publish_that_waited_for_a_lock_obeys_a_revocation(dialect: Dialect) {
    let database = Database::new(dialect).await;
    let broker = Broker::on(&database).token("the-admin-token-of-this-test").start().await;
    let rig = Rig { broker, database };
    let (_, group) = rig.declare(json!({}), json!({})).await;
    let issued = rig.http().put("/v1/tokens/shop", json!({"publish": ["orders"]})).await.ok();
    let topic = Topic::new(&rig.http().with_token(text(&issued["token"])), "orders");
    let mut holder = rig.database.connect().await;
    holder.execute("BEGIN").await;
    holder.execute("SELECT * FROM rowmq_partitions FOR UPDATE").await;
    let publish = tokio::spawn(async move { topic.post(json!({"body": 0})).await });
    wait_until_blocked(&rig.database, LOCKING_PARTITIONS).await;
    rig.http().delete("/v1/tokens/shop").await.assert_status(204);
    holder.execute("COMMIT").await;
    publish.await.unwrap().refused(401, "unauthorized");
    group.assert_drained().await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_widened_filter_holds_for_a_message_that_is_published_after_it() {
    let tags = |tags: &[&str]| json!({"subscriptions": [{"topic": "orders", "tags": tags}]});
    let (rig, topic, group) = Rig::with_group(Dialect::Postgres, tags(&["old"])).await;
    let other = rig.add_broker().await;
    topic.publish([json!({"tag": "neither", "body": 0})]).await;
    let (mut holder, receive) =
        hold_up(&rig, &group.via(&other), "LOCK TABLE rowmq_cursors", " c.id, p.id").await;
    group.put(tags(&["old", "new"])).await.ok();
    topic.publish([json!({"tag": "new", "body": 1})]).await;
    holder.execute("COMMIT").await;
    let mut got = receive.await.unwrap();
    got.extend(group.receive(json!({"max": 10})).await);
    assert_eq!(numbers(&got), [1]);
}
