//! Requests that must be refused with a problem document, and leave no trace.

use futures::future::join_all;
use reqwest::Method;
use rowmq_tests::{Dialect, on_each_database, on_sqlite};
use serde_json::json;

use crate::rig::*;

on_sqlite!(
    a_bad_spec_names_its_field,
    a_refusal_is_in_plain_words,
    a_bad_message_names_its_field_and_creates_nothing,
    a_bad_consumer_request_names_its_field
);
on_each_database!(
    a_bad_name_or_query_is_refused,
    what_does_not_exist_is_a_problem_document_too,
    a_bad_request_does_not_disturb_those_beside_it
);

async fn a_bad_spec_names_its_field(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = (rig.topic("orders"), rig.group("billing"));
    for (spec, field) in [
        (json!({"partitons": 2}), "partitons"),
        (json!({"partitions": 0}), "partitions"),
        (json!({"partitions": 257}), "partitions"),
        (json!({"partitions": "2"}), "partitions"),
        (json!({"routing": "hash"}), "routing"),
        (json!({"maxMessageBytes": (4 << 20) + 1}), "maxMessageBytes"),
        (json!({"maxBacklogBytes": -1}), "maxBacklogBytes"),
        (json!({"archive": {"retention": "a week"}}), "archive.retention"),
    ] {
        topic.put(spec).await.assert_invalid(field);
    }
    for (settings, field) in [
        (json!({"subscriptions": []}), "subscriptions"),
        (json!({"subscriptions": [{"topic": "a"}, {"topic": "a"}]}), "subscriptions[1].topic"),
        (json!({"subscriptions": [{"topic": "a/b"}]}), "subscriptions[0].topic"),
        (json!({"mode": "Fifo"}), "mode"),
        (json!({"lease": "0s"}), "lease"),
        (json!({"maxInFlight": 0}), "maxInFlight"),
        (json!({"retry": {"strategy": "Steps"}}), "retry.steps"),
        (json!({"retry": {"maxAttempts": -1}}), "retry.maxAttempts"),
    ] {
        group.put(settings).await.assert_invalid(field);
    }
    topic.get().await.refused(404, "not_found");
    group.get().await.refused(404, "not_found");
}

async fn a_refusal_is_in_plain_words(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, http) = (rig.topic("orders"), rig.http());
    let time = "must be a time with its zone, such as 2030-01-01T09:00:00Z";
    for (answer, detail) in [
        (
            topic.put(json!({"partitions": "two"})).await,
            r#"partitions: must be a whole number, not "two""#,
        ),
        (topic.put(json!({"archive": 7})).await, "archive: must be an object, not 7"),
        (
            topic.post(json!({"body": 1, "key": 7})).await,
            "key: must be text, not 7; put it in quotes",
        ),
        (topic.post(json!({"body": 1, "deliverAt": "noon"})).await, &format!("deliverAt: {time}")),
        (
            topic.post_bytes("{\n\"body\": 1").await,
            "the JSON is broken at line 2, column 9: it ends too early",
        ),
        (http.get("/v1/topics?limit=-1").await, "limit: must be a whole number, 0 or more"),
        (http.get("/v1/messages?from=2030-01-01").await, &format!("from: {time}")),
        (http.delete("/v1/topics/orders?force=maybe").await, "force: must be true or false"),
    ] {
        assert_eq!(answer.refused(400, "invalid")["detail"], detail);
    }
}

async fn a_bad_message_names_its_field_and_creates_nothing(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let topic = rig.topic("orders");
    for (message, field) in [
        (json!({}), "body"),
        (json!({"body": 1, "bodyBase64": "AA=="}), "bodyBase64"),
        (json!({"bodyBase64": "*"}), "bodyBase64"),
        (json!({"body": 1, "priority": 1}), "priority"),
        (json!({"body": 1, "key": 7}), "key"),
        (json!({"body": 1, "tag": "t".repeat(1025)}), "tag"),
        (json!({"body": 1, "headers": {"n": 1}}), "headers.n"),
        (json!({"body": 1, "headers": {"n": "v".repeat(40_000)}}), "headers"),
        (json!({"body": 1, "deliverAt": "tomorrow"}), "deliverAt"),
        (json!({"body": 1, "delay": "1s", "deliverAt": "2100-01-01T00:00:00Z"}), "deliverAt"),
        (json!({"messages": []}), "messages"),
    ] {
        topic.post(message).await.assert_invalid(field);
    }
    let deep = format!(r#"{{"body":{}{}}}"#, "[".repeat(100_000), "]".repeat(100_000));
    for request in ["", "hello", "[]", r#"{"body":1"#, r#"{"body":1}{"body":2}"#, &deep] {
        topic.post_bytes(request).await.refused(400, "invalid");
    }
    topic.post(json!({"body": "x".repeat((1 << 20) + 1)})).await.refused(413, "too_large");
    topic.get().await.refused(404, "not_found");
}

async fn a_bad_consumer_request_names_its_field(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..2)).await;
    let receipts = texts(&group.take(1).await, "receipt");
    for (action, request, field) in [
        ("receive", json!({"ack": receipts, "max": 0}), "max"),
        ("receive", json!({"ack": receipts, "topics": ["other"]}), "topics[0]"),
        ("receive", json!({"max": 10_001}), "max"),
        ("receive", json!({"wait": 5}), "wait"),
        ("receive", json!({"wait": "6m"}), "wait"),
        ("receive", json!({"consumer": "two words"}), "consumer"),
        ("ack", json!({"receipts": receipts, "reason": "none"}), "reason"),
        ("ack", json!({"receipts": receipts[0]}), "receipts"),
        ("nack", json!({"receipts": receipts, "dead": true, "delay": "1s"}), "delay"),
        ("nack", json!({"receipts": receipts, "reason": "r".repeat(4097)}), "reason"),
        ("extend", json!({"receipts": receipts, "lease": "0s"}), "lease"),
        ("dead-letters/replay", json!({}), "ids"),
        ("dead-letters/replay", json!({"ids": ["-1"]}), "ids[0]"),
        ("dead-letters/replay", json!({"ids": ["1"], "all": true}), "all"),
    ] {
        group.post(action, request).await.assert_invalid(field);
    }
    group.register("c1", json!({"ttl": "0s"})).await.assert_invalid("ttl");
    group.register("c1", json!({"topics": ["other"]})).await.assert_invalid("topics[0]");

    assert_eq!(group.counts().await, Counts { ready: 1, in_flight: 1, ..Counts::NONE });
    assert!(group.consumers().await.is_empty());
}

