//! Deleting topics and groups, and creating them again.

use rowmq_tests::{Dialect, on_each_database};
use serde_json::{Value, json};

use crate::rig::*;

on_each_database!(
    unfinished_messages_prevent_a_deletion,
    messages_that_no_group_has_seen_prevent_a_deletion,
    a_recreated_topic_inherits_nothing,
    a_recreated_group_inherits_nothing,
    deleting_a_group_ends_its_polls_and_spares_other_groups,
);

async fn unfinished_messages_prevent_a_deletion(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let assert_both_refused = async || {
        topic.delete().await.refused(409, "not_empty");
        group.delete().await.refused(409, "not_empty");
    };
    topic.publish(numbered(0..1)).await;
    assert_both_refused().await;
    let held = group.take(1).await;
    assert_both_refused().await;
    group.nack(&held, json!({"delay": "300ms"})).await;
    assert_both_refused().await;
    group.nack(&group.take(1).await, json!({"dead": true})).await;
    assert_both_refused().await;

    group.replay(json!({"all": true})).await;
    group.consume(1).await;
    topic.delete().await.assert_status(204);
    group.delete().await.assert_status(204);
    for answer in [topic.get().await, topic.delete().await, group.get().await, group.delete().await]
    {
        answer.refused(404, "not_found");
    }
}

async fn messages_that_no_group_has_seen_prevent_a_deletion(dialect: Dialect) {
    let (rig, delayed, _) = Rig::with_group(dialect, json!({})).await;
    delayed.publish([json!({"body": 0, "delay": "1h"})]).await;
    let unsubscribed = rig.topic("unsubscribed");
    unsubscribed.publish(numbered(0..1)).await;

    for topic in [delayed, unsubscribed] {
        topic.delete().await.refused(409, "not_empty");
        topic.force_delete().await;
    }
    assert_eq!(rig.http().get("/v1/topics").await.ok()["topics"], json!([]));
}

/// Leaves one message in each state, and gives the one that is held.
async fn fill(topic: &Topic, group: &Group) -> Vec<Value> {
    topic.publish(numbered(0..4)).await;
    group.nack(&group.take(1).await, json!({"dead": true})).await;
    group.nack(&group.take(1).await, json!({"delay": "1h"})).await;
    group.take_with(1, json!({"consumer": "old"})).await
}

async fn a_recreated_topic_inherits_nothing(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let old = fill(&topic, &group).await;
    topic.publish([json!({"body": 4, "delay": "300ms"})]).await;
    topic.force_delete().await;
    topic.put(json!({"partitions": 2, "routing": "First"})).await.ok();
    group.assert_drained().await;
    assert!(group.dead_letters().await.is_empty());

    topic.publish(numbered(10..14)).await;
    let new = group.take(4).await;
    assert_eq!(numbers(&new), [10, 11, 12, 13]);
    assert_eq!(integers(&new, "attempt"), [1; 4]);
    group.assert_stale(&old).await;
    assert_eq!(group.counts().await, Counts { in_flight: 4, ..Counts::NONE });
}

async fn a_recreated_group_inherits_nothing(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let old = fill(&topic, &group).await;
    group.force_delete().await;
    group.put(json!({"mode": "Ordered"})).await.ok();
    assert_eq!(group.counts().await, Counts { ready: 4, ..Counts::NONE });
    assert!(group.consumers().await.is_empty());

    for _ in 0..4 {
        assert_eq!(group.take(1).await[0]["attempt"], 1);
    }
    group.assert_stale(&old).await;
    assert_eq!(group.counts().await, Counts { in_flight: 4, ..Counts::NONE });
}

async fn deleting_a_group_ends_its_polls_and_spares_other_groups(dialect: Dialect) {
    let (rig, topic, kept) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..2)).await;
    let doomed = rig.add_group("doomed", json!({"startAt": "Latest"})).await;
    let waiter = doomed.start_waiting("c1").await;

    doomed.delete().await.assert_status(204);
    waiter.await.unwrap().refused(404, "not_found");
    assert_eq!(numbers(&kept.consume(2).await), [0, 1]);
}
