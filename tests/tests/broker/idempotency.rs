//! `Idempotency-Key`, which makes a publish safe to repeat.

use futures::future::join_all;
use rowmq_tests::{Broker, Database, Dialect, eventually, on_each_database};
use serde_json::json;

use crate::rig::*;

on_each_database!(
    a_repeat_gets_the_first_answer_even_after_a_kill,
    other_content_under_the_same_key_is_refused,
    a_key_belongs_to_its_path_and_keeps_its_case,
    keys_that_start_alike_are_told_apart,
    a_key_belongs_to_its_token,
    simultaneous_repeats_store_one_copy,
    a_refused_publish_does_not_use_up_its_key,
    a_repeat_is_answered_although_the_backlog_is_full,
);

async fn a_repeat_gets_the_first_answer_even_after_a_kill(dialect: Dialect) {
    let (mut rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let topic = topic.with_idempotency_key("once");
    let batch = [json!({"body": 0}), json!({"body": 1, "delay": "1ms"})];
    let ids = topic.publish(batch.clone()).await;
    assert_eq!(topic.publish(batch.clone()).await, ids);
    assert_eq!(texts(&group.consume(2).await, "id"), ids);

    rig.broker.restart().await;
    assert_eq!(topic.publish(batch).await, ids);
    group.assert_drained().await;
}

async fn other_content_under_the_same_key_is_refused(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let topic = topic.with_idempotency_key("once");
    let first = topic.post(json!({"body": 0})).await.ok();
    for other in [json!({"body": 1}), json!({"body": 0, "key": "k"})] {
        topic.post(other).await.refused(422, "idempotency_mismatch");
    }
    assert_eq!(topic.post(json!({"body": 0})).await.ok(), first);
    assert_eq!(group.counts().await.ready, 1);
}

async fn a_key_belongs_to_its_path_and_keeps_its_case(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let longest = "k".repeat(1024);
    let mut ids = Vec::new();
    for (topic, key) in [("a", "bc"), ("a", "BC"), ("A", "bc"), ("ab", "c"), ("a", &longest)] {
        ids.extend(rig.topic(topic).with_idempotency_key(key).publish(numbered(0..1)).await);
    }
    ids.sort();
    ids.dedup();
    assert_eq!(ids.len(), 5);

    let too_long = rig.topic("a").with_idempotency_key(&format!("{longest}k"));
    too_long.post(json!({"body": 0})).await.assert_invalid("Idempotency-Key");
}

async fn keys_that_start_alike_are_told_apart(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    for length in 1..=40 {
        topic.with_idempotency_key(&"0".repeat(length)).publish(numbered(0..1)).await;
    }
    assert_eq!(group.counts().await.ready, 40);
}

async fn a_key_belongs_to_its_token(dialect: Dialect) {
    let database = Database::migrated(dialect).await;
    let mut ids = Vec::new();
    for token in ["the-first-token", "the-second-token"] {
        let broker = Broker::on(&database).token(token).start().await;
        let topic = Topic::new(broker.http(), "orders").with_idempotency_key("once");
        ids.extend(topic.publish(numbered(0..1)).await);
    }
    assert_ne!(ids[0], ids[1]);
}

async fn simultaneous_repeats_store_one_copy(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    for round in 0..10 {
        let topic = topic.with_idempotency_key(&format!("round-{round}"));
        let answers = join_all((0..8).map(|_| topic.publish(numbered(0..3)))).await;
        assert!(answers.iter().all(|ids| *ids == answers[0]), "{answers:?}");
    }
    assert_eq!(group.counts().await.ready, 30);
}

async fn a_refused_publish_does_not_use_up_its_key(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"maxMessageBytes": 1}), json!({})).await;
    let topic = topic.with_idempotency_key("once");
    topic.post(json!({"body": 10})).await.refused(413, "too_large");
    topic.post(json!({"body": 1})).await.ok();
    assert_eq!(numbers(&group.take(1).await), [1]);
}

async fn a_repeat_is_answered_although_the_backlog_is_full(dialect: Dialect) {
    let (_rig, topic, _) = Rig::with_group(dialect, json!({})).await;
    let repeatable = topic.with_idempotency_key("once");
    let ids = repeatable.publish(numbered(0..100)).await;
    topic.put(json!({"maxBacklogBytes": 1})).await.ok();
    let is_full = async || topic.post(json!({"body": 0})).await.status == 429;
    eventually("the backlog is full", is_full).await;

    assert_eq!(repeatable.publish(numbered(0..100)).await, ids);
}
