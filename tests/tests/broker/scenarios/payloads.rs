//! Names and contents that pass the API and then trouble the database.

use futures::future::join_all;
use reqwest::Method;
use rowmq_tests::{Database, Dialect, on_each_database};
use serde_json::json;

use crate::rig::*;

on_each_database!(
    the_longest_names_and_keys_work_everywhere,
    a_name_or_key_past_the_limit_is_refused_at_once,
    awkward_text_returns_unchanged,
    bytes_that_are_not_text_are_refused,
    a_body_past_the_limit_leaves_nothing,
    the_largest_bodies_pass_together,
);

/// Two texts of `bytes` bytes, made of `filler`, that differ only at the end.
fn twins(filler: &str, bytes: usize) -> [String; 2] {
    ["aaaa", "aaab"].map(|end| filler.repeat((bytes - end.len()) / filler.len()) + end)
}

async fn the_longest_names_and_keys_work_everywhere(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let keys = [twins("k", 1024), twins("😀", 1024)].concat();
    let reason = "😀".repeat(1024);
    for name in twins("n", 253) {
        let retry = json!({"interval": "0s", "maxAttempts": 2});
        let settings =
            json!({"subscriptions": [{"topic": name}], "mode": "Ordered", "retry": retry});
        let group = rig.add_group(&name, settings).await;
        let messages = keys
            .iter()
            .map(|key| json!({"body": name, "key": key, "dedupId": key, "delay": "1ms"}));
        rig.topic(&name).publish(messages).await;

        for _ in 0..2 {
            // One receive for each key shows that none is taken for its twin.
            let receives = keys.iter().map(|_| group.take_with(1, json!({"consumer": name})));
            group.nack(&join_all(receives).await.concat(), json!({"reason": reason})).await;
        }
        let dead = group.dead_letters().await;
        assert_eq!(sorted(texts(&dead, "key")), sorted(keys.clone()));
        assert!(dead.iter().all(|it| it["reason"] == reason && it["body"] == name));
        assert_eq!(group.consumer_ids().await, [name.as_str()]);

        assert_eq!(group.replay(json!({"all": true})).await, 4);
        assert_eq!(texts(&group.consume(4).await, "topic"), [name.as_str(); 4]);
    }
}

async fn a_name_or_key_past_the_limit_is_refused_at_once(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    for name in ["n".repeat(254), "n😀".to_owned()] {
        rig.topic(&name).put(json!({})).await.refused(400, "invalid");
        rig.group(&name).put(json!({})).await.refused(400, "invalid");
        group.post("receive", json!({"consumer": name})).await.assert_invalid("consumer");
    }
    for key in ["k".repeat(1025), "😀".repeat(256) + "k"] {
        topic.post(json!({"body": 0, "key": key})).await.assert_invalid("key");
        topic.post(json!({"body": 0, "dedupId": key})).await.assert_invalid("dedupId");
    }
    group.assert_drained().await;
}

async fn awkward_text_returns_unchanged(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({"mode": "Ordered"})).await;
    let awkward = ["\0", "a\0b", "ÿ\u{ffff}", "😀", " ", "'\"\\%_?$1", "\r\n\u{2028}"];
    for text in awkward {
        let message = json!({"body": text, "key": text, "tag": text, "headers": {text: text}});
        let twice = vec![merged(message.clone(), json!({"delay": "1ms", "dedupId": text})); 2];
        let ids = topic.publish(twice.clone()).await;
        assert_eq!(topic.publish(twice).await, [ids[0].as_str(); 2]);
        let held = group.take(1).await;
        assert_eq!(merged(held[0].clone(), message.clone()), held[0]);
        group.nack(&held, json!({"dead": true, "reason": text})).await;

        let dead = group.dead_letters().await;
        let dead = dead.iter().find(|dead| dead["id"] == held[0]["id"]).expect("its dead letter");
        assert_eq!(&merged(dead.clone(), message), dead);
        assert_eq!(dead["reason"], text);
    }
}

async fn bytes_that_are_not_text_are_refused(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let requests = [
        ("/v1/topics/orders/messages", r#"{"body":"@"}"#),
        ("/v1/topics/orders/messages", r#"{"body":{"nested":"@"}}"#),
        ("/v1/topics/orders/messages", r#"{"body":0,"key":"@"}"#),
        ("/v1/topics/orders/messages", r#"{"body":0,"headers":{"@":"v"}}"#),
        ("/v1/topics/orders/messages", r#"{"body":0,"dedupId":"@"}"#),
        ("/v1/groups/billing/nack", r#"{"receipts":[],"reason":"@"}"#),
    ];
    let refusals = join_all(requests.map(async |(path, template)| {
        let (before, after) = template.split_once('@').expect("a placeholder");
        for bad in [&b"\xFF"[..], b"\0", br"\ud800"] {
            let request = [before.as_bytes(), bad, after.as_bytes()].concat();
            rig.http().send(Method::POST, path, request).await.refused(400, "invalid");
        }
    }));
    tokio::join!(refusals, join_all((0..20).map(|it| topic.publish(numbered(it..it + 1)))));
    assert_eq!(numbers(&group.consume(20).await), Vec::from_iter(0..20));
    group.assert_drained().await;
}

async fn a_body_past_the_limit_leaves_nothing(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    for limit in [1 << 20, 4 << 20] {
        topic.put(json!({"maxMessageBytes": limit})).await.ok();
        let body = "x".repeat(limit);
        topic.post(json!({"body": format!("{body}x")})).await.refused(413, "too_large");
        topic.publish([json!({"body": body, "delay": "1ms"})]).await;
        group.nack(&group.take(1).await, json!({"dead": true})).await;
        group.replay(json!({"all": true})).await;
        assert!(group.consume(1).await[0]["body"] == body, "the body was changed");
    }
    group.assert_drained().await;
}

/// Together, and in the one batch too, they exceed MariaDB's `max_allowed_packet` of 16 MiB.
async fn the_largest_bodies_pass_together(dialect: Dialect) {
    let (mut rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let body = |number: u64| format!("{number:08}").repeat((1 << 20) / 8);
    let message = |number: u64| json!({"body": body(number), "headers": {"n": number.to_string()}});
    join_all((0..30).map(|number| topic.publish([message(number)]))).await;
    topic.publish((30..50).map(message)).await;
    rig.broker.restart().await;

    let numbers = group.consume(50).await.into_iter().map(|received| {
        let number = text(&received["headers"]["n"]).parse().expect("a number");
        assert!(received["body"] == body(number), "body {number} was changed");
        number
    });
    assert_eq!(sorted(numbers), Vec::from_iter(0..50));
    group.assert_drained().await;
}

#[tokio::test]
#[ignore = "needs MariaDB; use tests/run"]
async fn writes_are_sized_to_a_small_packet_limit() {
    let mut database = Database::private(Dialect::MariaDb).await;
    database.superuser().await.execute("SET GLOBAL max_allowed_packet = 2097152").await;
    let rig = Rig::on(database).await;
    let (topic, group) = rig.declare(json!({"maxMessageBytes": 4 << 20}), json!({})).await;
    topic.post(json!({"body": "x".repeat(3 << 20)})).await.refused(413, "too_large");

    topic.publish(vec![json!({"body": "x".repeat(500_000)}); 12]).await;
    group.nack(&group.take(12).await, json!({"dead": true})).await;
    assert_eq!(group.replay(json!({"all": true})).await, 12);
    group.consume(12).await;
    group.assert_drained().await;
}
