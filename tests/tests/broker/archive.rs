//! The removal of consumed messages, which `firstOffset` shows.

use std::time::{Duration, Instant};

use rowmq_tests::{Dialect, eventually_eq, on_each_database};
use serde_json::{Value, json};

use crate::rig::*;

on_each_database!(
    messages_go_once_the_last_group_has_settled_them,
    unfinished_messages_outlast_the_retention,
    a_topic_without_groups_keeps_everything,
    retention_counts_from_the_settlement,
    a_shortened_retention_applies_to_what_is_stored,
);

fn keeping(retention: &str) -> Value {
    json!({"archive": {"retention": retention}})
}

async fn first_offset(group: &Group) -> u64 {
    integer(&group.stats().await["partitions"][0]["firstOffset"])
}

async fn wait_for_removal(group: &Group, offset: u64) {
    eventually_eq("firstOffset", offset, async || first_offset(group).await).await;
}

/// Returns once the broker has removed a message of another topic, and so has had its chance to
/// remove those under test.
async fn wait_for_a_sweep(rig: &Rig) {
    let topic = rig.topic("sweep");
    topic.put(keeping("0s")).await.ok();
    let group = rig.add_group("sweep", json!({"subscriptions": [{"topic": "sweep"}]})).await;
    topic.publish(numbered(0..1)).await;
    group.consume(1).await;
    wait_for_removal(&group, 1).await;
    tokio::time::sleep(QUIET).await;
}

async fn messages_go_once_the_last_group_has_settled_them(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, fast) = rig.declare(keeping("0s"), json!({})).await;
    let slow = rig.add_group("slow", json!({})).await;
    topic.publish(numbered(0..3)).await;
    topic.publish(numbered(3..6)).await;
    fast.consume(6).await;
    assert_eq!(numbers(&slow.consume(4).await), [0, 1, 2, 3]);
    wait_for_removal(&slow, 3).await;

    assert_eq!(numbers(&slow.consume(2).await), [4, 5]);
    wait_for_removal(&slow, 6).await;
    let latecomer = rig.add_group("latecomer", json!({})).await;
    topic.publish(numbered(6..7)).await;
    assert_eq!(numbers(&latecomer.consume(1).await), [6]);
    latecomer.assert_drained().await;
}

async fn unfinished_messages_outlast_the_retention(dialect: Dialect) {
    let mut rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(keeping("0s"), json!({"mode": "Ordered"})).await;
    for word in ["dead", "leased", "later", "retrying", "ok"] {
        topic.publish(keyed(word)).await;
    }
    group.nack(&group.take(1).await, json!({"dead": true})).await;
    let (leased, retrying) = (group.take(1).await, group.take(1).await);
    assert_eq!(words(&group.consume(1).await), "ok");
    group.put(json!({"mode": "Ordered", "paused": true})).await.ok();
    group.nack(&retrying, json!({"delay": "1ms"})).await;

    wait_for_a_sweep(&rig).await;
    // A new process has nothing in its cache.
    rig.broker.restart().await;
    group.put(json!({"mode": "Ordered"})).await.ok();
    group.release(&leased).await;
    assert_eq!(words(&group.consume(3).await), "leased later retrying");

    wait_for_removal(&group, 5).await;
    rig.broker.restart().await;
    assert_eq!(words(&group.dead_letters().await), "dead");
    group.replay(json!({"all": true})).await;
    assert_eq!(words(&group.consume(1).await), "dead");
    group.assert_drained().await;
}

async fn a_topic_without_groups_keeps_everything(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let topic = rig.topic("orders");
    topic.put(keeping("0s")).await.ok();
    topic.publish(numbered(0..3)).await;
    wait_for_a_sweep(&rig).await;

    let group = rig.add_group("billing", json!({})).await;
    assert_eq!(first_offset(&group).await, 0);
    assert_eq!(numbers(&group.take(3).await), [0, 1, 2]);
}

async fn retention_counts_from_the_settlement(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(keeping("4s"), json!({})).await;
    topic.publish(numbered(0..1)).await;
    let held = group.take(1).await;
    tokio::time::sleep(Duration::from_secs(4)).await;

    let settled = Instant::now();
    group.ack(&held).await;
    wait_for_removal(&group, 1).await;
    assert!(settled.elapsed() >= Duration::from_secs(4), "gone after {:?}", settled.elapsed());
}

async fn a_shortened_retention_applies_to_what_is_stored(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(keeping("forever"), json!({})).await;
    topic.publish(numbered(0..2)).await;
    group.consume(2).await;
    wait_for_a_sweep(&rig).await;
    assert_eq!(first_offset(&group).await, 0);

    topic.put(keeping("0s")).await.ok();
    wait_for_removal(&group, 2).await;
}
