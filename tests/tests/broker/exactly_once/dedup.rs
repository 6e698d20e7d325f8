//! `dedupId`, which makes a message safe to send again.

use std::time::{Duration, Instant};

use futures::future::join_all;
use rowmq_tests::{Dialect, eventually, eventually_eq, on_each_database, on_each_server};
use serde_json::{Value, json};

use crate::rig::*;

on_each_database!(
    a_repeat_gets_the_first_id_even_after_a_kill,
    a_dedup_id_belongs_to_its_topic,
    a_dedup_id_is_free_again_after_the_window,
    only_what_is_new_counts_against_a_full_backlog,
);
on_each_server!(brokers_that_race_store_one_copy);

fn once(id: &str, body: u64) -> Value {
    json!({"body": body, "dedupId": id})
}

async fn a_repeat_gets_the_first_id_even_after_a_kill(dialect: Dialect) {
    let (mut rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let delayed = merged(once("b", 1), json!({"delay": "100ms"}));
    let ids = topic.publish([once("a", 0), delayed, once("a", 7), once("A", 2)]).await;
    assert_eq!(ids[0], ids[2]);

    rig.broker.restart().await;
    let again = topic.publish([once("b", 8), once("c", 3), once("a", 9)]).await;
    assert_eq!([&again[0], &again[2]], [&ids[1], &ids[0]]);
    assert_eq!(numbers(&group.consume(4).await), [0, 1, 2, 3]);
    assert_eq!(topic.publish([once("a", 0)]).await, ids[..1]);
    group.assert_drained().await;
    topic.post(once("", 0)).await.assert_invalid("dedupId");
}

async fn a_dedup_id_belongs_to_its_topic(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let first = topic.publish([once("a", 0)]).await;
    assert_ne!(rig.topic("refunds").publish([once("a", 1)]).await, first);

    topic.force_delete().await;
    assert_ne!(topic.publish([once("a", 2)]).await, first);
    assert_eq!(numbers(&group.consume(1).await), [2]);
}

async fn a_dedup_id_is_free_again_after_the_window(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"dedupWindow": "500ms"}), json!({})).await;
    let started = Instant::now();
    let first = topic.publish([once("a", 0)]).await;
    eventually("it is stored again", async || topic.publish([once("a", 1)]).await != first).await;
    assert!(started.elapsed() >= Duration::from_millis(500));
    assert_eq!(numbers(&group.consume(2).await), [0, 1]);
    group.assert_drained().await;

    let mut session = rig.database.connect().await;
    eventually_eq("the rows", 0, async || session.number("SELECT COUNT(*) FROM rowmq_dedup").await)
        .await;
}

async fn only_what_is_new_counts_against_a_full_backlog(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"maxBacklogBytes": 1}), json!({})).await;
    let first = topic.publish([once("a", 0)]).await;
    topic.post(once("b", 1)).await.refused(429, "backlog_full");
    assert_eq!(topic.publish([once("a", 0)]).await, first);

    group.consume(1).await;
    topic.publish([once("b", 2)]).await;
    assert_eq!(numbers(&group.consume(1).await), [2]);
}

async fn brokers_that_race_store_one_copy(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    // The copies go to different partitions, so no partition's lock keeps them apart.
    let (topic, group) = rig.declare(json!({"partitions": 8}), json!({})).await;
    let other = rig.add_broker().await;
    let topics = [topic.via(&other), topic];
    for round in 0..20 {
        let message = once(&round.to_string(), round);
        let answers = join_all(topics.iter().map(|topic| topic.publish([message.clone()]))).await;
        assert_eq!(answers[0], answers[1]);
    }
    assert_eq!(numbers(&group.consume(20).await), Vec::from_iter(0..20));
    group.assert_drained().await;
}
