//! What the forms do.

use super::*;

pub async fn with_admin() -> (Rig, Visitor) {
    let rig = two_applications(Dialect::Sqlite).await;
    let admin = Visitor::admin(&rig.broker).await;
    (rig, admin)
}

#[tokio::test]
async fn a_groups_form_keeps_what_it_does_not_show() {
    let (rig, mut admin) = with_admin().await;
    let subscriptions = json!([{"topic": "orders", "timeout": "9s"}, {"topic": "payments"}]);
    let group =
        rig.add_group("billing", json!({"subscriptions": subscriptions, "paused": true})).await;
    let fields = [("_subscriptions", "orders"), ("_tags:orders", "paid, sent"), ("lease", "1m")];
    assert_eq!(
        admin.post("edit-group?name=billing", &fields).await.location(),
        "./group?name=billing&done=saved"
    );
    let spec = group.get().await.ok();
    assert_eq!(
        spec["subscriptions"],
        json!([{"topic": "orders", "tags": ["paid", "sent"], "timeout": "9s"}])
    );
    assert_eq!((&spec["lease"], &spec["paused"]), (&json!("1m"), &json!(true)));

    admin.post("pause?name=billing", &[]).await.location();
    assert_eq!(group.get().await.ok()["paused"], false);
    let yaml = "subscriptions:\r\n- topic: orders\r\nmaxInFlight: 7";
    admin.post("edit-group?name=billing&yaml=on", &[("_yaml", yaml)]).await.location();
    assert_eq!(group.get().await.ok()["maxInFlight"], 7);
    admin
        .post("edit-group", &[("_new", "billing"), ("_subscriptions", "orders")])
        .await
        .assert_shows(409, "is taken");
}

#[tokio::test]
async fn what_cannot_be_undone_says_how_many_messages_it_touches() {
    let (rig, mut admin) = with_admin().await;
    failing_message(&rig).await;
    rig.topic("orders").publish(numbered(0..1200)).await;
    for (page, words) in [
        (
            "delete-topic?name=orders",
            "1,201 stored and 0 delayed messages for good. Its groups lose a backlog of 1,200, and 1 dead letter.",
        ),
        ("delete-group?name=billing", "1,200 unconsumed messages and 1 dead letter."),
    ] {
        admin.get(page).await.assert_shows(200, words);
    }
    admin.post("delete-topic?name=orders", &[]).await.location();
    admin.get("topic?name=orders").await.assert_shows(404, "there is no topic orders");
}

#[tokio::test]
async fn a_managed_object_is_read_only_and_names_its_resource() {
    let (rig, mut admin) = with_admin().await;
    rig.http().put("/v1/topics/managed?manager=Topic/shop/managed", json!({})).await.ok();
    let page = admin.get("topic?name=managed").await;
    page.assert_shows(200, "Managed by Topic/shop/managed");
    page.assert_shows(200, "kind: Topic");
    assert!(!page.html.contains("edit-topic") && !page.html.contains("delete-topic"));
    assert_eq!(admin.post("edit-topic?name=managed", &[("owner", "me")]).await.status, 409);
    assert_eq!(admin.post("delete-topic?name=managed", &[]).await.status, 409);
}

#[tokio::test]
async fn an_edit_leaves_a_body_that_nobody_has_touched_as_it_is() {
    let (rig, mut admin) = with_admin().await;
    let id = &rig.topic("orders").publish([json!({"body": "a\r\nb\n", "delay": "1h"})]).await[0];
    let fields = [("form", "text"), ("body", "a\r\nb\r\n"), ("delay", "0s")];
    admin.post(&format!("edit-message?id={id}"), &fields).await.location();
    assert_eq!(rig.group("billing").consume(1).await[0]["body"], "a\r\nb\n");
    let bad = [("topic", "orders"), ("form", "json"), ("body", "{not json")];
    admin.post("publish", &bad).await.assert_shows(400, "{not json</textarea>");
}

#[tokio::test]
async fn a_transaction_is_decided_by_hand_and_a_user_changes_their_password() {
    let (rig, mut admin) = with_admin().await;
    let prepare = json!({"producer": "checkout", "messages": [{"topic": "orders", "body": 7}]});
    let prepared = rig.http().post("/v1/transactions", prepare).await.ok();
    admin
        .post(&format!("transaction?id={}&decision=commit", text(&prepared["id"])), &[])
        .await
        .location();
    assert_eq!(numbers(&rig.group("billing").consume(1).await), [7]);
    admin.get("audit").await.assert_shows(200, "Committed");

    admin
        .post("edit-user", &[("_new", "bob"), ("password", PASSWORD), ("applications", "bank")])
        .await
        .location();
    let mut bob = Visitor::signed_in(&rig.broker, &[("user", "bob"), ("password", PASSWORD)]).await;
    let change = |again| [("current", PASSWORD), ("new", " with spaces "), ("again", again)];
    bob.post("password", &change("a typo")).await.assert_shows(400, "is not the same");
    assert_eq!(
        bob.post("password", &change(" with spaces ")).await.location(),
        "./sign-in?done=password"
    );
    Visitor::signed_in(&rig.broker, &[("user", "bob"), ("password", " with spaces ")]).await;
}

#[tokio::test]
async fn a_group_that_has_lost_its_last_subscription_can_be_paused() {
    let (rig, mut admin) = with_admin().await;
    rig.http().put("/v1/topics/orders?force=true", json!({"application": "bank"})).await.ok();
    admin.post("pause?name=billing&paused=on", &[]).await.location();
    let spec = rig.group("billing").get().await.ok();
    let paused = &rig.group("billing").stats().await["paused"];
    assert_eq!((&spec["subscriptions"], paused), (&json!([]), &json!(true)));
}
