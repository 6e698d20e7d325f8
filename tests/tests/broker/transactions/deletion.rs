//! Deleting a topic that has undecided messages.

use rowmq_tests::{Dialect, eventually_eq, on_each_database};
use serde_json::json;

use super::*;

on_each_database!(only_force_discards_half_messages_and_a_new_topic_inherits_none);

async fn only_force_discards_half_messages_and_a_new_topic_inherits_none(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, both_topics()).await;
    let producer = Producer::at(&rig.broker);
    topic.publish([json!({"body": 0, "dedupId": "a"})]).await;
    group.consume(1).await;
    let many = Vec::from_iter((0..300).map(|body| json!({"topic": "orders", "body": body})));
    let only = producer.post(json!(many), json!({"checkAfter": "0s"})).await.ok();
    let both = json!([{"topic": "orders", "body": 1}, {"topic": "refunds", "body": 2}]);
    let both = producer.prepare(both).await;

    let problem = topic.delete().await.refused(409, "not_empty");
    assert!(text(&problem["detail"]).contains("301 undecided"), "{problem}");
    topic.force_delete().await;
    topic.put(json!({})).await.ok();
    assert!(producer.checks(10, "0s").await.is_empty());
    assert_eq!(producer.listed("").await, [both["id"].clone()]);
    assert_eq!(numbers(&list(producer.get(&both).await.ok(), "messages")), [2]);
    producer.commit(&only).await.refused(409, "already_decided");

    let mut session = rig.database.connect().await;
    let rows = "SELECT (SELECT COUNT(*) FROM rowmq_half_messages) + \
        (SELECT COUNT(*) FROM rowmq_dedup) + (SELECT COUNT(*) FROM rowmq_deleted_topics)";
    eventually_eq("the rows that are left", 1, async || session.number(rows).await).await;
    assert_eq!(producer.listed("status=rolledBack").await, [only["id"].clone()]);
    producer.commit(&both).await.ok();
    assert_eq!(numbers(&group.consume(1).await), [2]);
    group.assert_drained().await;
    topic.delete().await.assert_status(204);
}
