//! Listing and replaying the messages that a group gave up on.

use rowmq_tests::{Dialect, on_each_database};
use serde_json::json;

use crate::rig::*;

on_each_database!(
    the_last_failure_leaves_a_dead_letter_with_its_reason,
    dead_letters_are_paged_across_partitions,
    a_replay_by_id_gives_the_same_message_with_fresh_attempts,
    a_replay_of_all_reaches_only_its_own_group,
    a_replayed_message_waits_for_its_key,
);

async fn the_last_failure_leaves_a_dead_letter_with_its_reason(dialect: Dialect) {
    let retry = json!({"interval": "0s", "maxAttempts": 3});
    let (mut rig, topic, group) = Rig::with_group(dialect, json!({"retry": retry})).await;
    let message = json!({"bodyBase64": "AP8=", "key": "k", "tag": "t", "headers": {"h": "v"}});
    let ids = topic.publish([message.clone()]).await;
    let mut held = Vec::new();
    for attempt in 1..=3 {
        held = group.take(1).await;
        group.nack(&held, json!({"reason": format!("failure {attempt}")})).await;
    }
    rig.broker.restart().await;

    let dead = group.dead_letters().await;
    let added = json!({
        "id": ids[0], "topic": "orders", "attempts": 3, "reason": "failure 3",
        "publishedAt": held[0]["publishedAt"], "deadAt": dead[0]["deadAt"],
    });
    assert_eq!(dead, [merged(message, added)]);
    assert!(time(&dead[0]["deadAt"]) >= time(&dead[0]["publishedAt"]));
    group.assert_nothing_comes().await;
    assert_eq!(group.counts().await, Counts { dead: 1, ..Counts::NONE });
}

async fn dead_letters_are_paged_across_partitions(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let spread = json!({"partitions": 3, "routing": "RoundRobin"});
    let (topic, group) = rig.declare(spread, json!({})).await;
    topic.publish(numbered(0..25)).await;
    group.nack(&group.take(25).await, json!({"dead": true})).await;

    for limit in [1, 4, 25] {
        let dead = all_pages(rig.http(), &group.path("/dead-letters"), "messages", limit).await;
        assert_eq!(numbers(&dead), Vec::from_iter(0..25));
        assert_eq!(integers(&dead, "attempts"), [1; 25]);
    }
}

async fn a_replay_by_id_gives_the_same_message_with_fresh_attempts(dialect: Dialect) {
    let retry = json!({"interval": "0s", "maxAttempts": 2});
    let (_rig, topic, group) = Rig::with_group(dialect, json!({"retry": retry})).await;
    let ids = topic.publish(numbered(0..3)).await;
    group.nack(&group.take(3).await, json!({})).await;
    group.nack(&group.take(3).await, json!({})).await;

    let request = json!({"ids": [ids[1], ids[1], "1"]});
    assert_eq!(group.replay(request.clone()).await, 1);
    assert_eq!(group.replay(request).await, 0);
    assert_eq!(numbers(&group.dead_letters().await), [0, 2]);

    for attempt in 1..=2 {
        let held = group.take(1).await;
        assert_eq!((text(&held[0]["id"]), integer(&held[0]["attempt"])), (&*ids[1], attempt));
        group.nack(&held, json!({})).await;
    }
    assert_eq!(numbers(&group.dead_letters().await), [0, 1, 2]);
}

async fn a_replay_of_all_reaches_only_its_own_group(dialect: Dialect) {
    let (rig, topic, billing) = Rig::with_group(dialect, json!({})).await;
    let audit = rig.add_group("audit", json!({})).await;
    topic.publish(numbered(0..2500)).await;
    billing.nack(&billing.take(2500).await, json!({"dead": true})).await;
    let held = audit.take(2500).await;
    audit.nack(&held[..1], json!({"dead": true})).await;
    audit.ack(&held[1..]).await;

    assert_eq!(audit.replay(json!({"ids": [held[1]["id"]]})).await, 0);
    assert_eq!(billing.replay(json!({"all": true})).await, 2500);
    assert_eq!(numbers(&billing.consume(2500).await), Vec::from_iter(0..2500));
    billing.assert_drained().await;
    assert_eq!(audit.counts().await, Counts { dead: 1, ..Counts::NONE });
}

async fn a_replayed_message_waits_for_its_key(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({"mode": "Ordered"})).await;
    topic.publish(keyed("a1 a2 a3")).await;
    group.nack(&group.receive(json!({"max": 2})).await, json!({"dead": true})).await;
    let held = group.take(1).await;

    assert_eq!(group.replay(json!({"all": true})).await, 2);
    group.assert_nothing_comes().await;
    group.ack(&held).await;
    assert_eq!(words(&group.consume(2).await), "a1 a2");
    group.assert_drained().await;
}
