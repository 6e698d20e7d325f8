//! A seek does what its dry run said.

use rowmq_tests::{Database, eventually_eq, on_each_database, on_sqlite};

use super::*;

on_each_database!(skipped_and_repeated_messages_are_counted_apart, a_seek_keeps_to_its_dry_run);
on_sqlite!(a_filtered_group_is_told_what_it_will_get, a_replay_after_a_seek_leaves_no_lease_behind);

async fn preview(group: &Group, to: &str) -> Value {
    group.post("seek", json!({"to": to, "dryRun": true})).await.ok()
}

async fn confirm(group: &Group, to: &str, preview: &Value) -> Answer {
    let seek = json!({"to": to, "asOf": preview["asOf"], "version": preview["version"]});
    group.post("seek", seek).await
}

/// What is skipped, what is repeated, and whether those are only bounds.
fn effect(moved: &Value) -> (u64, u64, bool) {
    (integer(&moved["skipped"]), integer(&moved["repeated"]), moved["approximate"] == true)
}

async fn skipped_and_repeated_messages_are_counted_apart(dialect: Dialect) {
    let Scene { topic, billing, .. } = &Scene::start(dialect).await;
    topic.publish(numbered(0..11)).await;
    let held = billing.take(11).await;
    billing.nack(&held[..9], json!({"delay": "1h"})).await;
    billing.nack(&held[9..10], json!({"dead": true})).await;
    billing.ack(&held[10..]).await;
    let time = text(&preview(billing, "latest").await["asOf"]).to_owned();
    topic.publish(numbered(11..25)).await;
    billing.consume(12).await;
    billing.replay(json!({"all": true})).await;

    let previewed = preview(billing, &time).await;
    assert_eq!(effect(&previewed), (10, 12, false));
    assert_eq!(effect(&confirm(billing, &time, &previewed).await.ok()), (10, 12, false));
    assert_eq!(numbers(&billing.consume(14).await), Vec::from_iter(11..25));
    assert_eq!(billing.counts().await, Counts::NONE);
}

async fn a_seek_keeps_to_its_dry_run(dialect: Dialect) {
    let scene = Scene::start(dialect).await;
    let (topic, billing) = (&scene.topic, &Group::new(&scene.admin.0, "billing"));
    topic.publish(numbered(0..5)).await;
    let previewed = preview(billing, "latest").await;
    topic.publish(numbered(5..505)).await;
    confirm(billing, "earliest", &previewed).await.refused(412, "precondition_failed");
    assert_eq!(effect(&confirm(billing, "latest", &previewed).await.ok()), (5, 0, false));
    assert_eq!(numbers(&scene.billing.consume(500).await), Vec::from_iter(5..505));
    confirm(billing, "latest", &previewed).await.refused(412, "precondition_failed");

    // The group has passed the previewed end by itself, so the seek would now repeat a message.
    let previewed = preview(billing, "latest").await;
    topic.publish(numbered(505..506)).await;
    scene.billing.consume(1).await;
    confirm(billing, "latest", &previewed).await.refused(412, "precondition_failed");
    assert_eq!(billing.counts().await, Counts::NONE);
}

async fn a_filtered_group_is_told_what_it_will_get(dialect: Dialect) {
    let subscriptions = json!({"subscriptions": [{"topic": "orders", "tags": ["wanted"]}]});
    let Scene { topic, billing, audit, .. } = &Scene::with(dialect, subscriptions).await;
    let tag = |number| if number % 25 == 24 { "wanted" } else { "other" };
    topic.publish((0..50).map(|number| json!({"body": number, "tag": tag(number)}))).await;
    assert_eq!(effect(&preview(billing, "latest").await), (2, 0, false));
    billing.consume(2).await;
    assert_eq!(effect(&preview(billing, "earliest").await), (0, 2, false));

    topic.publish(numbered(0..7000)).await;
    assert_eq!(effect(&preview(billing, "latest").await), (7000, 0, true));
    assert_eq!(effect(&preview(audit, "latest").await), (7050, 0, false));
}

/// A seek moves a dead letter to an offset beyond the log, and its replay is leased there.
async fn a_replay_after_a_seek_leaves_no_lease_behind(dialect: Dialect) {
    let rig = Rig::on(Database::with_clock(dialect).await).await;
    let (topic, group) = rig.declare(json!({}), json!({})).await;
    topic.publish(numbered(0..1)).await;
    group.nack(&group.take(1).await, json!({"dead": true})).await;
    group.post("seek", json!({"to": "earliest"})).await.ok();
    group.replay(json!({"all": true})).await;
    // Leases are deleted in whole blocks of 1,024 offsets.
    topic.publish(numbered(1..1024)).await;
    group.consume(1025).await;

    let mut sql = rig.database.connect().await;
    let beyond_the_log = "SELECT COUNT(*) FROM rowmq_leases WHERE block > 1";
    assert_eq!(sql.number(beyond_the_log).await, 1);
    topic.put(json!({"archive": {"retention": "0s"}})).await.ok();
    let segments = "SELECT COUNT(*) FROM rowmq_segments";
    eventually_eq("segments", 0, async || sql.number(segments).await).await;
    rig.database.set_clock(3600);
    eventually_eq("leases", 0, async || sql.number(beyond_the_log).await).await;
}
