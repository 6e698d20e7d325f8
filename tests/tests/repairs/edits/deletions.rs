//! A change that discards messages counts them all, and discards no more than was confirmed.

use super::*;

on_each_database!(a_topic_is_deleted_only_with_what_was_confirmed);

fn lost(group: &str, topic: &str, unconsumed: u64, dead: u64) -> Value {
    json!({"group": group, "topic": topic, "unconsumed": unconsumed, "dead": dead})
}

async fn a_topic_is_deleted_only_with_what_was_confirmed(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let other = second_broker(&rig, dialect).await;
    let (topic, billing) =
        rig.declare(json!({"partitions": 2, "routing": "RoundRobin"}), json!({})).await;
    let (audit, http) = (rig.add_group("audit", json!({})).await, rig.http());
    rig.add_group("idle", json!({"broadcast": true})).await;
    topic.publish(numbered(0..5).chain([json!({"body": 5, "delay": "1h"})])).await;
    billing.nack(&billing.take(2).await, json!({"dead": true})).await;
    audit.consume(1).await;
    let message = json!({"topic": "orders", "body": 6});
    http.post("/v1/transactions", json!({"producer": "p", "messages": [message, message]}))
        .await
        .ok();

    let counted = http.get("/v1/topics/orders/discards").await.ok();
    let groups = [lost("audit", "orders", 4, 0), lost("billing", "orders", 3, 2)];
    assert_eq!(
        counted,
        json!({"groups": groups, "otherGroups": 0, "stored": 5, "delayed": 1, "undecided": 2})
    );
    let refusal = topic.delete().await.refused(409, "not_empty");
    assert_eq!(refusal["discards"], counted);
    assert_eq!(
        refusal["detail"],
        "this would discard 5 stored, 1 delayed and 2 undecided messages of topic orders, whose \
         groups have 7 unconsumed and 2 dead messages"
    );

    topic.via(other.as_ref().unwrap_or(&rig.broker)).publish(numbered(7..8)).await;
    let refusal = http.delete("/v1/topics/orders?force=true&discard=17").await;
    assert_eq!(refusal.refused(412, "precondition_failed")["discards"]["stored"], 6);
    assert_eq!(billing.counts().await, Counts { ready: 4, dead: 2, ..Counts::NONE });
    http.delete("/v1/topics/orders?force=true&discard=20").await.assert_status(204);
    let entry = last_audit_entry(&rig, "orders").await;
    assert_eq!([&entry["action"], &entry["count"]], [&json!("delete"), &json!(9)]);
}

#[tokio::test]
async fn every_removed_subscription_and_every_member_of_a_broadcast_counts() {
    let all = subscribing(&["orders", "refunds", "kept"]);
    let (rig, orders, group) = Rig::with_group(Dialect::Sqlite, all).await;
    let caches = rig.add_group("caches", json!({"broadcast": true})).await;
    for node in ["node-1", "node-2"] {
        caches.register(node, json!({"ttl": "1h"})).await.ok();
    }
    orders.publish(numbered(0..7)).await;
    rig.topic("refunds").publish(numbered(0..5)).await;
    rig.topic("kept").publish(numbered(0..1)).await;
    let (http, kept) = (rig.http(), subscribing(&["kept"]));

    let refusal = group.put(kept.clone()).await.refused(409, "not_empty");
    assert_eq!(
        refusal["detail"],
        "this would discard 12 unconsumed and 0 dead messages of 2 topics"
    );
    let groups = json!([lost("billing", "orders", 7, 0), lost("billing", "refunds", 5, 0)]);
    assert_eq!(refusal["discards"]["groups"], groups);
    let put = async |query| http.put(&group.path(query), kept.clone()).await;
    put("?force=true&discard=11").await.refused(412, "precondition_failed");
    assert_eq!(group.counts().await.ready, 13);
    put("?force=true&discard=12").await.ok();
    assert_eq!(last_audit_entry(&rig, "billing").await["count"], 12);

    let counted = http.get(&caches.path("/discards")).await.ok();
    assert_eq!(counted["groups"], json!([lost("caches", "orders", 14, 0)]));
    assert_eq!(caches.delete().await.refused(409, "not_empty")["discards"], counted);
    http.delete(&caches.path("?force=true&discard=13")).await.refused(412, "precondition_failed");
    http.delete(&caches.path("?force=true&discard=14")).await.assert_status(204);
}

#[tokio::test]
async fn a_shared_topic_counts_other_applications_without_naming_them_and_a_move_counts_too() {
    let rig = two_applications(Dialect::Sqlite).await;
    rig.add_group("fraud", json!({"application": "bank"})).await;
    rig.topic("orders").publish(numbered(0..3)).await;
    let (ann, own) = (sign_in(&rig, "ann").await, json!([lost("billing", "orders", 3, 0)]));
    let refusal = ann.delete("/v1/topics/orders").await;
    let counted = ann.get("/v1/topics/orders/discards").await.ok();
    assert!(!refusal.text.contains("fraud"), "{refusal}");
    assert_eq!(refusal.refused(409, "not_empty")["discards"], counted);
    assert_eq!([&counted["groups"], &counted["otherGroups"]], [&own, &json!(3)]);
    ann.delete("/v1/topics/orders?force=true&discard=8").await.refused(412, "precondition_failed");
    ann.get("/v1/groups/fraud/discards").await.refused(403, "forbidden");
    ann.post("/v1/groups/fraud/pause", json!({})).await.refused(403, "forbidden");

    let bank = json!({"application": "bank"});
    let put =
        async |query| rig.http().put(&format!("/v1/topics/orders{query}"), bank.clone()).await;
    assert_eq!(put("").await.refused(409, "conflict")["discards"]["groups"], own);
    put("?force=true&discard=2").await.refused(412, "precondition_failed");
    put("?force=true&discard=3").await.ok();
}
