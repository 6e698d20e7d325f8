//! Each condition opens an incident, and ends it.

use rowmq_tests::{Dialect, eventually, on_each_database};
use serde_json::json;

use super::{hooks::Manner, *};

on_each_database!(
    a_topic_watches_the_dead_letters_of_each_group,
    failures_count_from_the_declaration_and_for_their_window,
    a_backlog_is_watched_by_size_and_by_age,
    a_blocked_key_is_named_through_all_its_attempts,
    a_serial_partition_is_blocked_by_a_message_that_is_held_too_long,
    a_missing_consumer_is_noticed,
    an_orphaned_group_alerts_while_it_holds_messages,
    rejected_outbox_rows_are_counted_and_alert_until_they_are_deleted,
    dropped_tables_give_an_error_and_one_alert,
);

async fn a_topic_watches_the_dead_letters_of_each_group(dialect: Dialect) {
    let (rig, hooks) = watched(dialect).await;
    let both = json!({"subscriptions": [{"topic": "orders"}, {"topic": "refunds"}]});
    let (orders, group) = rig.declare(json!({"alerts": {}}), both).await;
    kill_one(&rig.topic("refunds"), &group).await;
    hooks.expect(&[]).await;

    kill_one(&orders, &group).await;
    let notice = hooks.nth("ops", 1).await;
    assert_eq!([&notice["topic"], &notice["group"]], ["orders", "billing"]);
    assert_eq!(notice["summary"], "Dead letters: 1");
    assert_eq!(texts(&open_alerts(rig.http()).await, "id"), [text(&notice["id"])]);

    group.replay(json!({"all": true})).await;
    hooks.expect(&["Firing DeadLetters", "Resolved DeadLetters"]).await;
    assert_eq!(hooks.nth("ops", 2).await["id"], notice["id"]);
    wait_for_kinds(rig.http(), &[]).await;
}

async fn failures_count_from_the_declaration_and_for_their_window(dialect: Dialect) {
    let (rig, hooks) = watched(dialect).await;
    let (topic, group) = rig.declare(json!({}), json!({})).await;
    topic.publish(numbered(0..6)).await;
    let (held, later) = (group.take(6).await, json!({"delay": "1h"}));
    group.nack(&held[..3], later.clone()).await;
    group.put(json!({"alerts": {"failures": 3, "failureWindow": "1h"}})).await.ok();
    group.nack(&held[3..5], later.clone()).await;
    hooks.expect(&[]).await;

    group.nack(&held[5..], later).await;
    assert_eq!(hooks.nth("ops", 1).await["summary"], "Failed attempts within 1h: 3");
    group.put(json!({"alerts": {"failures": 3, "failureWindow": "1s"}})).await.ok();
    hooks.expect(&["Firing Failures", "Resolved Failures"]).await;
}

async fn a_backlog_is_watched_by_size_and_by_age(dialect: Dialect) {
    let (rig, hooks) = watched(dialect).await;
    let alerts = |age| json!({"alerts": {"backlogAbove": 2, "backlogAge": age}});
    let (topic, group) = rig.declare(json!({}), alerts("1h")).await;
    topic.publish(numbered(0..2)).await;
    hooks.expect(&[]).await;
    topic.publish(numbered(2..3)).await;
    wait_for_kinds(rig.http(), &["Backlog"]).await;
    group.put(alerts("200ms")).await.ok();
    wait_for_kinds(rig.http(), &["Backlog", "BacklogAge"]).await;

    let held = group.take(3).await;
    wait_for_kinds(rig.http(), &["Backlog"]).await;
    group.ack(&held).await;
    wait_for_kinds(rig.http(), &[]).await;
}

async fn blocker(group: &Group) -> Value {
    group.stats().await["partitions"][0]["blockedBy"].take()
}

async fn a_blocked_key_is_named_through_all_its_attempts(dialect: Dialect) {
    let (rig, hooks) = watched(dialect).await;
    let settings = |time| json!({"mode": "Ordered", "alerts": {"blockedFor": time}});
    let (topic, group) = rig.declare(json!({}), settings("1h")).await;
    let ids = topic.publish(keyed("a1 b1 b2")).await;
    let held = group.take(3).await;
    assert_eq!(blocker(&group).await, Value::Null);
    group.ack(&pick(&held, "a1")).await;
    group.nack(&pick(&held, "b1"), json!({"delay": "1ms"})).await;
    let since = blocker(&group).await["since"].take();
    assert!(time(&since) >= time(&held[0]["publishedAt"]));
    let after = |attempts| json!({"id": ids[1], "key": "b", "attempts": attempts, "since": since});
    assert_eq!(blocker(&group).await, after(1));
    hooks.expect(&[]).await;

    group.put(settings("100ms")).await.ok();
    let notice = hooks.nth("ops", 1).await;
    assert_eq!(notice["blockedBy"], after(1));
    assert!(text(&notice["summary"]).starts_with(&format!("Message {} with key \"b\"", ids[1])));
    let retried = group.take(1).await;
    assert_eq!(blocker(&group).await, after(2), "it blocks while it is in flight, too");
    hooks.expect(&["Firing Blocked"]).await;

    group.ack(&retried).await;
    assert_eq!(blocker(&group).await, Value::Null);
    hooks.expect(&["Firing Blocked", "Resolved Blocked"]).await;
}