async fn a_bad_name_or_query_is_refused(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    for name in ["-a", "a%20b", "a%2Fb", "a%00", "%FF", "a'--"] {
        rig.topic(name).post(json!({"body": 1})).await.refused(400, "invalid");
        rig.group(name).put(json!({})).await.refused(400, "invalid");
        group.register(name, json!({})).await.refused(400, "invalid");
    }
    for path in ["/v1/topics", "/v1/groups", &group.path("/dead-letters"), &group.consumers_path()]
    {
        for (query, field) in [
            ("limit=0", "limit"),
            ("limit=1001", "limit"),
            ("limit=x", "limit"),
            ("page=2", "page"),
        ] {
            rig.http().get(&format!("{path}?{query}")).await.assert_invalid(field);
        }
    }
    rig.http().get(&group.path("/dead-letters?cursor=%00'")).await.assert_invalid("cursor");
    rig.http().delete("/v1/topics/orders?force=maybe").await.assert_invalid("force");
    topic.get().await.ok();
}

async fn what_does_not_exist_is_a_problem_document_too(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let group = rig.group("missing");
    for action in ["ack", "nack", "release", "extend"] {
        group.post(action, json!({"receipts": []})).await.refused(404, "not_found");
    }
    group.post("dead-letters/replay", json!({"all": true})).await.refused(404, "not_found");
    for path in [group.path("/stats"), group.path("/dead-letters"), group.consumers_path()] {
        let problem = rig.http().get(&path).await.refused(404, "not_found");
        assert!(text(&problem["detail"]).contains("missing"), "{problem}");
    }
    rig.http().get("/v1/nothing").await.refused(404, "not_found");
    rig.http().send(Method::PATCH, "/v1/topics/t", "{}").await.refused(405, "method_not_allowed");
}

async fn a_bad_request_does_not_disturb_those_beside_it(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"maxMessageBytes": 10}), json!({})).await;
    let used_key = topic.with_idempotency_key("used");
    used_key.publish(numbered(0..1)).await;

    // Sent together, these share commits. The mismatch can only be found inside one.
    join_all((1..50).map(async |number| {
        let (good, mismatch, large) = tokio::join!(
            topic.post(json!({"body": number})),
            used_key.post(json!({"body": number})),
            topic.post(json!({"body": "x".repeat(11)})),
        );
        good.ok();
        mismatch.refused(422, "idempotency_mismatch");
        large.refused(413, "too_large");
    }))
    .await;
    assert_eq!(numbers(&group.consume(50).await), Vec::from_iter(0..50));
    group.assert_drained().await;
}

#[tokio::test]
async fn an_endless_request_is_cut_off() {
    let rig = Rig::start(Dialect::Sqlite).await;
    let padded = format!(r#"{{"body": 1{}}}"#, " ".repeat(32 << 20));
    // The broker may close the connection while the client is still sending.
    if let Ok(answer) = rig.http().try_send(Method::POST, "/v1/topics/t/messages", padded).await {
        answer.refused(413, "too_large");
    }
    rig.topic("t").get().await.refused(404, "not_found");
}

#[tokio::test]
async fn a_body_is_read_as_json_whatever_its_content_type() {
    let rig = Rig::start(Dialect::Sqlite).await;
    // This is what `curl -d` sends.
    let curl = rig.http().with_header("content-type", "application/x-www-form-urlencoded");
    assert_eq!(curl.put("/v1/topics/t", json!({"partitions": 2})).await.ok()["partitions"], 2);
}
