use rowmq_tests::Dialect;
use serde_json::json;

use super::{MESSAGES, post};
use crate::rig::*;

const NDJSON: &[(&str, &str)] = &[("content-type", "application/x-ndjson")];

#[tokio::test]
async fn lines_are_messages_only_if_the_content_type_says_so() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let lines = "\u{feff}{\"body\": 1}\r\n\r\n  \n{\"body\": 2}";
    post(&rig, MESSAGES, &[], lines).await.refused(400, "invalid");
    post(&rig, MESSAGES, &[("content-type", "text/plain")], "hello").await.refused(400, "invalid");
    post(&rig, MESSAGES, NDJSON, lines).await.ok();
    assert_eq!(numbers(&group.consume(2).await), [1, 2]);
    group.assert_drained().await;
}

#[tokio::test]
async fn one_bad_line_stores_none() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let answer = post(&rig, MESSAGES, NDJSON, "{\"body\": 1}\n\n{\"body\": 2, \"ttl\": 7}\n").await;
    answer.assert_invalid("messages[1].ttl");
    assert!(answer.text.contains("(line 3)"), "{answer}");
    post(&rig, MESSAGES, NDJSON, "\n").await.assert_invalid("messages");
    post(&rig, MESSAGES, NDJSON, "{\"body\":1}\n".repeat(10_001)).await.assert_invalid("messages");
    group.assert_drained().await;
}

#[tokio::test]
async fn a_file_is_read_however_it_was_saved() {
    let (rig, topic, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let lines =
        Topic::new(&rig.http().with_header("content-type", "application/x-ndjson"), "orders");
    let saved = "\u{feff}# orders\r\n\r\n  // one\r\n{\"body\": \"# 上\"}\r\n";
    let utf16 = |unit: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(unit).collect();
    for bytes in
        [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), saved.replace('\n', "").into_bytes()]
    {
        topic.post_bytes(bytes.clone()).await.ok();
        lines.post_bytes(bytes).await.ok();
    }
    assert_eq!(texts(&group.consume(6).await, "body"), ["# 上"; 6]);

    for (topic, more, hint) in
        [(&lines, "{\"body\": }", "line 5"), (&topic, "{\"body\": 2}", "x-ndjson")]
    {
        let problem = topic.post_bytes(format!("{saved}{more}")).await.refused(400, "invalid");
        assert!(text(&problem["detail"]).contains(hint), "{problem}");
    }
    group.assert_drained().await;
}
