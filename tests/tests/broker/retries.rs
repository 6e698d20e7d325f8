//! What follows a nack. The exact waits are the engine's to test; here none may be cut short.

use std::time::{Duration, Instant};

use futures::future::join_all;
use rowmq_tests::{Dialect, on_each_database};
use serde_json::{Value, json};

use crate::rig::*;

on_each_database!(
    each_strategy_waits_at_least_its_time,
    waits_stop_growing_at_their_cap,
    a_nack_may_name_its_own_delay,
    zero_max_attempts_means_unlimited,
    a_changed_policy_governs_the_next_failure,
);

/// Fails one message once for each of `least_waits`, and checks how soon it returns.
async fn fail_repeatedly(rig: &Rig, name: &str, retry: Value, least_waits: &[u64]) {
    let group = rig.add_group(name, json!({"retry": retry})).await;
    let mut held = group.take(1).await;
    for (attempt, &least) in (2..).zip(least_waits) {
        let start = Instant::now();
        group.nack(&held, json!({})).await;
        held = group.take(1).await;
        let waited = start.elapsed();
        assert!(waited >= Duration::from_millis(least), "{name} #{attempt} came after {waited:?}");
        assert_eq!(held[0]["attempt"], attempt);
    }
}

async fn each_strategy_waits_at_least_its_time(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    rig.topic("orders").publish(numbered(0..1)).await;
    let cases = [
        ("Fixed", json!({"interval": "400ms"}), [400, 400, 400]),
        ("Linear", json!({"interval": "300ms"}), [300, 600, 900]),
        // Jitter may take a fifth off each wait.
        ("Exponential", json!({"interval": "300ms"}), [240, 480, 960]),
        ("Random", json!({"interval": "300ms", "maxInterval": "600ms"}), [300, 300, 300]),
        ("Steps", json!({"steps": ["100ms", "700ms"]}), [100, 700, 700]),
    ];
    join_all(cases.iter().map(|(strategy, retry, waits)| {
        fail_repeatedly(&rig, strategy, merged(json!({"strategy": strategy}), retry.clone()), waits)
    }))
    .await;
}

async fn waits_stop_growing_at_their_cap(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    rig.topic("orders").publish(numbered(0..1)).await;
    // Without the cap, the last of these waits would last for days.
    let retry = json!({"interval": "1ms", "maxInterval": "5ms", "maxAttempts": 31});
    fail_repeatedly(&rig, "capped", retry, &[0; 30]).await;
}

async fn a_nack_may_name_its_own_delay(dialect: Dialect) {
    let retry = json!({"strategy": "Fixed", "interval": "1h"});
    let (_rig, topic, group) = Rig::with_group(dialect, json!({"retry": retry})).await;
    let ids = topic.publish(numbered(0..2)).await;
    let held = group.take(2).await;
    group.nack(&held[..1], json!({})).await;

    let start = Instant::now();
    group.nack(&held[1..], json!({"delay": "600ms"})).await;
    let again = group.consume(1).await;
    assert!(start.elapsed() >= Duration::from_millis(600), "{:?}", start.elapsed());
    assert_eq!(texts(&again, "id"), ids[1..]);
    assert_eq!(again[0]["publishedAt"], held[1]["publishedAt"]);
    group.assert_nothing_comes().await;
    assert_eq!(group.counts().await, Counts { retrying: 1, ..Counts::NONE });
}

async fn zero_max_attempts_means_unlimited(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    rig.topic("orders").publish(numbered(0..1)).await;
    let retry = json!({"strategy": "Fixed", "interval": "0s", "maxAttempts": 0});
    fail_repeatedly(&rig, "tireless", retry, &[0; 20]).await;
}

async fn a_changed_policy_governs_the_next_failure(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({"retry": {"interval": "1h"}})).await;
    topic.publish(numbered(0..1)).await;
    let held = group.take(1).await;

    group.put(json!({"retry": {"interval": "0s", "maxAttempts": 9}})).await.ok();
    group.nack(&held, json!({})).await;
    let held = group.take(1).await;
    group.put(json!({"retry": {"maxAttempts": 1}})).await.ok();
    group.nack(&held, json!({})).await;
    assert_eq!(integers(&group.dead_letters().await, "attempts"), [2]);
}
