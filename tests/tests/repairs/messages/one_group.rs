//! An action on one group changes nothing for another.

use rowmq_tests::{on_each_database, on_sqlite};

use super::*;

on_each_database!(
    a_purge_of_one_group_leaves_the_others_their_messages,
    only_its_group_gets_an_edited_dead_letter,
    an_edited_retry_keeps_its_place_and_stays_in_its_group,
    dead_letters_are_mended_and_replayed_together,
);
on_sqlite!(a_repair_is_checked_before_anything_changes);

async fn seek_to_start(group: &Group) {
    group.post("seek", json!({"to": "earliest"})).await.ok();
}

async fn a_purge_of_one_group_leaves_the_others_their_messages(dialect: Dialect) {
    let scene = Scene::start(dialect).await;
    let Scene { topic, billing, audit, admin, .. } = &scene;
    topic.publish(plain("done")).await;
    billing.consume(1).await;
    scene.fail("dead", "").await;
    topic.publish(plain("ready last")).await;
    audit.consume(4).await;

    let both = admin.act("delete?topic=orders", json!({"dryRun": true})).await;
    assert_eq!((&both["count"], &both["erased"]), (&json!(4), &json!(4)));
    assert_eq!(both["groups"], json!([{"group": "billing", "count": 3}]));
    assert_eq!(admin.count("delete?group=billing&status=dead", json!({})).await, 1);
    assert_eq!(admin.count("delete?group=billing&status=ready", json!({})).await, 2);
    topic.publish(plain("later")).await;
    let purged = admin.act("delete?group=billing", json!({})).await;
    assert_eq!((&purged["count"], &purged["erased"]), (&json!(1), &json!(0)));
    assert_eq!(billing.counts().await, Counts::NONE);

    assert_eq!(admin.find("group=audit").await, "dead done last later ready");
    seek_to_start(audit).await;
    assert_eq!(texts(&audit.consume(5).await, "body"), ["done", "dead", "ready", "last", "later"]);
}

async fn only_its_group_gets_an_edited_dead_letter(dialect: Dialect) {
    let scene = Scene::start(dialect).await;
    let Scene { rig, billing, audit, admin, .. } = &scene;
    let ids = scene.fail("a b", "").await;
    audit.consume(1).await;
    let behind = rig.add_group("behind", json!({})).await;
    let edited = admin.patch(&ids[0], json!({"body": "A", "group": "billing"})).await.ok();
    assert_eq!((&edited["body"], &edited["groups"][2]["edited"]), (&json!("A"), &json!(true)));
    assert_eq!(admin.patch(&ids[1], json!({"body": "B"})).await.ok()["body"], "B");

    for (query, body) in [("", "a"), ("?group=audit", "a"), ("?group=billing", "A")] {
        assert_eq!(admin.get(&format!("{}{query}", ids[0])).await["body"], body);
    }
    assert_eq!(admin.find("topic=orders").await, "a b");
    assert_eq!(admin.find("group=billing").await, "A B");
    assert_eq!(words(&behind.consume(2).await), "a b");

    // An action in another group rewrites the message's copies, and must keep their content.
    assert_eq!(admin.count("dead?group=audit", json!({})).await, 1);
    assert_eq!(words(&audit.dead_letters().await), "b");
    assert_eq!(admin.count("retry?group=billing", json!({})).await, 2);
    assert_eq!(admin.count("dead?group=billing", json!({})).await, 2);
    assert_eq!(words(&billing.dead_letters().await), "A B");

    // The dead letter is replayed, and the group that is done gets nothing.
    let retried = admin.act("retry", json!({"ids": [ids[0]]})).await;
    assert_eq!(retried["groups"], json!([{"group": "billing", "count": 1}]));
    assert_eq!(words(&billing.consume(1).await), "A");
    assert_eq!(behind.counts().await, Counts::NONE);
}

async fn an_edited_retry_keeps_its_place_and_stays_in_its_group(dialect: Dialect) {
    let scene = Scene::with(dialect, json!({"mode": "Ordered"})).await;
    let Scene { topic, billing, audit, admin, .. } = &scene;
    let ids = topic.publish(keyed("a1 a2")).await;
    billing.nack(&billing.take(1).await, json!({"delay": "1h"})).await;
    let edited = admin.patch(&ids[0], json!({"body": "a0", "group": "billing"})).await.ok();
    assert_eq!(texts(&list(edited, "groups"), "status"), ["ready", "retrying"]);
    assert_eq!(billing.counts().await, Counts { ready: 1, retrying: 1, ..Counts::NONE });

    admin.patch(&ids[0], json!({"body": "a", "delay": "0s"})).await.ok();
    let got = billing.consume(2).await;
    assert_eq!((words(&got), integers(&got, "attempt")), ("a a2".to_owned(), vec![2, 1]));
    assert_eq!(billing.counts().await, Counts::NONE);
    assert_eq!(words(&audit.consume(2).await), "a1 a2");
}

async fn dead_letters_are_mended_and_replayed_together(dialect: Dialect) {
    let scene = Scene::start(dialect).await;
    let Scene { topic, billing, audit, admin, .. } = &scene;
    let messages = ["a", "b", "c", "d"].map(|body| json!({"body": body, "headers": {"h": "old"}}));
    let ids = topic.publish(messages).await;
    kill(billing, 3, "").await;
    kill(audit, 1, "").await;

    let repairs = json!({"messages": [
        {"id": ids[0], "body": "A"},
        {"id": ids[1], "headers": {"fixed": "a=1,b=2"}},
        {"id": ids[3], "body": "not dead"},
    ]});
    let replay =
        async || admin.0.post(&billing.path("/dead-letters/replay"), repairs.clone()).await;
    assert_eq!(replay().await.ok(), json!({"count": 2, "missing": [ids[3]]}));
    assert_eq!(replay().await.ok()["count"], 0);
    let got = billing.consume(3).await;
    assert_eq!(words(&got), "A b d");
    assert_eq!(got[0]["headers"], json!({"h": "old"}));
    assert_eq!(got[1]["headers"], json!({"fixed": "a=1,b=2"}));
    assert_eq!(words(&billing.dead_letters().await), "c");

    assert_eq!(words(&audit.dead_letters().await), "a");
    assert_eq!(audit.consume(3).await[0]["headers"], json!({"h": "old"}));
    let changes = async |group| {
        let mut message = admin.get(&format!("{}?group={group}", ids[0])).await;
        texts(&list(message["trace"].take(), "changes"), "action").join(" ")
    };
    assert_eq!([changes("billing").await, changes("audit").await], ["edit retry", ""]);
}

async fn a_repair_is_checked_before_anything_changes(dialect: Dialect) {
    let scene = Scene::start(dialect).await;
    scene.topic.put(json!({"maxMessageBytes": 4})).await.ok();
    let ids = scene.fail("a b", "").await;
    let with = async |second: Value| {
        let messages = json!({"messages": [{"id": ids[0], "body": "fine"}, second]});
        scene.billing.post("dead-letters/replay", messages).await
    };
    let problem = with(json!({"id": ids[1], "body": "large"})).await.refused(413, "too_large");
    assert_eq!(problem["field"], "messages[1].body");
    with(json!({"id": ids[0]})).await.assert_invalid("messages[1].id");
    with(json!({"id": ids[1], "key": "k"})).await.refused(400, "invalid");
    let outdated = json!({"messages": [{"id": ids[0]}], "asOf": "2020-01-01T00:00:00Z"});
    scene.billing.post("dead-letters/replay", outdated).await.refused(412, "precondition_failed");
    assert_eq!(words(&scene.billing.dead_letters().await), "a b");
}
