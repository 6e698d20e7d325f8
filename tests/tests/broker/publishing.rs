//! The forms of a publish, its limits and its routing.

use std::collections::BTreeSet;

use jiff::{SignedDuration, Timestamp};
use reqwest::Method;
use rowmq_tests::{Dialect, on_each_database};
use serde_json::{Value, json};

use crate::rig::*;

on_each_database!(
    a_delivery_holds_all_that_was_published,
    a_body_comes_back_in_the_form_that_it_was_sent,
    ids_are_unique_and_follow_the_order_of_the_request,
    a_batch_is_stored_whole_or_not_at_all,
    the_largest_batch_passes_and_a_larger_one_does_not,
    each_routing_fills_its_partitions,
    a_confirmed_publish_survives_a_kill,
);

async fn a_delivery_holds_all_that_was_published(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let message = json!({"body": "hi", "key": "k", "tag": "paid", "headers": {"a": "1", "A": ""}});
    let id = topic.post(message.clone()).await.ok()["ids"][0].take();

    let delivery = group.take(1).await.remove(0);
    let added = json!({
        "id": id, "topic": "orders", "attempt": 1,
        "publishedAt": delivery["publishedAt"], "receipt": text(&delivery["receipt"]),
    });
    assert_eq!(delivery, merged(message, added));
    let age = Timestamp::now().duration_since(time(&delivery["publishedAt"]));
    assert!(age.abs() < SignedDuration::from_mins(10), "publishedAt is {age} ago");
}

async fn a_body_comes_back_in_the_form_that_it_was_sent(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    for field in [
        r#""body":"""#,
        r#""body":"{\"looks\":\"like JSON\"}""#,
        r#""body":null"#,
        r#""body":false"#,
        r#""body":{"z": 1.10, "a": [123456789012345678901234567890, {}]}"#,
        r#""bodyBase64":"""#,
        r#""bodyBase64":"dGV4dA==""#,
        r#""bodyBase64":"AP/+""#,
    ] {
        topic.post_bytes(format!("{{{field}}}")).await.ok();
        // A request with no body at all is a receive with the defaults.
        let answer = rig.http().send(Method::POST, &group.path("/receive"), "").await;
        assert!(answer.text.contains(field), "{field} was changed: {answer}");
        assert_eq!(answer.text.matches(r#""body"#).count(), 1, "{answer}");
    }
}

async fn ids_are_unique_and_follow_the_order_of_the_request(dialect: Dialect) {
    let mut rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"partitions": 4}), json!({})).await;
    let mixed = (0..20).map(|number| match number % 3 {
        0 => json!({"body": number, "delay": "1ms"}),
        _ => json!({"body": number, "key": number.to_string()}),
    });
    let mut ids = topic.publish(mixed).await;
    rig.broker.restart().await;
    ids.extend(topic.publish(numbered(20..40)).await);

    assert_eq!(BTreeSet::from_iter(&ids).len(), 40);
    assert!(ids.iter().all(|id| id.parse::<i64>().is_ok_and(|id| id > 0)), "{ids:?}");
    for message in group.take(40).await {
        assert_eq!(message["id"], ids[integer(&message["body"]) as usize]);
    }
}

async fn a_batch_is_stored_whole_or_not_at_all(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"maxMessageBytes": 4}), json!({})).await;
    let ending_in = |last| json!({"messages": [{"body": 1}, {"body": 2, "delay": "1ms"}, last]});

    topic.post(ending_in(json!({"key": "k"}))).await.assert_invalid("messages[2].body");
    let problem = topic.post(ending_in(json!({"body": "12345"}))).await.refused(413, "too_large");
    assert_eq!(problem["field"], "messages[2].body");
    group.assert_drained().await;
}

async fn the_largest_batch_passes_and_a_larger_one_does_not(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let too_many = Vec::from_iter(numbered(0..10_001));
    topic.post(json!({"messages": too_many})).await.assert_invalid("messages");

    topic.publish(numbered(0..10_000)).await;
    assert_eq!(numbers(&group.consume(10_000).await), Vec::from_iter(0..10_000));
    group.assert_drained().await;
}

async fn each_routing_fills_its_partitions(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let spread = async |name: &str, routing: &str, key: fn(u64) -> Value| {
        let topic = rig.topic(name);
        topic.put(json!({"partitions": 3, "routing": routing})).await.ok();
        let group = rig.add_group(name, json!({"subscriptions": [{"topic": name}]})).await;
        for batch in 0..60 {
            topic.publish([json!({"body": 0, "key": key(batch)})]).await;
        }
        integers(&list(group.stats().await, "partitions"), "ready")
    };
    let one_key = |_| json!("k");
    let everywhere =
        |counts: Vec<u64>| assert!(counts.len() == 3 && !counts.contains(&0), "{counts:?}");

    assert_eq!(spread("first", "First", one_key).await, [60, 0, 0]);
    assert_eq!(spread("last", "Last", one_key).await, [0, 0, 60]);
    assert_eq!(spread("round-robin", "RoundRobin", one_key).await, [20, 20, 20]);
    assert_eq!(sorted(spread("one-key", "Hash", one_key).await), [0, 0, 60]);
    everywhere(spread("random", "Random", one_key).await);
    everywhere(spread("many-keys", "Hash", |number| json!(number.to_string())).await);
    everywhere(spread("no-key", "Hash", |_| Value::Null).await);
}

async fn a_confirmed_publish_survives_a_kill(dialect: Dialect) {
    let (mut rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let ids = topic.publish(numbered(0..100)).await;
    rig.broker.restart().await;
    assert_eq!(sorted(texts(&group.consume(100).await, "id")), sorted(ids));
    group.assert_drained().await;
}
