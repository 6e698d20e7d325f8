//! Which messages a group gets.

use rowmq_tests::{Dialect, on_each_database};
use serde_json::{Value, json};

use crate::rig::*;

on_each_database!(
    every_group_gets_every_message,
    start_at_applies_once_when_a_subscription_is_added,
    a_subscription_older_than_its_topic_misses_nothing,
    topics_narrows_a_receive,
    a_busy_topic_does_not_starve_another,
    dropping_a_subscription_with_messages_needs_force,
);

fn subscribing(topics: &[&str]) -> Value {
    json!({"subscriptions": Vec::from_iter(topics.iter().map(|topic| json!({"topic": topic})))})
}

async fn every_group_gets_every_message(dialect: Dialect) {
    let (rig, topic, billing) = Rig::with_group(dialect, json!({})).await;
    let audit = rig.add_group("audit", json!({})).await;
    let ids = sorted(topic.publish(numbered(0..5)).await);

    assert_eq!(sorted(texts(&billing.consume(5).await, "id")), ids);
    assert_eq!(audit.counts().await, Counts { ready: 5, ..Counts::NONE });
    assert_eq!(sorted(texts(&audit.consume(5).await, "id")), ids);
    let latecomer = rig.add_group("latecomer", json!({})).await;
    assert_eq!(sorted(texts(&latecomer.consume(5).await, "id")), ids);
}

async fn start_at_applies_once_when_a_subscription_is_added(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (orders, refunds) = (rig.topic("orders"), rig.topic("refunds"));
    orders.publish(numbered(0..2)).await;
    refunds.publish(numbered(10..12)).await;
    let group = rig.add_group("billing", json!({"startAt": "Latest"})).await;
    orders.publish(numbered(2..3)).await;

    let both = subscribing(&["orders", "refunds"]);
    group.put(merged(both.clone(), json!({"startAt": "Latest"}))).await.ok();
    refunds.publish(numbered(12..13)).await;
    group.put(merged(both, json!({"startAt": "Earliest"}))).await.ok();

    assert_eq!(numbers(&group.consume(2).await), [2, 12]);
    group.assert_drained().await;
}

async fn a_subscription_older_than_its_topic_misses_nothing(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let group = rig.add_group("billing", json!({"startAt": "Latest"})).await;
    assert_eq!(group.counts().await, Counts::NONE);
    let waiting = group.start_waiting("early").await;

    let topic = rig.topic("orders");
    topic.put(json!({"partitions": 3})).await.ok();
    topic.publish(numbered(0..6)).await;
    let first = list(waiting.await.unwrap().ok(), "messages");
    assert_eq!(numbers(&[first, group.take(5).await].concat()), [0, 1, 2, 3, 4, 5]);
}

async fn topics_narrows_a_receive(dialect: Dialect) {
    let (rig, orders, group) = Rig::with_group(dialect, subscribing(&["orders", "refunds"])).await;
    let spec = group.get().await.ok();
    orders.publish(numbered(0..2)).await;
    rig.topic("refunds").publish(numbered(2..3)).await;

    let refunds = group.receive(json!({"max": 10, "topics": ["refunds"]})).await;
    assert_eq!(texts(&refunds, "topic"), ["refunds"]);
    let answer = group.post("receive", json!({"topics": ["orders", "other"]})).await;
    assert!(text(&answer.refused(400, "invalid")["field"]).starts_with("topics"), "{answer}");

    assert_eq!(group.get().await.ok(), spec);
    assert_eq!(texts(&group.take(2).await, "topic"), ["orders", "orders"]);
}

async fn a_busy_topic_does_not_starve_another(dialect: Dialect) {
    let (rig, orders, group) = Rig::with_group(dialect, subscribing(&["orders", "refunds"])).await;
    orders.publish(numbered(0..100)).await;
    rig.topic("refunds").publish(numbered(0..100)).await;

    let mut topics = Vec::new();
    for _ in 0..40 {
        topics.extend(texts(&group.consume(1).await, "topic"));
    }
    assert!(topics.iter().any(|topic| *topic != topics[0]), "only {} was served", topics[0]);
}

async fn dropping_a_subscription_with_messages_needs_force(dialect: Dialect) {
    let (rig, orders, group) = Rig::with_group(dialect, subscribing(&["orders", "refunds"])).await;
    orders.publish(numbered(0..1)).await;
    rig.topic("refunds").publish(numbered(1..2)).await;
    let without_orders = subscribing(&["refunds"]);

    group.put(without_orders.clone()).await.refused(409, "not_empty");
    let held = group.take_with(1, json!({"topics": ["orders"]})).await;
    group.nack(&held, json!({"dead": true})).await;
    group.put(without_orders.clone()).await.refused(409, "not_empty");

    rig.http().put(&group.path("?force=true"), without_orders).await.ok();
    assert_eq!(numbers(&group.consume(1).await), [1]);
    group.assert_drained().await;
    group.put(subscribing(&["other"])).await.ok();
}
