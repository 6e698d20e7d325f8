//! A topic's present `ttl` holds for every message that waits. The tests step the clock forward
//! instead of sleeping.

use rowmq_tests::{Database, Dialect, on_each_database_with_tools};
use serde_json::json;

use super::*;

on_each_database_with_tools!(
    a_removed_ttl_drops_nothing_and_cuts_no_wait_short,
    an_added_ttl_reaches_retries_and_what_queues_behind_them,
);

/// An `Ordered` group in which `a1` waits for a retry, and `a2` has been set aside behind it.
async fn with_retry(
    dialect: Dialect,
    spec: Value,
    delay: &str,
) -> (Rig, Topic, Group, Vec<String>) {
    let rig = Rig::on(Database::with_clock(dialect).await).await;
    let (topic, group) = rig.declare(spec, json!({"mode": "Ordered", "lease": "12h"})).await;
    let ids = topic.publish(keyed("a1 a2")).await;
    group.nack(&group.take(1).await, json!({"delay": delay})).await;
    assert_eq!(group.receive(json!({})).await.len(), 0);
    (rig, topic, group, ids)
}

async fn a_removed_ttl_drops_nothing_and_cuts_no_wait_short(dialect: Dialect) {
    let (rig, topic, group, ids) = with_retry(dialect, json!({"ttl": "1h"}), "3h").await;
    topic.publish([json!({"key": "a", "body": "a3", "ttl": "1h"})]).await;
    assert_eq!(group.receive(json!({})).await.len(), 0);
    topic.put(json!({})).await.ok();

    rig.database.set_clock(2 * 3600);
    group.assert_nothing_comes().await;
    assert_eq!([status(&rig, &ids[0]).await, status(&rig, &ids[1]).await], ["retrying", "ready"]);
    assert_eq!(group.counts().await, Counts { retrying: 1, ready: 2, ..Counts::NONE });

    rig.database.set_clock(4 * 3600);
    assert_eq!(words(&group.consume(2).await), "a1 a2");
    group.assert_drained().await;
    assert_eq!(group.stats().await["expired"], 1, "a message's own ttl stays");
}

async fn an_added_ttl_reaches_retries_and_what_queues_behind_them(dialect: Dialect) {
    let (rig, topic, group, ids) = with_retry(dialect, json!({}), "30d").await;
    topic.publish(keyed("b1")).await;
    let held = group.take(1).await;
    rig.database.set_clock(2 * 3600);
    topic.put(json!({"ttl": "1h"})).await.ok();
    for id in &ids {
        assert_eq!(status(&rig, id).await, "expired");
    }
    group.nack(&held, json!({"delay": "30d"})).await;

    topic.publish(keyed("a3 b2")).await;
    assert_eq!(words(&group.consume(2).await), "a3 b2");
    group.assert_drained().await;
    assert_eq!(group.stats().await["expired"], 3);
}
