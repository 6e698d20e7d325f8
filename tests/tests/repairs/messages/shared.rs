//! A topic that a group of another application consumes.

use rowmq_tests::{
    on_sqlite,
    rig::accounts::{PASSWORD, two_applications},
};

use super::*;

on_sqlite!(each_application_sees_and_repairs_only_its_own_groups);

async fn signed_in(rig: &Rig, user: &str) -> Admin {
    let session =
        rig.http().post("/v1/sessions", json!({"user": user, "password": PASSWORD})).await;
    Admin(rig.http().with_token(text(&session.ok()["token"])))
}

async fn each_application_sees_and_repairs_only_its_own_groups(dialect: Dialect) {
    let rig = two_applications(dialect).await;
    let subscriptions = json!([{"topic": "orders", "tags": ["paid"]}]);
    let ledger = json!({"application": "bank", "subscriptions": subscriptions});
    let ledger = rig.add_group("bank-orders", ledger).await;
    let bob = json!({"applications": ["bank"], "password": PASSWORD});
    rig.http().put("/v1/users/bob", bob).await.ok();
    let messages = [("a", "paid"), ("b", "paid"), ("private", "draft")];
    let messages = messages.map(|(body, tag)| json!({"body": body, "tag": tag, "key": "k"}));
    let ids = rig.topic("orders").publish(messages).await;
    kill(&ledger, 2, "account frozen").await;
    rig.group("billing").consume(3).await;
    let (owner, subscriber) = (signed_in(&rig, "ann").await, signed_in(&rig, "bob").await);

    assert_eq!(subscriber.find("group=bank-orders&status=dead").await, "a b");
    assert_eq!(subscriber.find("group=bank-orders&topic=orders").await, "a b");
    assert_eq!(subscriber.find("").await, "");
    subscriber.0.get("/v1/messages?topic=orders").await.refused(403, "forbidden");
    subscriber.0.get(&format!("/v1/messages/{}", ids[2])).await.refused(403, "forbidden");
    subscriber.patch(&ids[0], json!({"body": "A"})).await.refused(403, "forbidden");
    subscriber.patch(&ids[0], json!({"body": "A", "group": "bank-orders"})).await.ok();

    for path in [format!("messages/{}", ids[0]), "messages?topic=orders".into(), "tail".into()] {
        let shown = owner.0.get(&format!("/v1/{path}")).await.ok().to_string();
        let hides = |word| !shown.contains(word);
        assert!(["bank-orders", "frozen", "bob", "\"A\""].into_iter().all(hides), "{shown}");
    }
    assert_eq!(owner.find("status=dead").await, "");
    assert_eq!(owner.count("delete?topic=orders&status=dead", json!({})).await, 0);

    assert_eq!(subscriber.count("retry?group=bank-orders", json!({"ids": [ids[0]]})).await, 1);
    assert_eq!(words(&ledger.consume(1).await), "A");
    rig.group("billing").delete().await.assert_status(204);
    let deleted = subscriber.act("delete?group=bank-orders&key=k", json!({})).await;
    assert_eq!((&deleted["count"], &deleted["erased"]), (&json!(1), &json!(0)));
    assert_eq!(owner.find("topic=orders").await, "a b private");
}
