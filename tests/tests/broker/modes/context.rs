//! W3C Trace Context, from a publish to its deliveries.

use rowmq_tests::{Dialect, on_each_database};
use serde_json::json;

use super::*;

on_each_database!(
    a_requests_trace_context_reaches_the_consumer,
    a_publish_that_is_repeated_in_a_new_span_is_stored_once
);

const PARENT: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";

/// The topic `orders`, for requests in the span `parent`.
fn traced(rig: &Rig, parent: &str) -> Topic {
    let http = rig.http().with_header("traceparent", parent);
    Topic::new(&http.with_header("tracestate", "shop=1"), "orders")
}

async fn a_requests_trace_context_reaches_the_consumer(dialect: Dialect) {
    let (rig, _, group) = Rig::with_group(dialect, json!({})).await;
    let own = json!({"traceparent": PARENT.replace("b7ad", "1111")});
    traced(&rig, PARENT).publish([json!({"body": 0}), json!({"body": 1, "headers": own})]).await;
    traced(&rig, "00-malformed").publish(numbered(2..3)).await;
    let (held, context) =
        (group.take(3).await, json!({"traceparent": PARENT, "tracestate": "shop=1"}));
    assert_eq!([&held[0]["headers"], &held[1]["headers"]], [&context, &own]);
    assert_eq!(held[2]["headers"]["traceparent"], Value::Null);

    group.nack(&held[..1], json!({"delay": "0s"})).await;
    assert_eq!(group.take(1).await[0]["headers"], context);
}

async fn a_publish_that_is_repeated_in_a_new_span_is_stored_once(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let publish = async |parent: &str| {
        traced(&rig, parent).with_idempotency_key("once").publish(numbered(3..4)).await
    };
    assert_eq!(publish(PARENT).await, publish(&PARENT.replace("b7ad", "2222")).await);
}

#[tokio::test]
async fn the_trace_context_does_not_count_against_the_size_of_a_messages_headers() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let value = "x".repeat(rowmq_api::limits::MAP_BYTES - 1);
    traced(&rig, PARENT).publish([json!({"body": 0, "headers": {"a": value}})]).await;
    let expected = json!({"a": value, "traceparent": PARENT, "tracestate": "shop=1"});
    assert_eq!(group.take(1).await[0]["headers"], expected);
}

#[tokio::test]
async fn later_versions_and_split_or_long_states_are_passed_on() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let stored = async |parents: &[&str], states: &[&str]| {
        let url = format!("{}/v1/topics/orders/messages", rig.broker.url());
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        let request = client.post(url).json(&json!({"body": 0}));
        let request = parents.iter().fold(request, |it, value| it.header("traceparent", *value));
        let request = states.iter().fold(request, |it, value| it.header("tracestate", *value));
        assert_eq!(request.send().await.unwrap().status(), 200);
        let headers = group.consume(1).await[0]["headers"].take();
        json!([headers["traceparent"], headers["tracestate"]])
    };
    assert_eq!(stored(&[PARENT], &["a=1, b=2", "", "c=3"]).await, json!([PARENT, "a=1,b=2,c=3"]));
    let later = format!("cc{}-what-comes-later", &PARENT[2..]);
    assert_eq!(stored(&[&later], &[]).await, json!([later, null]));

    let [first, second] = ["a", "b"].map(|key| format!("{key}={}", "x".repeat(255)));
    let kept = format!("{first},c=3");
    assert_eq!(stored(&[PARENT], &[&first, &second, "c=3"]).await, json!([PARENT, kept]));
    for malformed in [&[PARENT, PARENT][..], &[&format!("{PARENT}-00")]] {
        assert_eq!(stored(malformed, &["a=1"]).await, json!([null, null]));
    }
}
