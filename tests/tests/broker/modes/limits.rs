//! Limits on attempts, on a message's life and on a group's pace.

use std::time::{Duration, Instant};

use futures::future::join_all;
use rowmq_tests::{Dialect, eventually_eq, on_each_database, on_each_server};
use serde_json::json;

use super::*;

on_each_database!(
    no_extension_passes_a_timeout,
    a_message_has_its_own_timeout_and_attempts,
    expired_messages_are_counted_and_not_delivered,
    a_ttl_counts_from_the_due_time_and_spares_dead_letters,
    an_expired_retry_frees_its_key,
    a_rate_limit_counts_retries_and_survives_a_restart,
    a_rate_limit_refills_for_a_waiting_receive,
    pausing_and_max_in_flight_bind_serial_broadcasts,
);
on_each_server!(a_rate_limit_binds_all_brokers, resuming_wakes_a_receive_on_another_broker);

async fn wait_for_dead(group: &Group, dead: u64) {
    eventually_eq("dead", dead, async || group.counts().await.dead).await;
}

async fn no_extension_passes_a_timeout(dialect: Dialect) {
    let settings = json!({"timeout": "700ms", "retry": {"maxAttempts": 1}});
    let (_rig, topic, group) = Rig::with_group(dialect, settings).await;
    topic.publish(numbered(0..1)).await;
    let started = Instant::now();
    let held = group.take(1).await;
    assert_eq!(held[0]["timeout"], "700ms");
    eventually_eq("stale receipts", 1, async || {
        group.settle("extend", &held, json!({"lease": "1h"})).await.len()
    })
    .await;
    assert!(started.elapsed() >= Duration::from_millis(699));
    assert_eq!(texts(&group.dead_letters().await, "reason"), ["the attempt timed out"]);
}

async fn a_message_has_its_own_timeout_and_attempts(dialect: Dialect) {
    let settings = json!({"timeout": "1h", "retry": {"maxAttempts": 2}});
    let (_rig, topic, group) = Rig::with_group(dialect, settings).await;
    let messages = [
        json!({"body": 0, "timeout": "50ms", "maxAttempts": 1}),
        json!({"body": 1}),
        json!({"body": 2, "maxAttempts": 3}),
        json!({"body": 3, "maxAttempts": 0}),
    ];
    topic.publish(messages).await;
    let held = group.take(4).await;
    assert_eq!(texts(&held, "timeout"), ["50ms", "1h", "1h", "1h"]);
    wait_for_dead(&group, 1).await;
    group.nack(&held[1..], json!({"delay": "0s"})).await;
    for alive in [3, 2, 1, 1] {
        group.nack(&group.take(alive).await, json!({"delay": "0s"})).await;
    }
    let dead = group.dead_letters().await;
    assert_eq!((sequence(&dead), integers(&dead, "attempts")), (vec![0, 1, 2], vec![1, 2, 3]));
    assert_eq!(group.take(1).await[0]["attempt"], 6);
}

async fn expired_messages_are_counted_and_not_delivered(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"ttl": "50ms"}), json!({})).await;
    topic.publish(numbered(0..2).chain([json!({"body": 2, "ttl": "1h"})])).await;
    tokio::time::sleep(QUIET).await;
    assert_eq!(sequence(&group.consume(1).await), [2]);
    group.assert_drained().await;
    let stats = group.stats().await;
    assert_eq!([&stats["expired"], &stats["acked"], &stats["failed"]], [2, 1, 0]);
}

async fn a_ttl_counts_from_the_due_time_and_spares_dead_letters(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    // A stalled machine may let a message expire, so this goes on until one has come in time.
    let mut held = Vec::new();
    for _ in 0..30 {
        topic.publish([json!({"body": 0, "delay": "600ms", "ttl": "500ms"})]).await;
        held = group.receive(json!({"wait": "2s"})).await;
        if !held.is_empty() {
            break;
        }
    }
    assert_eq!(held.len(), 1, "the message expires before it is due");
    group.nack(&held, json!({"dead": true})).await;
    tokio::time::sleep(Duration::from_millis(600)).await;
    assert_eq!(group.replay(json!({"all": true})).await, 1);
    assert_eq!(texts(&group.consume(1).await, "id"), texts(&held, "id"));
}

async fn an_expired_retry_frees_its_key(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({"mode": "Ordered"})).await;
    let poll = group.start_waiting("a").await;
    topic.publish([json!({"body": "a1", "key": "a", "ttl": "1s"})]).await;
    topic.publish(keyed("a2")).await;
    let held = list(poll.await.unwrap().ok(), "messages");
    // On a stalled machine it may have expired already.
    if words(&held) == "a1" {
        group.nack(&held, json!({"delay": "1h"})).await;
    } else {
        group.release(&held).await;
    }
    assert_eq!(words(&group.consume(1).await), "a2");
    assert_eq!(group.stats().await["expired"], 1);
    assert_eq!(group.counts().await, Counts::NONE);
}

fn at_most(messages: u32, per: &str) -> Value {
    json!({"rateLimit": {"messages": messages, "per": per}})
}

async fn a_rate_limit_counts_retries_and_survives_a_restart(dialect: Dialect) {
    let (mut rig, topic, group) = Rig::with_group(dialect, at_most(5, "7d")).await;
    topic.publish(numbered(0..10)).await;
    group.nack(&group.take(3).await, json!({"delay": "0s"})).await;
    assert_eq!(group.receive(json!({"max": 10})).await.len(), 2);
    rig.broker.restart().await;
    group.assert_nothing_comes().await;
    group.put(json!({})).await.ok();
    group.consume(8).await;
}

async fn a_rate_limit_refills_for_a_waiting_receive(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, at_most(4, "400ms")).await;
    topic.publish(numbered(0..12)).await;
    let started = Instant::now();
    assert_eq!(sequence(&group.take(12).await), Vec::from_iter(0..12));
    assert!(started.elapsed() >= Duration::from_millis(799), "{:?}", started.elapsed());
}

async fn pausing_and_max_in_flight_bind_serial_broadcasts(dialect: Dialect) {
    let settings = json!({"mode": "Serial", "broadcast": true, "maxInFlight": 3});
    let paused = merged(settings.clone(), json!({"paused": true}));
    let (_rig, topic, group) = Rig::with_group(dialect, paused).await;
    let (one, other) = (Member::join(&group, "a").await, Member::join(&group, "b").await);
    topic.publish(numbered(0..3)).await;
    one.assert_nothing_comes().await;
    group.put(settings).await.ok();
    let held = one.take(3).await;
    other.assert_nothing_comes().await;
    group.ack(&held[..2]).await;
    assert_eq!(sequence(&group.receive(json!({"consumer": "b", "max": 3})).await), [0, 1]);
}

async fn a_rate_limit_binds_all_brokers(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"partitions": 4}), at_most(25, "7d")).await;
    let second = rig.add_broker().await;
    topic.publish(numbered(0..100)).await;
    let both = [group.via(&second), group];
    let receives = both.iter().cycle().take(20).map(|group| group.receive(json!({"max": 3})));
    assert_eq!(join_all(receives).await.concat().len(), 25);
}

async fn resuming_wakes_a_receive_on_another_broker(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({"paused": true})).await;
    let second = rig.add_broker().await;
    topic.publish(numbered(0..1)).await;
    let poll = group.via(&second).start_waiting("a").await;
    tokio::time::sleep(QUIET).await;
    assert!(!poll.is_finished());
    group.put(json!({})).await.ok();
    assert_eq!(sequence(&list(poll.await.unwrap().ok(), "messages")), [0]);
}
