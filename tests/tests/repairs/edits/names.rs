//! What is auto-created after a deletion, and which applications a user can have.

use super::*;

on_each_database!(what_a_member_deleted_is_auto_created_in_their_application);

async fn what_a_member_deleted_is_auto_created_in_their_application(dialect: Dialect) {
    let mut rig = two_applications(dialect).await;
    let ann = sign_in(&rig, "ann").await;
    let (orders, billing) = (Topic::new(&ann, "orders"), Group::new(&ann, "billing"));
    let version = etag(&rig.http().get("/v1/users/ann").await);
    billing.force_delete().await;
    orders.force_delete().await;
    assert_eq!(etag(&rig.http().get("/v1/users/ann").await), version);
    rig.broker.restart().await;

    // These programs use the admin token, so no token or group remembers the names.
    rig.topic("orders").publish(numbered(0..1)).await;
    rig.group("billing").take_with(1, json!({"topics": ["orders"]})).await;
    assert_eq!(orders.get().await.ok()["application"], "shop");
    assert_eq!(billing.get().await.ok()["application"], "shop");
}

#[tokio::test]
async fn a_name_returns_only_to_its_last_application_and_brings_no_other_topic() {
    let rig = two_applications(Dialect::Sqlite).await;
    let (ann, orders, billing) =
        (sign_in(&rig, "ann").await, rig.topic("orders"), rig.group("billing"));
    billing.force_delete().await;
    billing.receive(json!({"topics": ["orders", "payments"]})).await;
    ann.get("/v1/groups/billing").await.refused(403, "forbidden");
    billing.force_delete().await;

    orders.force_delete().await;
    let scope = json!({"application": "shop", "publish": ["orders"]});
    let issued = rig.http().put("/v1/tokens/new", scope).await.ok();
    Topic::new(&rig.http().with_token(text(&issued["token"])), "orders")
        .publish(numbered(0..1))
        .await;
    ann.get("/v1/topics/orders").await.ok();

    orders.force_delete().await;
    orders.put(json!({"application": "bank"})).await.ok();
    orders.force_delete().await;
    orders.publish(numbered(0..1)).await;
    ann.get("/v1/topics/orders").await.refused(403, "forbidden");
}

#[tokio::test]
async fn a_person_gives_only_applications_that_exist_and_the_log_has_a_new_users_role() {
    let rig = two_applications(Dialect::Sqlite).await;
    rig.http().put("/v1/users/root", json!({"role": "Admin", "password": PASSWORD})).await.ok();
    assert_eq!(
        last_audit_entry(&rig, "root").await["detail"],
        r#"role: "Admin"; applications: []"#
    );
    let root = sign_in(&rig, "root").await;
    let give = async |by: &Http, names: &[&str]| {
        by.put("/v1/users/ann", json!({"applications": names})).await
    };
    give(&root, &["shop", "blog"]).await.assert_invalid("applications");
    root.put("/v1/applications/blog", json!({})).await.ok();
    give(&root, &["bank", "blog"]).await.ok();

    // A script may create the user first, and what it has given does not block later edits.
    give(rig.http(), &["later"]).await.ok();
    give(&root, &["later", "shop"]).await.ok();
}
