//! The calls that configure and repair.

use crate::fixture::*;

with_each_sdk!(
    topics_and_groups_are_created_listed_and_deleted,
    changing_one_field_of_a_group_keeps_the_others,
    dead_letters_are_listed_and_replayed,
    a_paused_group_has_its_dead_letters_repaired_and_replayed_by_reason,
    a_group_seeks_and_a_delayed_message_is_cancelled,
);

async fn topics_and_groups_are_created_listed_and_deleted(sdk: Sdk) {
    let it = Fixture::new(sdk, json!({})).await;
    assert_eq!(it.driver.ok("putTopic", json!({"name": "scans", "partitions": 4})).await, 4);
    let group = json!({"name": "ocr", "topic": "scans", "mode": "Ordered", "leaseMs": 90_000});
    it.driver.ok("putGroup", group).await;
    assert_has(&it.rig.group("ocr").get().await.ok(), json!({"mode": "Ordered", "lease": "1m30s"}));
    assert_eq!(it.driver.ok("groups", json!({})).await, json!(["billing", "ocr"]));
    assert_eq!(it.driver.ok("topics", json!({})).await, json!(["orders", "scans"]));

    it.rig.topic("scans").publish(numbered(0..1)).await;
    let refusal = it.driver.error("deleteGroup", json!({"name": "ocr"})).await;
    assert_has(&refusal, json!({"kind": "refused", "code": "not_empty"}));
    it.driver.ok("deleteGroup", json!({"name": "ocr", "force": true})).await;
    it.driver.ok("deleteTopic", json!({"name": "scans", "force": true})).await;
    it.rig.group("ocr").get().await.refused(404, "not_found");
    it.rig.topic("scans").get().await.refused(404, "not_found");
}

async fn changing_one_field_of_a_group_keeps_the_others(sdk: Sdk) {
    let subscription = json!({
        "topic": "orders", "tags": ["paid"], "filter": "region = 'eu'", "timeout": "1500ms",
        "retry": {"strategy": "Steps", "steps": ["1s", "1h30m"], "maxAttempts": 0},
    });
    let spec = json!({
        "subscriptions": [subscription], "mode": "Ordered", "startAt": "Latest", "lease": "7d",
        "rateLimit": {"messages": 5, "per": "1m"}, "maxInFlight": 9, "deadLetterRetention": "30d",
        "alerts": {"backlogAge": "10m"}, "owner": "支付", "description": AWKWARD,
    });
    let it = Fixture::new(sdk, spec).await;
    let before = it.group.get().await.ok();
    it.driver.ok("changeGroup", json!({"name": "billing"})).await;
    assert_eq!(it.group.get().await.ok(), merged(before, json!({"paused": true})));
}

async fn dead_letters_are_listed_and_replayed(sdk: Sdk) {
    // More than the largest page.
    const COUNT: usize = 1001;
    let it = Fixture::new(sdk, json!({})).await;
    let ids = it.topic.publish(numbered(0..COUNT as u64 + 3)).await;
    it.group.nack(&it.group.take(COUNT).await, json!({"dead": true, "reason": AWKWARD})).await;
    it.group.take(1).await;
    let group = json!({"group": "billing"});
    let counts = json!({"ready": 2, "inFlight": 1, "retrying": 0, "dead": COUNT, "backlog": 3});
    assert_has(&it.driver.ok("stats", group.clone()).await, counts);

    let dead: Vec<Value> =
        serde_json::from_value(it.driver.ok("deadLetters", group.clone()).await).unwrap();
    assert!(sorted(texts(&dead, "id")) == sorted(ids[..COUNT].to_vec()));
    assert_has(&dead[0], json!({"reason": AWKWARD}));
    assert_eq!(it.driver.ok("replay", merged(group, json!({"ids": ids[..2]}))).await, 2);
    assert_eq!(it.group.counts().await.ready, 4);
}

async fn a_paused_group_has_its_dead_letters_repaired_and_replayed_by_reason(sdk: Sdk) {
    const REASON: &str = "a&b=c +%20/上";
    let it = Fixture::new(sdk, json!({})).await;
    let ids = it.topic.publish((0..5).map(|n| json!({"body": n, "headers": {"old": "x"}}))).await;
    it.group.nack(&it.group.take(4).await, json!({"dead": true})).await;
    it.group.nack(&it.group.take(1).await, json!({"dead": true, "reason": REASON})).await;
    let by = |reason| json!({"group": "billing", "byReason": reason});
    let dead = it.driver.ok("deadLetters", by(REASON)).await;
    assert_eq!(dead, json!([{"id": ids[4], "reason": REASON}]));
    assert_eq!(it.driver.ok("deadLetters", by("")).await.as_array().map(Vec::len), Some(4));

    let spec = it.group.get().await.ok();
    it.driver.ok("pauseGroup", json!({"name": "billing"})).await;
    assert_eq!(it.driver.ok("replay", by(REASON)).await, 1);
    let repairs = json!([
        {"id": ids[0], "body": {"text": AWKWARD}},
        {"id": ids[1], "bodyBase64": "/wA=", "headers": {"new": "a,b=c"}},
        {"id": ids[2], "headers": {}},
        {"id": ids[3], "body": null},
        {"id": ids[4], "body": "no longer dead"},
    ]);
    let repaired = it.driver.ok("repair", json!({"group": "billing", "repairs": repairs})).await;
    assert_eq!(repaired, json!({"count": 4, "missing": [ids[4]]}));
    assert_eq!(it.group.post("receive", json!({})).await.ok()["messages"], json!([]));
    assert_eq!(it.group.get().await.ok(), spec);

    it.driver.ok("resumeGroup", json!({"name": "billing"})).await;
    let received = it.group.take(5).await;
    let content = |id: &String| {
        let message = received.iter().find(|it| it["id"] == *id).unwrap();
        json!([message.get("bodyBase64").unwrap_or(&message["body"]), message["headers"]])
    };
    let old = json!({"old": "x"});
    let expected = json!([
        [{"text": AWKWARD}, old], ["/wA=", {"new": "a,b=c"}], [2, null], [null, old], [4, old],
    ]);
    assert_eq!(Value::from_iter(ids.iter().map(content)), expected);
}

async fn a_group_seeks_and_a_delayed_message_is_cancelled(sdk: Sdk) {
    let it = Fixture::new(sdk, json!({})).await;
    let due = it.topic.publish(numbered(0..3)).await.remove(0);
    for (to, backlog) in [("latest", 0), ("earliest", 3)] {
        assert_eq!(it.driver.ok("seek", json!({"group": "billing", "to": to})).await, backlog);
    }
    let delayed = it.topic.publish([json!({"body": 1, "delay": "1h"})]).await.remove(0);
    assert_eq!(it.driver.ok("cancel", json!({"message": delayed})).await, true);
    assert_eq!(it.driver.ok("cancel", json!({"message": due})).await, false);
}
