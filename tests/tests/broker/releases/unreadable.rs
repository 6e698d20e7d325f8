//! A row that cannot be read fails only its own object.

use rowmq_tests::{Answer, Dialect, eventually_eq, on_each_database};
use serde_json::{Value, json};

use super::rows::Rows;
use crate::rig::*;

on_each_database!(an_unreadable_topic_fails_alone, an_unreadable_group_keeps_its_messages);

#[track_caller]
fn assert_unreadable(answer: Answer, object: &str) {
    let problem = answer.refused(500, "internal");
    assert!(text(&problem["detail"]).contains(&format!("cannot read {object}")), "{problem}");
}

fn both_topics() -> Value {
    json!({"subscriptions": [{"topic": "orders"}, {"topic": "refunds"}]})
}

async fn an_unreadable_topic_fails_alone(dialect: Dialect) {
    let (rig, orders, group) = Rig::with_group(dialect, both_topics()).await;
    let (refunds, row) = (rig.topic("refunds"), Rows::catalog(&rig, dialect, "refunds"));
    refunds.put(json!({"partitions": 3})).await.ok();
    refunds.publish(numbered(0..1)).await;
    let prepare = json!({"producer": "p", "messages": [{"topic": "refunds", "body": 1}]});
    let prepared = rig.http().post("/v1/transactions", prepare).await.ok();
    let commit = format!("/v1/transactions/{}/commit", text(&prepared["id"]));
    row.replace("Hash", "Future").await;

    assert_unreadable(refunds.get().await, "topic refunds");
    assert_unreadable(refunds.post(json!({"body": 9})).await, "topic refunds");
    assert_unreadable(refunds.put(json!({})).await, "topic refunds");
    assert_unreadable(refunds.delete().await, "topic refunds");
    assert_unreadable(rig.http().post(&commit, json!({})).await, "topic refunds");
    orders.publish(numbered(2..3)).await;
    assert_eq!(numbers(&group.consume(1).await), [2]);
    group.put(json!({})).await.refused(409, "not_empty");
    group.put(merged(both_topics(), json!({"maxInFlight": 9}))).await.ok();

    row.replace("Future", "Hash").await;
    rig.http().post(&commit, json!({})).await.ok();
    assert_eq!(numbers(&group.consume(2).await), [0, 1]);

    refunds.publish(numbered(3..6)).await;
    row.replace("{", "<").await;
    refunds.force_delete().await;
    let mut session = rig.database.connect().await;
    for table in ["rowmq_partitions", "rowmq_cursors"] {
        assert_eq!(session.number(&format!("SELECT COUNT(*) FROM {table}")).await, 1, "{table}");
    }
    refunds.publish(numbered(6..7)).await;
    assert_eq!(numbers(&group.consume(1).await), [6]);
    group.assert_drained().await;
}

async fn an_unreadable_group_keeps_its_messages(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"archive": {"retention": "0s"}}), json!({})).await;
    let (other, row) =
        (rig.add_group("audit", json!({})).await, Rows::catalog(&rig, dialect, "billing"));
    row.replace("Parallel", "Future").await;

    topic.publish(numbered(0..3)).await;
    other.consume(3).await;
    assert_unreadable(group.post("receive", json!({"topics": ["orders"]})).await, "group billing");
    assert_unreadable(group.put(json!({})).await, "group billing");
    assert_unreadable(group.delete().await, "group billing");
    topic.delete().await.refused(409, "not_empty");
    // The archive runs once a second.
    tokio::time::sleep(3 * QUIET).await;
    row.replace("Future", "Parallel").await;
    assert_eq!(numbers(&group.take(3).await), [0, 1, 2]);

    row.replace("Parallel", "Future").await;
    group.force_delete().await;
    let mut session = rig.database.connect().await;
    let stored = "SELECT COUNT(*) FROM rowmq_segments";
    eventually_eq("the segments", 0, async || session.number(stored).await).await;
    group.put(json!({})).await.ok();
}

#[tokio::test]
async fn a_group_that_is_repaired_after_its_topic_was_replaced_works_again() {
    let (rig, topic, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let row = Rows::catalog(&rig, Dialect::Sqlite, "billing");
    row.replace("Parallel", "Future").await;
    topic.force_delete().await;
    row.replace("Future", "Parallel").await;
    group.assert_drained().await;
    topic.publish(numbered(0..1)).await;
    group.consume(1).await;
}

#[tokio::test]
async fn unreadable_accounts_keep_their_names_until_they_are_deleted() {
    let rig = Rig::start(Dialect::Sqlite).await;
    let password = json!({"password": "long enough"});
    for (kind, spec) in [("token", json!({})), ("application", json!({})), ("user", password)] {
        let (path, object) = (format!("/v1/{kind}s/{kind}"), format!("{kind} {kind}"));
        rig.http().put(&path, spec.clone()).await.ok();
        Rows::catalog(&rig, Dialect::Sqlite, kind).replace("{", "<").await;
        assert_unreadable(rig.http().get(&path).await, &object);
        assert_unreadable(rig.http().put(&path, spec.clone()).await, &object);
        rig.http().delete(&path).await.assert_status(204);
        rig.http().put(&path, spec).await.ok();
    }
}

#[tokio::test]
async fn lists_go_on_past_an_unreadable_row() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    for name in ["a", "b", "c", "d"] {
        group.register(name, json!({"ttl": "1h"})).await.ok();
        rig.topic(name).put(json!({})).await.ok();
    }
    for name in ["b", "c"] {
        for place in [["rowmq_consumers", "registration"], ["rowmq_audit", "entry"]] {
            Rows::named(&rig, Dialect::Sqlite, place, name).replace("{", "<").await;
        }
    }
    let consumers = all_pages(rig.http(), &group.consumers_path(), "consumers", 1).await;
    assert_eq!(texts(&consumers, "id"), ["a", "d"]);
    let entries = all_pages(rig.http(), "/v1/audit", "entries", 1).await;
    assert_eq!(texts(&entries, "name"), ["d", "a", "billing", "orders"]);
}

#[tokio::test]
async fn a_group_with_a_damaged_cursor_can_be_deleted() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    rig.database.connect().await.execute("UPDATE rowmq_cursors SET ledger = x'ff'").await;
    group.force_delete().await;
}
