//! What the real Java client sent, with the ids of live messages put in.

use std::collections::HashMap;

use reqwest::Method;
use rowmq_tests::{Dialect, Http, eventually_eq, on_sqlite, workspace_root};
use serde_json::{Value, json};

use super::start;
use crate::rig::*;

on_sqlite!(the_recorded_clients_are_served);

/// The messages that the recorded client pulled, which had ids from this one on.
const PULLED: [&str; 4] = ["plain", "note", "fail", "slow"];
const FIRST_ID: u64 = 9_007_199_254_740_993;

async fn the_recorded_clients_are_served(dialect: Dialect) {
    for version in ["1.4.1", "1.8.0", "1.9.1"] {
        let rig = start(dialect).await;
        let bodies = PULLED.map(|body| json!({"body": body}));
        let ids = rig.topic("orders").publish(bodies).await;
        let subscription = json!({"topic": "orders"});
        let settings = json!({"subscriptions": [subscription], "retry": {"maxAttempts": 1}});
        let shop = rig.add_group("shop", settings).await;

        let pulled = replay(&rig, version, &ids).await;
        assert_eq!(pulled[..4], PULLED, "{version}");
        assert_eq!(shop.consumer_ids().await, [""; 0]);
        let dead = shop.dead_letters().await;
        assert_eq!(texts(&dead, "reason"), ["out of stock", "consume fail, execute timeout."]);
        let noted = rig.http().get(&format!("/v1/messages/{}", ids[1])).await.ok();
        assert_eq!(noted["trace"]["attempts"][0]["note"], "done");
        assert_eq!(shop.stats().await["acked"], 2);

        let audit = rig.add_group("audit", json!({})).await;
        let produced = audit.take(6).await.split_off(4);
        assert_eq!(sorted(texts(&produced, "body")), ["keyed", r#"{"n":7,"text":"订单 <b>&"}"#]);
        assert_eq!(pick(&produced, "keyed")[0]["key"], "42");
        let delayed = async || {
            let found = rig.http().get("/v1/messages?topic=orders&status=delayed").await.ok();
            texts(&list(found, "messages"), "dueAt")
        };
        eventually_eq("the delayed messages", ["2030-03-17T17:46:40Z"], delayed).await;
    }
}

/// Returns the payloads that were pulled.
async fn replay(rig: &Rig, version: &str, ids: &[String]) -> Vec<String> {
    let path = workspace_root().join(format!("tests/fixtures/xxl-mq-{version}.jsonl"));
    let mut pulled = Vec::new();
    for line in std::fs::read_to_string(path).unwrap().lines() {
        let call: Value = serde_json::from_str(line).unwrap();
        let mut request = text(&call["request"]).to_owned();
        for (recorded, live) in (FIRST_ID..).zip(ids) {
            request = request.replace(&recorded.to_string(), live);
        }
        let request = brought_forward(&request);
        let headers: HashMap<String, String> =
            serde_json::from_value(call["headers"].clone()).unwrap();
        let http = headers.into_iter().fold(Http::new(rig.broker.url()), |http, (name, value)| {
            http.with_header(name.to_lowercase().leak(), &value)
        });
        let answer = http.send(Method::POST, text(&call["path"]), request).await.ok();
        let accepted = serde_json::from_str(text(&call["reply"])).unwrap();
        let (messages, answer) = split(answer);
        assert_eq!(answer, split(accepted).1, "{line}");
        pulled.extend(texts(&messages, "data"));
    }
    pulled
}

/// Makes the messages that were due when they were recorded due on any clock.
fn brought_forward(request: &str) -> String {
    request.replace(r#""effectTime":1797"#, r#""effectTime":1497"#)
}

/// Takes the messages out of a reply, in either dialect.
fn split(mut reply: Value) -> (Vec<Value>, Value) {
    let result = if reply["data"].is_object() { &mut reply["data"] } else { &mut reply };
    let messages = result["data"].as_array().cloned();
    if messages.is_some() {
        result.as_object_mut().unwrap().remove("data");
    }
    (messages.unwrap_or_default(), reply)
}
