//! Messages that are published for later.

use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};
use rowmq_tests::{Dialect, eventually_eq, on_each_database};
use serde_json::json;

use crate::rig::*;

on_each_database!(
    each_message_waits_for_its_own_delay,
    deliver_at_is_never_early,
    a_message_that_is_not_due_is_neither_counted_nor_delivered,
    many_messages_that_fall_due_together_arrive_once_and_in_order,
);

async fn each_message_waits_for_its_own_delay(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    // A far message that is known first must not set the broker's alarm for the near ones.
    topic.publish([json!({"body": 3_600_000, "delay": "1h"})]).await;
    let start = Instant::now();
    let delayed = |millis| json!({"body": millis, "delay": format!("{millis}ms"), "tag": "later"});
    let ids = topic.publish([1200, 400, 800].map(delayed)).await;

    for id in [&ids[1], &ids[2], &ids[0]] {
        let message = group.consume(1).await.remove(0);
        let delay = Duration::from_millis(integer(&message["body"]));
        assert!(start.elapsed() >= delay, "{message} came after {:?}", start.elapsed());
        assert_eq!((text(&message["id"]), text(&message["tag"])), (id.as_str(), "later"));
        assert_eq!(message["attempt"], 1);
    }
    group.assert_drained().await;
}

async fn deliver_at_is_never_early(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish([json!({"body": 0, "deliverAt": "1969-01-01T00:00:00Z"})]).await;
    assert_eq!(numbers(&group.consume(1).await), [0]);

    let due = Timestamp::now() + SignedDuration::from_secs(1);
    let elsewhere = due.display_with_offset(jiff::tz::offset(-8)).to_string();
    topic.publish([json!({"body": 1, "deliverAt": elsewhere})]).await;
    assert_eq!(numbers(&group.take(1).await), [1]);
    assert!(Timestamp::now() >= due, "it was due at {due}");
}

async fn a_message_that_is_not_due_is_neither_counted_nor_delivered(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let far = json!({"body": 0, "deliverAt": "2100-01-01T00:00:00Z"});
    topic.publish([far, json!({"body": 1, "delay": "3650d"})]).await;
    group.assert_drained().await;

    // Falling due needs no waiting consumer.
    topic.publish([json!({"body": 2, "delay": "100ms"})]).await;
    eventually_eq("ready", 1, async || group.counts().await.ready).await;
}

async fn many_messages_that_fall_due_together_arrive_once_and_in_order(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({"mode": "Ordered"})).await;
    topic
        .publish((0..3000).map(|number| json!({"body": number, "key": "k", "delay": "200ms"})))
        .await;
    assert_eq!(integers(&group.consume(3000).await, "body"), Vec::from_iter(0..3000));
    group.assert_drained().await;
}
