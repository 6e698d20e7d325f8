use std::process::Command;

use rowmq_tests::{Dialect, run, tool, workspace_root};
use serde_json::json;

use super::{RAW, post};
use crate::rig::{Rig, merged, texts};

const STRUCTURED: &[(&str, &str)] = &[("content-type", "application/cloudevents+json")];
const BATCH: &[(&str, &str)] = &[("content-type", "application/cloudevents-batch+json")];

#[tokio::test]
#[ignore = "needs the CloudEvents SDK; use tests/run"]
async fn the_official_sdk_gets_its_events_back() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let mut python = Command::new(tool("rowmq-python"));
    python.arg(workspace_root().join("tests/scripts/cloud_events.py")).arg(rig.broker.url());
    assert_eq!(run(python).await.trim(), "6 events came back as they were sent");
    group.assert_drained().await;
}

#[tokio::test]
async fn both_modes_store_the_same_message() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let event = json!({"specversion": "1.0", "id": "e1", "source": "/shop", "type": "paid",
        "partitionkey": "order 7", "subject": "a \"b\"", "urgent": true, "dataschema": null,
        "datacontenttype": "application/json", "data": {"sum": 5}});
    post(&rig, RAW, STRUCTURED, event.to_string()).await.ok();
    let headers = [
        ("ce-specversion", "1.0"),
        ("ce-id", "e1"),
        ("ce-source", "/shop"),
        ("ce-type", "paid"),
        ("ce-partitionkey", "order%207"),
        ("ce-subject", r#""a \"b\"""#),
        ("ce-urgent", "true"),
        ("content-type", "application/json"),
    ];
    post(&rig, RAW, &headers, r#"{"sum": 5}"#).await.ok();

    let messages = group.consume(2).await;
    let stored =
        |at: usize| ["body", "key", "tag", "lookupKeys", "headers"].map(|it| &messages[at][it]);
    assert_eq!(stored(0), stored(1));
    assert_eq!(json!(stored(0)[..4]), json!([{"sum": 5}, "order 7", "paid", ["e1"]]));
    assert_eq!(messages[0]["headers"]["ce-subject"], "a \"b\"");
}

#[tokio::test]
async fn a_bad_event_is_refused_with_its_batch() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let good = json!({"specversion": "1.0", "id": "1", "source": "/", "type": "t", "data": "a"});
    for (change, field) in [
        (json!({"specversion": "0.3"}), "specversion"),
        (json!({"source": ""}), "source"),
        (json!({"id": null}), "id"),
        (json!({"Big": 1}), "Big"),
        (json!({"deep": {}}), "deep"),
        (json!({"data_base64": "YQ=="}), "data_base64"),
    ] {
        let bad = merged(good.clone(), change);
        post(&rig, RAW, STRUCTURED, bad.to_string()).await.assert_invalid(field);
        let answer = post(&rig, RAW, BATCH, json!([good, bad]).to_string()).await;
        answer.assert_invalid(&format!("messages[1].{field}"));
    }
    post(&rig, RAW, &[("ce-id", "1")], "a").await.assert_invalid("ce-specversion");
    let avro = [("content-type", "application/cloudevents+avro")];
    post(&rig, RAW, &avro, "").await.refused(415, "unsupported_media_type");
    let both = json!([good, good]).to_string();
    post(&rig, &format!("{RAW}?dedupId=a"), BATCH, &*both).await.assert_invalid("dedupId");
    group.assert_drained().await;

    post(&rig, RAW, BATCH, both).await.ok();
    assert_eq!(texts(&group.consume(2).await, "body"), ["a", "a"]);
}

#[tokio::test]
async fn an_empty_batch_is_accepted_and_stores_nothing() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    assert_eq!(post(&rig, RAW, BATCH, "[]").await.ok(), json!({"ids": []}));
    group.assert_drained().await;
}
