//! Damaged requests whose parsing reaches into the broker. The pure parsers are fuzzed beside
//! their code.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use reqwest::Method;
use rowmq_fuzz::cases;
use rowmq_tests::{Broker, Database, Dialect, workspace_root};
use serde_json::{Value, json};

use crate::rig::*;

fn assert_untroubled(broker: &Broker) {
    let log = broker.log();
    let trouble = log.lines().find(|line| line.contains("panicked") || line.contains("ERROR"));
    assert_eq!(trouble, None);
}

#[tokio::test]
async fn a_forged_receipt_is_stale_and_changes_nothing() {
    let (rig, topic, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    topic.publish(numbered(0..1)).await;
    let held = group.take(1).await;
    let real = [BASE64.decode(text(&held[0]["receipt"])).unwrap()];
    let forged = cases(&real, 5000).filter(|it| it.len() == real[0].len() && *it != real[0]);
    // A negative offset is no receipt at all.
    let forged = forged.filter(|it| it[16] < 0x80).map(|it| json!({"receipt": BASE64.encode(it)}));
    let forged = Vec::from_iter(forged);
    for some in forged.chunks(500) {
        group.assert_stale(some).await;
    }
    assert!(forged.len() > 100);
    assert_eq!(group.counts().await, Counts { in_flight: 1, ..Counts::NONE });
    assert_untroubled(&rig.broker);
}

#[tokio::test]
async fn a_damaged_call_of_xxl_mq_gets_an_answer_that_its_client_can_read() {
    let database = Database::new(Dialect::Sqlite).await;
    let broker = Broker::on(&database).flag("--compat", "xxl-mq").start().await;
    for version in ["1.4.1", "1.9.1"] {
        let file = workspace_root().join(format!("tests/fixtures/xxl-mq-{version}.jsonl"));
        for line in std::fs::read_to_string(file).unwrap().lines() {
            let call: Value = serde_json::from_str(line).unwrap();
            for case in cases(&[text(&call["request"])], 100) {
                let answer =
                    broker.http().send(Method::POST, text(&call["path"]), case.clone()).await;
                let is_readable = answer.status == 200 && answer.json().is_object();
                let is_sound = is_readable && !answer.text.contains("the broker's log says why");
                assert!(is_sound, "{}: {answer}", case.escape_ascii());
            }
        }
    }
    assert_untroubled(&broker);
}