async fn a_serial_partition_is_blocked_by_a_message_that_is_held_too_long(dialect: Dialect) {
    let (rig, hooks) = watched(dialect).await;
    let settings = json!({"mode": "Serial", "lease": "100ms", "alerts": {"blockedFor": "0s"}});
    let (topic, group) = rig.declare(json!({}), settings).await;
    let ids = topic.publish(numbered(0..2)).await;
    group.take_with(1, json!({"consumer": "slow", "lease": "1h"})).await;
    let named = hooks.nth("ops", 1).await["blockedBy"].take();
    assert_eq!(named, json!({"id": ids[0], "attempts": 1, "since": named["since"]}));
}

async fn a_missing_consumer_is_noticed(dialect: Dialect) {
    let (rig, _hooks) = watched(dialect).await;
    rig.topic("orders").put(json!({"alerts": {"noConsumerFor": "200ms"}})).await.ok();
    wait_for_kinds(rig.http(), &["NoConsumer"]).await;

    let both = json!({"subscriptions": [{"topic": "orders"}, {"topic": "refunds"}]});
    let group = rig.add_group("billing", both).await;
    group.register("one", json!({"ttl": "1h"})).await.ok();
    wait_for_kinds(rig.http(), &[]).await;
    group.register("other", json!({"ttl": "1h", "topics": ["refunds"]})).await.ok();
    group.deregister("one").await;
    wait_for_kinds(rig.http(), &["NoConsumer"]).await;
    assert_eq!(texts(&open_alerts(rig.http()).await, "group"), ["billing"]);
}

async fn an_orphaned_group_alerts_while_it_holds_messages(dialect: Dialect) {
    let (rig, hooks) = watched(dialect).await;
    let (group, spec) = (rig.group("billing"), json!({"subscriptions": [{"topic": "orders"}]}));
    rig.http().put(&group.path("?manager=manifest"), spec).await.ok();
    rig.http().delete(&group.path("/manager?manager=manifest")).await.assert_status(204);
    hooks.expect(&[]).await;
    rig.topic("orders").publish(numbered(0..1)).await;
    hooks.expect(&["Firing Orphaned"]).await;
    group.force_delete().await;
    hooks.expect(&["Firing Orphaned", "Resolved Orphaned"]).await;
}

const BAD_ROWS: &str = "INSERT INTO rowmq_outbox (topic, body) VALUES ('a b', '1'), ('a b', '2')";

async fn rejected_outbox_rows_are_counted_and_alert_until_they_are_deleted(dialect: Dialect) {
    let (rig, hooks) = watched(dialect).await;
    rig.database.connect().await.execute(BAD_ROWS).await;
    wait_for_kinds(rig.http(), &["OutboxRejected"]).await;
    assert!(text(&hooks.nth("ops", 1).await["summary"]).starts_with("Outbox rows set aside: 2."));
    assert_eq!(rig.broker.metrics(["outbox_rejected_rows"]).await, [2.0]);

    for row in all_pages(rig.http(), "/v1/outbox/rejected", "rows", 10).await {
        rig.http().delete(&format!("/v1/outbox/rejected/{}", row["id"])).await.assert_status(204);
    }
    hooks.expect(&["Firing OutboxRejected", "Resolved OutboxRejected"]).await;
    assert_eq!(rig.broker.metrics(["outbox_rejected_rows"]).await, [0.0]);
}

async fn dropped_tables_give_an_error_and_one_alert(dialect: Dialect) {
    let (mut rig, hooks) = watched(dialect).await;
    let second = match dialect {
        Dialect::Sqlite => None,
        _ => Some(broker_with(&rig.database, hooks.settings()).await),
    };
    rig.declare(json!({}), json!({})).await;
    let mut sql = rig.database.connect().await;
    for table in tables().into_iter().chain(["rowmq_counters".into()]) {
        sql.execute(&format!("DROP TABLE {table}")).await;
    }

    // Only one broker creates the tables again, and each reports the loss.
    for broker in second.iter().chain([&rig.broker]) {
        let is_report = |line: &str| line.contains("ERROR") && line.contains("emptied or replaced");
        eventually("the loss is logged", async || broker.log().lines().any(is_report)).await;
    }
    hooks.expect(&["Firing DatabaseReplaced"]).await;
    drop(second);
    rig.broker.restart().await;
    tokio::time::sleep(QUIET).await;
    assert_eq!(texts(&open_alerts(rig.http()).await, "kind"), ["DatabaseReplaced"]);
}

#[tokio::test]
#[ignore = "needs the last release; use tests/run"]
async fn the_last_release_goes_on_alerting_beside_a_kind_that_it_does_not_know() {
    let (mut rig, hooks) = watched(Dialect::Sqlite).await;
    let (topic, group) = rig.declare(json!({}), json!({"alerts": {}})).await;
    hooks.set("ops", Manner::Fail);
    rig.database.connect().await.execute(BAD_ROWS).await;
    eventually("a notice waits", async || hooks.get("ops").attempts > 0).await;
    rig.broker.terminate().await;
    hooks.set("ops", Manner::Accept);

    rig.broker.downgrade().await;
    kill_one(&topic, &group).await;
    wait_for_kinds(rig.http(), &["DeadLetters"]).await;
    hooks.expect(&["Firing DeadLetters"]).await;
    rig.broker.terminate().await;

    rig.broker.upgrade().await;
    hooks.expect(&["Firing DeadLetters", "Firing OutboxRejected"]).await;
}
