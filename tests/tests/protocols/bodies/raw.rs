use rowmq_tests::{Dialect, on_sqlite};
use serde_json::json;

use super::{RAW, post};
use crate::rig::Rig;

on_sqlite!(a_raw_body_arrives_whole);

async fn a_raw_body_arrives_whole(dialect: Dialect) {
    let (rig, _, group) = Rig::with_group(dialect, json!({})).await;
    for (content_type, body, field, expected) in [
        (
            "application/x-www-form-urlencoded",
            &b"{\"a\": 1}\r\n"[..],
            "body",
            json!("{\"a\": 1}\r\n"),
        ),
        ("text/plain", b"", "body", json!("")),
        ("text/plain; charset=latin1", b"caf\xe9", "bodyBase64", json!("Y2Fm6Q==")),
        ("application/octet-stream", b"abc", "bodyBase64", json!("YWJj")),
        ("Application/JSON; charset=utf-8", b"\xef\xbb\xbf{\"a\": 1}\n", "body", json!({"a": 1})),
    ] {
        let answer = post(&rig, RAW, &[("content-type", content_type)], body).await.ok();
        let message = &group.consume(1).await[0];
        assert_eq!((&message[field], &message["id"]), (&expected, &answer["ids"][0]));
        assert_eq!(message["headers"], json!({"content-type": content_type}));
    }
}

#[tokio::test]
async fn options_come_from_the_query_and_from_headers() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let headers =
        [("rowmq-tag", "paid & 100%"), ("rowmq-dedup-id", "once"), ("rowmq-client", "shop")];
    let path = format!("{RAW}?key=order%207");
    let first = post(&rig, &path, &headers, "a").await.ok();
    assert_eq!(post(&rig, &path, &headers, "a").await.ok(), first);
    let message = &group.consume(1).await[0];
    assert_eq!((&message["key"], &message["tag"]), (&json!("order 7"), &json!("paid & 100%")));

    post(&rig, RAW, &[("rowmq-delay", "1h")], "later").await.ok();
    post(&rig, &format!("{RAW}?deliverAt=2100-01-01T00:00:00Z"), &[], "later").await.ok();
    group.assert_nothing_comes().await;

    let repeatable = [("idempotency-key", "k")];
    let first = post(&rig, RAW, &repeatable, "b").await.ok();
    assert_eq!(post(&rig, RAW, &repeatable, "b").await.ok(), first);
}

#[tokio::test]
async fn a_doubtful_request_is_refused() {
    let rig = Rig::start(Dialect::Sqlite).await;
    let (_, group) = rig.declare(json!({"maxMessageBytes": 10}), json!({})).await;
    post(&rig, RAW, &[("rowmq-delay", "soon")], "").await.assert_invalid("delay");
    post(&rig, RAW, &[("rowmq-dealy", "1s")], "").await.assert_invalid("dealy");
    post(&rig, RAW, &[("content-type", "application/json")], "{").await.assert_invalid("body");
    post(&rig, &format!("{RAW}?key=a"), &[("rowmq-key", "b")], "").await.refused(400, "invalid");
    post(&rig, &format!("{RAW}?key=%ff"), &[], "").await.refused(400, "invalid");
    assert_eq!(post(&rig, RAW, &[], [0; 11]).await.refused(413, "too_large")["field"], "body");
    group.assert_drained().await;
}
