//! A member is kept to their applications.

use reqwest::Method;
use rowmq_tests::{eventually_eq, on_each_database};

use super::*;

on_each_database!(a_member_sees_only_their_own_in_every_list);

async fn a_member_sees_only_their_own_in_every_list(dialect: Dialect) {
    let rig = two_applications(dialect).await;
    for (topic, count) in [("orders", 2), ("payments", 5)] {
        rig.topic(topic).publish(numbered(0..count)).await;
    }
    let ann = as_ann(&rig).await;
    let listed =
        async |path, list_field, field| texts(&list(ann.get(path).await.ok(), list_field), field);
    assert_eq!(listed("/v1/topics?limit=1", "topics", "name").await, ["orders"]);
    assert_eq!(ann.get("/v1/topics?limit=1").await.ok()["next"], Value::Null);
    assert_eq!(listed("/v1/groups", "groups", "name").await, ["billing"]);
    assert_eq!(listed("/v1/messages", "messages", "topic").await, ["orders"; 2]);
    assert_eq!(listed("/v1/tail", "messages", "topic").await, ["orders"; 2]);
    let published = async |http: &Http| {
        integers(&list(http.get("/v1/report").await.ok(), "periods"), "published")
            .iter()
            .sum::<u64>()
    };
    eventually_eq("all that is published", 7, async || published(rig.http()).await).await;
    assert_eq!(published(&ann).await, 2);
    eventually_eq("the producers", ["orders"], async || {
        listed("/v1/registry/producers", "producers", "topic").await
    })
    .await;
}

