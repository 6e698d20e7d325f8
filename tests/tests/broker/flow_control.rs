//! `paused`, `maxInFlight` and `maxBacklogBytes`.

use futures::future::join_all;
use rowmq_tests::{Dialect, eventually, eventually_some, on_each_database};
use serde_json::json;

use crate::rig::*;

on_each_database!(
    a_paused_group_settles_but_does_not_deliver,
    max_in_flight_binds_all_consumers_and_partitions_together,
    a_full_backlog_refuses_publishes_until_the_slowest_group_catches_up,
);

async fn a_paused_group_settles_but_does_not_deliver(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..2)).await;
    let held = group.take(2).await;

    group.put(json!({"paused": true})).await.ok();
    topic.publish(numbered(2..3)).await;
    group.ack(&held[..1]).await;
    group.release(&held[1..]).await;
    group.assert_nothing_comes().await;
    assert_eq!(group.counts().await, Counts { ready: 2, ..Counts::NONE });

    let waiter = group.start_waiting("patient").await;
    group.put(json!({"paused": false})).await.ok();
    let first = list(waiter.await.unwrap().ok(), "messages");
    assert_eq!(numbers(&[first, group.take(1).await].concat()), [1, 2]);
}

async fn max_in_flight_binds_all_consumers_and_partitions_together(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let spread = json!({"partitions": 4, "routing": "RoundRobin"});
    let (topic, group) = rig.declare(spread, json!({"maxInFlight": 3})).await;
    topic.publish(numbered(0..20)).await;

    let receives = (0..6).map(|_| group.receive(json!({"max": 2, "wait": "500ms"})));
    let held = join_all(receives).await.concat();
    assert_eq!(held.len(), 3);

    let waiter = group.start_waiting("next").await;
    group.ack(&held[..1]).await;
    assert_eq!(list(waiter.await.unwrap().ok(), "messages").len(), 1);
    group.assert_nothing_comes().await;

    group.put(json!({"maxInFlight": 5})).await.ok();
    group.take(2).await;
    group.assert_nothing_comes().await;
}

async fn a_full_backlog_refuses_publishes_until_the_slowest_group_catches_up(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, fast) = rig.declare(json!({"maxBacklogBytes": 10_000}), json!({})).await;
    let slow = rig.add_group("slow", json!({})).await;
    let message = json!({"body": "x".repeat(1000)});

    let mut accepted = 0;
    let refusal = eventually_some("a publish is refused", async || {
        let answer = topic.post(message.clone()).await;
        accepted += usize::from(answer.status == 200);
        (answer.status != 200).then_some(answer)
    })
    .await;
    refusal.refused(429, "backlog_full");
    assert!(accepted >= 5, "only {accepted} kB fitted into 10 kB");
    rig.topic("other").publish(numbered(0..1)).await;

    fast.consume(accepted).await;
    fast.assert_drained().await;
    topic.post(message.clone()).await.refused(429, "backlog_full");
    slow.consume(accepted).await;
    eventually("there is room", async || topic.post(message.clone()).await.status == 200).await;
}
