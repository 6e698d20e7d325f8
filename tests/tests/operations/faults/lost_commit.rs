//! A commit that the database carries out, and whose answer never reaches the broker.

use rowmq_tests::{Blow, Dialect, on_each_server};
use serde_json::json;

use super::proxied_broker;
use crate::rig::*;

on_each_server!(an_unanswered_commit_is_reported_as_unknown_and_never_repeated);

const MARKED: &str = "lose-the-answer-to-this";

async fn an_unanswered_commit_is_reported_as_unknown_and_never_repeated(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let (broker, proxy) = proxied_broker(&rig.database).await;
    proxy.trap(&[MARKED.as_bytes(), dialect.commit_bytes()], Blow::Cut);

    let topic = topic.via(&broker).with_idempotency_key("once");
    topic.post(json!({"body": MARKED})).await.refused(503, "outcome_unknown");
    assert_eq!(group.counts().await, Counts { ready: 1, ..Counts::NONE });

    let ids = topic.publish([json!({"body": MARKED})]).await;
    assert_eq!(texts(&group.consume(1).await, "id"), ids);
    group.assert_drained().await;
}

#[tokio::test]
#[ignore = "needs MariaDB; use tests/run"]
async fn a_repeat_is_confirmed_only_by_a_commit_of_its_own() {
    let (rig, topic, group) = Rig::with_group(Dialect::MariaDb, json!({})).await;
    let mut sql = rig.database.connect().await;
    let message = || [json!({"body": 1, "dedupId": "once"})];
    topic.publish(message()).await;
    let held = group.take(1).await;
    group.ack(&held).await;

    let flushes = "SELECT COALESCE(MAX(value), 0) FROM rowmq_counters WHERE name = 'flush'";
    let before = sql.number(flushes).await;
    topic.publish(message()).await;
    group.ack(&held).await;
    assert!(sql.number(flushes).await >= before + 2);
}
