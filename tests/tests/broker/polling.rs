//! Receiving, with and without a wait.

use std::time::{Duration, Instant};

use rowmq_tests::{Dialect, eventually_eq, on_each_database};
use serde_json::json;
use tokio::time::sleep;

use crate::rig::*;

on_each_database!(
    a_receive_gives_one_message_unless_it_asks_for_more,
    an_empty_poll_waits_its_time,
    a_waiter_is_woken_by_whatever_makes_a_message_ready,
    waiters_are_served_in_turn,
    one_publish_wakes_as_many_waiters_as_it_has_messages,
    the_acks_of_a_receive_commit_before_it_waits,
    an_abandoned_poll_takes_no_message,
);

async fn a_receive_gives_one_message_unless_it_asks_for_more(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    assert_eq!(group.post("receive", json!({})).await.ok(), json!({"messages": [], "stale": []}));
    topic.publish(numbered(0..6)).await;

    let answer = group.post("receive", json!({})).await.ok();
    assert_eq!(answer["lease"], "1h");
    assert_eq!(numbers(&list(answer, "messages")), [0]);
    let answer = group.post("receive", json!({"max": 3, "lease": "2h"})).await.ok();
    assert_eq!(answer["lease"], "2h");
    assert_eq!(numbers(&list(answer, "messages")), [1, 2, 3]);
    // The wait is for the first message, and not for a full batch.
    assert_eq!(numbers(&group.receive(json!({"max": 100, "wait": "5m"})).await), [4, 5]);
}

async fn an_empty_poll_waits_its_time(dialect: Dialect) {
    let (_rig, _, group) = Rig::with_group(dialect, json!({})).await;
    let start = Instant::now();
    assert!(group.receive(json!({"wait": "700ms"})).await.is_empty());
    assert!(start.elapsed() >= Duration::from_millis(700), "{:?}", start.elapsed());
}

async fn a_waiter_is_woken_by_whatever_makes_a_message_ready(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;

    let waiter = group.start_waiting("for-a-publish").await;
    topic.publish(numbered(0..1)).await;
    let held = list(waiter.await.unwrap().ok(), "messages");

    let waiter = group.start_waiting("for-a-release").await;
    group.release(&held).await;
    let held = list(waiter.await.unwrap().ok(), "messages");

    let waiter = group.start_waiting("for-a-retry").await;
    group.nack(&held, json!({"delay": "100ms"})).await;
    let held = list(waiter.await.unwrap().ok(), "messages");

    let waiter = group.start_waiting("for-a-lapse").await;
    group.extend(&held, "100ms").await;
    assert_eq!(integers(&list(waiter.await.unwrap().ok(), "messages"), "attempt"), [3]);

    let waiter = group.start_waiting("for-a-deregistration").await;
    group.deregister("for-a-lapse").await;
    let held = list(waiter.await.unwrap().ok(), "messages");
    assert_eq!(integers(&held, "attempt"), [3]);

    let waiter = group.start_waiting("for-a-replay").await;
    group.nack(&held, json!({"dead": true})).await;
    group.replay(json!({"all": true})).await;
    assert_eq!(numbers(&list(waiter.await.unwrap().ok(), "messages")), [0]);
}

async fn waiters_are_served_in_turn(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let mut waiters = Vec::new();
    for consumer in ["c", "a", "d", "b"] {
        waiters.push(group.start_waiting(consumer).await);
    }
    for (number, waiter) in (0..).zip(waiters) {
        topic.publish(numbered(number..number + 1)).await;
        assert_eq!(numbers(&list(waiter.await.unwrap().ok(), "messages")), [number]);
    }
}

async fn one_publish_wakes_as_many_waiters_as_it_has_messages(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let mut waiters = Vec::new();
    for number in 0..5 {
        waiters.push(group.start_waiting(&format!("c{number}")).await);
    }
    topic.publish(numbered(0..5)).await;
    let mut received = Vec::new();
    for waiter in waiters {
        received.extend(list(waiter.await.unwrap().ok(), "messages"));
    }
    assert_eq!(numbers(&received), [0, 1, 2, 3, 4]);
}

async fn the_acks_of_a_receive_commit_before_it_waits(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..2)).await;
    let held = group.take(2).await;
    group.nack(&held[1..], json!({"delay": "1h"})).await;

    let poll = group.post("receive", json!({"ack": texts(&held, "receipt"), "wait": "5m"}));
    let publish_once_acked = async {
        let acked = Counts { retrying: 1, ..Counts::NONE };
        eventually_eq("the counts", acked, async || group.counts().await).await;
        topic.publish(numbered(2..3)).await;
    };
    let answer = tokio::join!(poll, publish_once_acked).0.ok();
    assert_eq!(answer["stale"], json!([held[1]["receipt"]]));
    assert_eq!(numbers(&list(answer, "messages")), [2]);
}

async fn an_abandoned_poll_takes_no_message(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    group.start_waiting("impatient").await.abort();
    // Nothing shows when the broker has seen the connection close.
    sleep(2 * QUIET).await;

    topic.publish(numbered(0..1)).await;
    assert_eq!(integers(&group.take(1).await, "attempt"), [1]);
}
