//! Changes of limits and policies, while messages are in flight, retrying or archived.

use rowmq_tests::{Dialect, eventually_eq, on_each_database};
use serde_json::json;

use super::*;

on_each_database!(
    the_archive_is_no_backlog_after_the_last_group_has_gone,
    fewer_attempts_leave_one_more_and_a_lapsed_message_makes_it_alone,
    a_lower_max_in_flight_takes_nothing_back_and_gives_nothing_more,
    a_filter_holds_for_what_no_receive_has_reached,
);

async fn the_archive_is_no_backlog_after_the_last_group_has_gone(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let large = json!({"body": "x".repeat(2000)});
    topic.publish([large.clone()]).await;
    group.consume(1).await;
    group.delete().await.assert_status(204);
    topic.put(json!({"maxBacklogBytes": 1000})).await.ok();
    topic.post(large.clone()).await.ok();
    topic.post(large).await.refused(429, "backlog_full");
}

async fn fewer_attempts_leave_one_more_and_a_lapsed_message_makes_it_alone(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..40)).await;
    group.let_lapse(&group.take(40).await).await;
    group.put(json!({"retry": {"maxAttempts": 1}})).await.ok();
    let last = group.receive(json!({"max": 40})).await;
    assert_eq!(integers(&last, "attempt"), [2]);
    group.nack(&last, json!({})).await;
    eventually_eq("counts", Counts { ready: 39, dead: 1, ..Counts::NONE }, async || {
        group.counts().await
    })
    .await;
}

async fn a_lower_max_in_flight_takes_nothing_back_and_gives_nothing_more(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..9)).await;
    let held = group.take(4).await;
    group.put(json!({"maxInFlight": 2})).await.ok();
    group.ack(&held[..2]).await;
    assert_eq!(group.receive(json!({"max": 9})).await.len(), 0);
    group.ack(&held[2..]).await;
    assert_eq!(group.receive(json!({"max": 9})).await.len(), 2);
}

async fn a_filter_holds_for_what_no_receive_has_reached(dialect: Dialect) {
    let tag = |tag: &str| json!({"subscriptions": [{"topic": "orders", "tags": [tag]}]});
    let (rig, topic, group) = Rig::with_group(dialect, tag("a")).await;
    let tagged = ["b1", "a1", "a2", "b2"].map(|word| json!({"body": word, "tag": word[..1]}));
    let ids = topic.publish(tagged).await;
    group.release(&group.take(1).await).await;
    group.put(tag("b")).await.ok();
    assert_eq!(words(&group.consume(2).await), "a1 b2");
    group.assert_drained().await;
    assert_eq!([status(&rig, &ids[0]).await, status(&rig, &ids[2]).await], ["skipped"; 2]);
}