#[tokio::test]
async fn a_member_is_refused_all_that_is_anothers() {
    let rig = two_applications(Dialect::Sqlite).await;
    let id = &rig.topic("payments").publish([json!({"body": 1, "delay": "1h"})]).await[0];
    rig.http().put("/v1/tokens/teller", json!({"application": "bank"})).await.ok();
    let (ann, own) = (as_ann(&rig).await, r#""application": "shop""#);
    let requests = format!(
        r#"GET /v1/topics/payments
        GET /v1/topics/payments/manager
        PUT /v1/topics/payments {{{own}}}
        DELETE /v1/topics/payments?force=true
        POST /v1/topics/payments/messages {{"body": 1}}
        POST /v1/topics/unheard-of/messages {{"body": 1}}
        PUT /v1/topics/orders {{"application": "bank"}}
        PUT /v1/topics/new {{}}
        PUT /v1/topics/new?manager=me {{{own}}}
        GET /v1/groups/ledger
        GET /v1/groups/ledger/stats
        GET /v1/groups/ledger/dead-letters/reasons
        POST /v1/groups/ledger/receive {{}}
        POST /v1/groups/spy/receive {{"topics": ["payments"]}}
        POST /v1/groups/ledger/seek {{"to": "latest"}}
        POST /v1/groups/ledger/seek {{"to": "latest", "dryRun": true}}
        DELETE /v1/groups/ledger?force=true
        PUT /v1/groups/spy {{{own}, "subscriptions": [{{"topic": "payments"}}]}}
        PUT /v1/groups/spy {{{own}, "subscriptions": [{{"topic": "not-yet-made"}}]}}
        GET /v1/tokens/teller
        PUT /v1/tokens/teller {{{own}}}
        DELETE /v1/tokens/teller
        PUT /v1/tokens/spy {{{own}, "publish": ["payments"]}}
        PUT /v1/tokens/spy {{{own}, "consume": ["ledger"]}}
        GET /v1/messages?topic=payments
        GET /v1/messages/{id}
        PATCH /v1/messages/{id} {{"delay": "0s"}}
        DELETE /v1/messages/{id}
        POST /v1/messages/{id}/cancel
        POST /v1/messages/delete?group=ledger {{}}
        POST /v1/transactions {{"producer": "p", "messages": [{{"topic": "payments", "body": 1}}]}}
        GET /v1/tail?topic=payments
        GET /v1/report?topic=payments
        GET /v1/report?group=ledger
        GET /v1/registry/producers?topic=payments
        GET /v1/applications/bank
        PUT /v1/applications/shop {{}}
        PUT /v1/users/ann {{"role": "Admin"}}
        GET /v1/users
        GET /v1/audit
        GET /v1/settings
        GET /v1/outbox/rejected
        GET /metrics"#
    );
    for request in requests.lines() {
        let mut parts = request.trim().splitn(3, ' ');
        let (method, path) =
            (parts.next().unwrap().parse::<Method>().unwrap(), parts.next().unwrap());
        ann.send(method, path, parts.next().unwrap_or("")).await.refused(403, "forbidden");
    }
    assert_eq!(ann.post("/v1/messages/delete", json!({"ids": [id]})).await.ok()["count"], 0);
    assert_eq!(rig.http().get(&format!("/v1/messages/{id}")).await.ok()["status"], "delayed");
}

#[tokio::test]
async fn a_member_runs_their_own_application_until_it_is_taken_from_them() {
    let rig = two_applications(Dialect::Sqlite).await;
    let (ann, own) = (as_ann(&rig).await, |spec| merged(json!({"application": "shop"}), spec));
    Topic::new(&ann, "refunds").put(own(json!({}))).await.ok();
    let group = Group::new(&ann, "refunder");
    group.put(own(json!({"subscriptions": [{"topic": "refunds"}]}))).await.ok();
    ann.put("/v1/tokens/worker", own(json!({"publish": ["refunds"], "consume": ["refunder"]})))
        .await
        .ok();
    let id = &Topic::new(&ann, "refunds").publish(numbered(0..1)).await[0];
    group.consume(1).await;
    assert_eq!(
        ann.get(&format!("/v1/messages/{id}")).await.ok()["trace"]["publishedBy"],
        json!({"client": "ann"})
    );

    rig.http().put("/v1/users/ann", json!({"applications": []})).await.ok();
    group.get().await.refused(403, "forbidden");
}

#[tokio::test]
async fn a_subscription_that_an_admin_grants_can_be_used_but_not_widened() {
    let rig = two_applications(Dialect::Sqlite).await;
    let granted = |tags| json!({"application": "shop", "subscriptions": [{"topic": "payments", "tags": tags}]});
    let billing = rig.add_group("billing", granted(json!(["shop"]))).await;
    let ids = rig
        .topic("payments")
        .publish(["shop", "other"].map(|tag| json!({"body": 1, "tag": tag})))
        .await;
    billing.nack(&billing.take(1).await, json!({"dead": true})).await;

    let ann = as_ann(&rig).await;
    let own = Group::new(&ann, "billing");
    own.put(merged(granted(json!(["shop"])), json!({"maxInFlight": 5}))).await.ok();
    own.put(granted(json!([]))).await.refused(403, "forbidden");
    let seen = ann.get(&format!("/v1/messages/{}", ids[0])).await.ok();
    assert_eq!(texts(&list(seen, "groups"), "group"), ["billing"]);
    ann.get(&format!("/v1/messages/{}", ids[1])).await.refused(403, "forbidden");
    assert_eq!(own.replay(json!({"all": true})).await, 1);
    let purged = ann.post("/v1/messages/delete?group=billing", json!({})).await.ok();
    assert_eq!((&purged["count"], &purged["erased"]), (&json!(1), &json!(0)));
}

#[tokio::test]
async fn a_topics_member_has_no_say_in_anothers_group() {
    let rig = two_applications(Dialect::Sqlite).await;
    let foreign = rig.add_group("fraud", json!({"application": "bank"})).await;
    rig.topic("orders").publish(numbered(0..1)).await;
    assert_eq!(
        as_ann(&rig).await.post("/v1/messages/done?topic=orders", json!({})).await.ok()["count"],
        1
    );
    assert_eq!((rig.group("billing").counts().await.ready, foreign.counts().await.ready), (0, 1));
}
