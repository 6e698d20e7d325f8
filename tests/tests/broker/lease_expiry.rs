//! Leases that run out.

use std::time::{Duration, Instant};

use rowmq_tests::{Dialect, eventually, eventually_some, on_each_database};
use serde_json::json;

use crate::rig::*;

on_each_database!(
    a_lapse_costs_an_attempt_and_no_further_wait,
    a_lapse_on_the_last_attempt_dead_letters_with_no_consumer_around,
    a_message_that_crashes_its_consumer_dies_alone,
);

async fn a_lapse_costs_an_attempt_and_no_further_wait(dialect: Dialect) {
    let settings = json!({"lease": "600ms", "retry": {"strategy": "Fixed", "interval": "1h"}});
    let (_rig, topic, group) = Rig::with_group(dialect, settings).await;
    topic.publish(numbered(0..1)).await;

    let start = Instant::now();
    let lapsed = group.take(1).await;
    let again = group.take_with(1, json!({"lease": "1h"})).await;
    assert!(start.elapsed() >= Duration::from_millis(600), "{:?}", start.elapsed());
    assert_eq!((&again[0]["id"], integer(&again[0]["attempt"])), (&lapsed[0]["id"], 2));
    group.assert_stale(&lapsed).await;
    group.ack(&again).await;
    group.assert_drained().await;
}

async fn a_lapse_on_the_last_attempt_dead_letters_with_no_consumer_around(dialect: Dialect) {
    let settings = json!({"lease": "100ms", "retry": {"maxAttempts": 2}});
    let (mut rig, topic, group) = Rig::with_group(dialect, settings).await;
    topic.publish(numbered(0..1)).await;
    group.take(1).await;
    group.take(1).await;
    rig.broker.restart().await;

    let dead = eventually_some("it is dead", async || group.dead_letters().await.pop()).await;
    assert_eq!(dead["attempts"], 2);
    assert!(text(&dead["reason"]).contains("lease"), "{dead}");
    assert_eq!(group.counts().await, Counts { dead: 1, ..Counts::NONE });
}

async fn a_message_that_crashes_its_consumer_dies_alone(dialect: Dialect) {
    const POISON: u64 = 13;
    let (_rig, topic, group) = Rig::with_group(dialect, json!({"retry": {"maxAttempts": 4}})).await;
    topic.publish(numbered(0..40)).await;

    let (mut handled, mut crashed_batches) = (Vec::new(), Vec::new());
    eventually("the backlog is gone", async || {
        let batch = group.receive(json!({"max": 40})).await;
        if numbers(&batch).contains(&POISON) {
            crashed_batches.push(batch.len());
            group.let_lapse(&batch).await;
        } else {
            group.ack(&batch).await;
            handled.extend(batch);
        }
        group.counts().await.backlog() == 0
    })
    .await;

    assert!(matches!(crashed_batches[..], [40, ..40, ..40, 1]), "{crashed_batches:?}");
    assert_eq!(numbers(&group.dead_letters().await), [POISON]);
    assert_eq!(numbers(&handled), Vec::from_iter((0..40).filter(|number| *number != POISON)));
}
