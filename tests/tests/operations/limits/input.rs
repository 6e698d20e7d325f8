//! The size and the shape of one request.

use reqwest::Method;
use rowmq_tests::{Broker, Database, Dialect};
use serde_json::{Map, Value, json};

use super::{send_raw, status};
use crate::rig::*;

async fn capped() -> Rig {
    let database = Database::new(Dialect::Sqlite).await;
    let broker = Broker::on(&database).flag("--compat", "xxl-mq").memory_cap(512 << 20);
    let rig = Rig { broker: broker.start().await, database };
    rig.declare(json!({}), json!({})).await;
    rig
}

fn word(length: usize) -> String {
    "x".repeat(length)
}

fn names(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|number| format!("n{number}"))
}

fn map(count: usize) -> Value {
    Map::from_iter(names(count).map(|name| (name, "".into()))).into()
}

fn topics(count: usize, more: Value) -> Value {
    names(count).map(|name| merged(json!({"topic": name}), more.clone())).collect()
}

fn subscription(settings: Value) -> Value {
    json!({"subscriptions": [merged(json!({"topic": "t"}), settings)]})
}

/// A request with its limit, and a maker of its body for any size.
type Limit = (&'static str, usize, fn(usize) -> Value);

const PUBLISH: &str = "POST /v1/topics/spare/messages";
const RECEIVE: &str = "POST /v1/groups/billing/receive";
const TOPIC: &str = "PUT /v1/topics/other";
const GROUP: &str = "PUT /v1/groups/other";

#[rustfmt::skip]
const LIMITS: &[Limit] = &[
    (PUBLISH, 1 << 20, |n| json!({"body": word(n)})),
    (PUBLISH, 10_000, |n| json!({"messages": vec![json!({"body": 0}); n]})),
    (PUBLISH, 64, |n| json!({"body": (0..n).fold(json!(0), |inner, _| json!([inner]))})),
    (PUBLISH, 1024, |n| json!({"body": 0, "key": word(n)})),
    (PUBLISH, 1024, |n| json!({"body": 0, "tag": word(n)})),
    (PUBLISH, 1024, |n| json!({"body": 0, "dedupId": word(n)})),
    (PUBLISH, 1024, |n| json!({"body": 0, "lookupKeys": [word(n)]})),
    (PUBLISH, 16, |n| json!({"body": 0, "lookupKeys": Vec::from_iter(names(n))})),
    (PUBLISH, 128, |n| json!({"body": 0, "headers": map(n)})),
    (PUBLISH, 32 << 10, |n| json!({"body": 0, "headers": {"h": word(n - 1)}})),
    (PUBLISH, 36_500, |n| json!({"body": 0, "delay": format!("{n}d")})),
    (PUBLISH, 36_500, |n| json!({"body": 0, "ttl": format!("{n}d")})),
    (PUBLISH, 30, |n| json!({"body": 0, "timeout": format!("{n}d")})),
    (RECEIVE, 10_000, |n| json!({"max": n})),
    (RECEIVE, 300, |n| json!({"wait": format!("{n}s")})),
    (RECEIVE, 30, |n| json!({"lease": format!("{n}d")})),
    (RECEIVE, 253, |n| json!({"consumer": word(n)})),
    ("POST /v1/groups/billing/ack", 10_000, |n| json!({"receipts": vec!["A".repeat(32); n]})),
    ("POST /v1/groups/billing/nack", 4096, |n| json!({"receipts": [], "reason": word(n)})),
    ("PUT /v1/registry/groups/billing/consumers/c", 128, |n| json!({"labels": map(n)})),
    ("POST /v1/transactions", 256, |n| json!({"producer": "p", "messages": topics(n, json!({"body": 0}))})),
    ("PUT /v1/topics/wide", 256, |n| json!({"partitions": n})),
    (TOPIC, 4 << 20, |n| json!({"maxMessageBytes": n})),
    (TOPIC, 4096, |n| json!({"description": word(n)})),
    (GROUP, 128, |n| subscription(json!({"tags": Vec::from_iter(names(n))}))),
    (GROUP, 8192, |n| subscription(json!({"filter": format!("a = '{}'", word(n - 6))}))),
    (GROUP, 32, |n| subscription(json!({"filter": format!("{}a = 1{}", "(".repeat(n), ")".repeat(n))}))),
    (GROUP, 64, |n| subscription(json!({"retry": {"strategy": "Steps", "steps": vec!["1s"; n]}}))),
    (GROUP, 256, |n| json!({"subscriptions": topics(n, json!({}))})),
    ("PUT /v1/tokens/t", 256, |n| json!({"publish": Vec::from_iter(names(n))})),
];

#[tokio::test]
async fn each_limit_is_reached_and_not_passed() {
    let rig = capped().await;
    for (request, limit, body) in LIMITS {
        rig.topic("orders").publish(numbered(0..1)).await;
        let (method, path) = request.split_once(' ').unwrap();
        let send = |size| rig.http().send(method.parse().unwrap(), path, body(size).to_string());
        send(*limit).await.ok();
        let answer = send(limit + 1).await;
        let problem = match answer.status {
            413 => answer.refused(413, "too_large"),
            _ => answer.refused(400, "invalid"),
        };
        let detail = text(&problem["detail"]);
        let names_limit = detail.contains(&limit.to_string()) || detail.contains("5m");
        assert!(names_limit && problem["field"].is_string(), "{answer}");
    }
}

#[tokio::test]
async fn a_request_that_would_swell_is_refused_before_it_does() {
    let rig = capped().await;
    let many = |entry: &str| entry.repeat((24 << 20) / entry.len());
    let headers = String::from_iter(names(2_000_000).map(|name| format!(r#""{name}":"","#)));
    for (path, request) in [
        ("/v1/topics/orders/messages", format!(r#"{{"messages":[{}{{}}]}}"#, many("{},"))),
        ("/v1/topics/orders/messages", format!(r#"{{"body":1,"headers":{{{headers}"z":""}}}}"#)),
        ("/v1/groups/billing/ack", format!(r#"{{"receipts":[{}""]}}"#, many(r#""a","#))),
        ("/openapi/produce", format!(r#"{{"messageList":[{}0]}}"#, many("0,"))),
    ] {
        let answer = rig.http().send(Method::POST, path, request).await;
        assert!(answer.text.contains("outside its bodies; split it"), "{answer}");
    }
    rig.topic("orders").publish([json!({"body": vec![json!({}); 100_000]})]).await;
}

#[tokio::test]
async fn the_head_of_a_request_has_its_limits() {
    let rig = capped().await;
    let numbered = |count| String::from_iter(names(count).map(|name| format!("{name}: 1\r\n")));
    let long = |length| format!("long: {}\r\n", word(length));
    for (headers, expected) in
        [(numbered(100), 200), (numbered(101), 431), (long(65_000), 200), (long(66_000), 431)]
    {
        let mut stream =
            send_raw(&rig.broker, format!("GET /healthz HTTP/1.1\r\n{headers}\r\n")).await;
        assert_eq!(status(&mut stream).await, Some(expected));
    }
}
