//! A broker that has just written its rows sends its next batch without reading them. Whatever has
//! happened to them meanwhile must still hold.

use std::time::{Duration, Instant};

use rowmq_tests::{Dialect, on_each_server};
use serde_json::json;

use super::*;

on_each_server!(
    a_cached_log_sees_what_another_broker_has_published,
    a_cached_cursor_gives_no_message_that_another_broker_has_leased,
    a_cached_catalog_sees_a_pause_on_another_broker,
    a_repeated_key_is_found_without_a_read,
    a_cached_registration_is_written_again_after_its_deletion,
    an_estimated_time_lies_within_its_request,
    a_failed_write_is_not_followed_by_its_commit,
    a_healthy_topic_passes_many_locked_topics,
);

/// Makes the first broker the last writer of all rows, several times in a row.
async fn warm_up(topic: &Topic, group: &Group) {
    for number in 0..12 {
        topic.publish(numbered(number..number + 1)).await;
        group.ack(&group.take_with(1, json!({"consumer": "c"})).await).await;
    }
}

async fn a_cached_log_sees_what_another_broker_has_published(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"partitions": 2}), json!({})).await;
    let other = rig.add_broker().await;
    for own in 0..3 {
        warm_up(&topic, &group).await;
        topic.via(&other).publish(numbered(0..1)).await;
        for number in 1..=own {
            topic.publish(numbered(number..number + 1)).await;
        }
        let got = group.receive(json!({"max": 10})).await;
        assert_eq!(sorted(numbers(&got)), Vec::from_iter(0..=own));
        group.ack(&got).await;
    }
}

async fn a_cached_cursor_gives_no_message_that_another_broker_has_leased(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let other = rig.add_broker().await;
    warm_up(&topic, &group).await;
    topic.publish(numbered(0..2)).await;
    assert_eq!(numbers(&group.via(&other).take(1).await), [0]);
    assert_eq!(numbers(&group.receive(json!({"max": 2})).await), [1]);
}

async fn a_cached_catalog_sees_a_pause_on_another_broker(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let other = rig.add_broker().await;
    warm_up(&topic, &group).await;
    topic.publish(numbered(0..1)).await;
    group.via(&other).put(json!({"paused": true})).await.ok();
    assert_eq!(group.receive(json!({})).await.len(), 0);
}

async fn a_repeated_key_is_found_without_a_read(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    warm_up(&topic, &group).await;
    let topic = topic.with_idempotency_key("once");
    assert_eq!(topic.publish(numbered(0..1)).await, topic.publish(numbered(0..1)).await);
    assert_eq!(group.counts().await, Counts { ready: 1, ..Counts::NONE });
}

async fn a_cached_registration_is_written_again_after_its_deletion(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let other = rig.add_broker().await;
    warm_up(&topic, &group).await;
    group.via(&other).deregister("c").await;
    group.receive(json!({"consumer": "c"})).await;
    assert_eq!(group.consumer_ids().await, ["c"]);
}

async fn an_estimated_time_lies_within_its_request(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    warm_up(&topic, &group).await;
    let mut sent = Vec::new();
    for _ in 0..50 {
        let before = Timestamp::now().as_millisecond();
        let ids = topic.publish(numbered(0..1)).await;
        sent.push((before..=Timestamp::now().as_millisecond(), ids));
    }
    for (request, ids) in sent {
        let message = rig.http().get(&format!("/v1/messages/{}", ids[0])).await.ok();
        assert!(request.contains(&time(&message["publishedAt"]).as_millisecond()), "{message}");
    }
}

async fn a_failed_write_is_not_followed_by_its_commit(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    warm_up(&topic, &group).await;
    // The segment is written first, and then the head, which this refuses.
    let mut sql = rig.database.connect().await;
    sql.execute("ALTER TABLE rowmq_partitions ADD CONSTRAINT short CHECK (head <= 13)").await;
    topic.publish(numbered(0..1)).await;
    topic.post(json!({"body": "x".repeat(5000)})).await.refused(500, "internal");
    assert_eq!(sql.number("SELECT MAX(end_offset) FROM rowmq_segments").await, 13);
}

async fn a_healthy_topic_passes_many_locked_topics(dialect: Dialect) {
    const LOCKED: usize = 40;
    let rig = Rig::start(dialect).await;
    let locked = Vec::from_iter((0..LOCKED).map(|number| rig.topic(&format!("locked-{number}"))));
    for topic in &locked {
        topic.put(json!({})).await.ok();
    }
    let mut holder = rig.database.connect().await;
    let last = holder.number("SELECT MAX(id) FROM rowmq_partitions").await;
    let healthy = rig.topic("healthy");
    healthy.publish(numbered(0..1)).await;
    holder.execute("SET TRANSACTION ISOLATION LEVEL READ COMMITTED").await;
    holder.execute("BEGIN").await;
    holder.execute(&format!("SELECT * FROM rowmq_partitions WHERE id <= {last} FOR UPDATE")).await;

    let publish = |topic: Topic| tokio::spawn(async move { topic.post(json!({"body": 0})).await });
    let waiting = Vec::from_iter(locked.into_iter().map(publish));
    wait_until_blocked(&rig.database, LOCKING_PARTITIONS).await;
    // Behind the locked topics, each of which waits for 1 s, a publish would fail after 12 s.
    let end = Instant::now() + Duration::from_secs(3);
    while Instant::now() < end {
        healthy.publish(numbered(0..1)).await;
    }
    assert!(waiting.iter().all(|publish| !publish.is_finished()));
}
