//! A group's counts and offsets.

use std::time::{Duration, Instant};

use rowmq_tests::{Dialect, on_each_database};
use serde_json::json;

use crate::rig::*;

on_each_database!(
    counts_and_offsets_follow_each_step,
    totals_are_the_sum_of_the_partitions,
    the_age_is_that_of_the_oldest_ready_message,
);

async fn counts_and_offsets_follow_each_step(dialect: Dialect) {
    let (mut rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let offsets = async || {
        let partition = group.stats().await["partitions"][0].take();
        ["firstOffset", "settledOffset", "nextOffset", "endOffset"]
            .map(|it| integer(&partition[it]))
    };
    assert_eq!((group.counts().await, offsets().await), (Counts::NONE, [0, 0, 0, 0]));

    topic.publish(numbered(0..15)).await;
    group.consume(2).await;
    assert_eq!(offsets().await, [0, 2, 2, 15]);
    let held = group.take(10).await;
    assert_eq!(group.counts().await, Counts { ready: 3, in_flight: 10, ..Counts::NONE });

    group.nack(&held[1..3], json!({"delay": "1h"})).await;
    group.nack(&held[3..4], json!({"dead": true})).await;
    group.release(&held[4..5]).await;
    group.ack(&held[5..8]).await;
    let expected = (Counts { ready: 4, in_flight: 3, retrying: 2, dead: 1 }, [0, 2, 12, 15]);
    assert_eq!((group.counts().await, offsets().await), expected);
    rig.broker.restart().await;
    assert_eq!((group.counts().await, offsets().await), expected);
}

async fn totals_are_the_sum_of_the_partitions(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let both = json!({"subscriptions": [{"topic": "orders"}, {"topic": "refunds"}]});
    let (orders, group) = rig.declare(json!({"partitions": 2}), both).await;
    orders.publish(keyed("a1 b1 c1 d1 e1 f1")).await;
    rig.topic("refunds").publish(numbered(0..4)).await;
    let held = group.take(7).await;
    group.nack(&held[..1], json!({"dead": true})).await;
    group.nack(&held[1..3], json!({"delay": "1h"})).await;

    let stats = group.stats().await;
    let partitions = list(stats.clone(), "partitions");
    assert_eq!(texts(&partitions, "topic"), ["orders", "orders", "refunds"]);
    assert_eq!(integers(&partitions, "partition"), [0, 1, 0]);
    for (name, total) in
        [("ready", 3), ("inFlight", 4), ("retrying", 2), ("dead", 1), ("backlog", 9)]
    {
        let sum: u64 = integers(&partitions, name).iter().sum();
        assert_eq!((integer(&stats[name]), sum), (total, total), "{name}");
    }
}

async fn the_age_is_that_of_the_oldest_ready_message(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let age = async || group.stats().await["oldestReadySeconds"].as_f64().expect("a number");
    topic.publish(numbered(0..1)).await;
    tokio::time::sleep(Duration::from_millis(1100)).await;
    let second = Instant::now();
    topic.publish(numbered(1..2)).await;
    assert!(age().await >= 1.0);

    let held = group.take(1).await;
    assert!(age().await <= second.elapsed().as_secs_f64() + 0.1);
    group.release(&held).await;
    assert!(age().await >= 1.0, "a released message is as old as it was");
    group.take(2).await;
    assert_eq!(age().await, 0.0);
}
