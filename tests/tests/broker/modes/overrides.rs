//! What one subscription sets in place of its group.

use rowmq_tests::{Dialect, on_each_database};
use serde_json::json;

use super::*;

on_each_database!(
    each_subscription_has_its_own_mode_and_audience,
    each_subscription_has_its_own_retries_and_timeout,
    mode_and_broadcast_cannot_change,
);

async fn each_subscription_has_its_own_mode_and_audience(dialect: Dialect) {
    let subscriptions = json!([
        {"topic": "orders"},
        {"topic": "mail", "mode": "Parallel"},
        {"topic": "news", "broadcast": true},
    ]);
    let settings = json!({"mode": "Ordered", "subscriptions": subscriptions});
    let (rig, orders, group) = Rig::with_group(dialect, settings).await;
    let members = [Member::join(&group, "a").await, Member::join(&group, "b").await];
    for topic in [orders, rig.topic("mail"), rig.topic("news")] {
        topic.publish(keyed("k1 k2")).await;
    }
    for (topic, expected) in [("orders", "k1"), ("mail", "k1 k2"), ("news", "k1 k1")] {
        let mut got = Vec::new();
        for member in &members {
            got.extend(group.receive(json!({"consumer": member.name, "topics": [topic]})).await);
        }
        assert_eq!(words(&got), expected, "{topic}");
    }
    group.post("receive", json!({"topics": ["mail"]})).await.ok();
    group.post("receive", json!({"topics": ["news"]})).await.assert_invalid("consumer");
}

async fn each_subscription_has_its_own_retries_and_timeout(dialect: Dialect) {
    let own = json!({"topic": "mail", "retry": {"maxAttempts": 1}, "timeout": "2h"});
    let settings = json!({"subscriptions": [{"topic": "orders"}, own], "timeout": "3h"});
    let (rig, orders, group) = Rig::with_group(dialect, settings).await;
    orders.publish(keyed("order")).await;
    rig.topic("mail").publish(keyed("mail")).await;
    let held = pick(&group.take(2).await, "order mail");
    assert_eq!(texts(&held, "timeout"), ["3h", "2h"]);
    group.nack(&held, json!({"delay": "1h"})).await;
    assert_eq!(group.counts().await, Counts { retrying: 1, dead: 1, ..Counts::NONE });
    assert_eq!(words(&group.dead_letters().await), "mail");
}

async fn mode_and_broadcast_cannot_change(dialect: Dialect) {
    let (_rig, _, group) = Rig::with_group(dialect, subscription(json!({"mode": "Serial"}))).await;
    for (settings, field) in [
        (json!({}), "mode"),
        (subscription(json!({"mode": "Ordered"})), "subscriptions[0].mode"),
        (json!({"mode": "Serial", "broadcast": true}), "broadcast"),
        (subscription(json!({"mode": "Serial", "broadcast": true})), "subscriptions[0].broadcast"),
    ] {
        assert_eq!(group.put(settings).await.refused(409, "immutable")["field"], field);
    }
    group.put(json!({"mode": "Serial"})).await.ok();
}
