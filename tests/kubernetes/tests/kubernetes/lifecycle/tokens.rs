//! An `AccessToken` and its Secret.

use rowmq_kubernetes_tests::Namespace;
use rowmq_tests::{eventually_eq, workspace_root};
use serde_json::json;

use super::{app, publish, receive, token};
use crate::site::{APPLIED, Site, group, topic};

kubernetes_tests!(
    the_example_token_works_until_it_is_replaced_or_deleted,
    a_secret_of_somebody_else_is_never_written_over,
    a_token_deleted_while_its_broker_is_away_is_revoked_later,
);

async fn the_example_token_works_until_it_is_replaced_or_deleted() {
    let (kube, example) = (Namespace::new().await, workspace_root().join("examples/tokens"));
    kube.run(&["apply", "-f", example.to_str().unwrap()]).await;
    kube.wait_for("accesstoken/checkout", "Reconciling/ClusterNotFound").await;
    let _site = Site::serving(&kube).await;
    kube.wait_for("accesstoken/checkout", "Reconciling/GroupNotFound").await;
    kube.apply(&[
        group("billing", json!({})),
        topic("orders", json!({})),
        topic("other", json!({})),
    ])
    .await;
    kube.wait_until_all_ready().await;
    let first = app(&kube, "checkout-rowmq").await;
    assert_eq!((publish(&first, "orders").await, receive(&first, "billing").await), (200, 200));
    assert_eq!(publish(&first, "other").await, 403);

    kube.delete("secret/checkout-rowmq").await;
    let second = app(&kube, "checkout-rowmq").await;
    eventually_eq("the new token", 200, async || publish(&second, "orders").await).await;
    assert_eq!(publish(&first, "orders").await, 401);

    kube.edit("accesstoken/checkout", json!({"consume": null})).await;
    kube.wait_for("accesstoken/checkout", APPLIED).await;
    assert_eq!(receive(&second, "billing").await, 403);

    kube.delete("accesstoken/checkout").await;
    assert_eq!(publish(&second, "orders").await, 401);
    kube.run(&["wait", "--for=delete", "--timeout=80s", "secret/checkout-rowmq"]).await;
}

async fn a_secret_of_somebody_else_is_never_written_over() {
    let kube = Namespace::new().await;
    let _site = Site::serving(&kube).await;
    kube.run(&["create", "secret", "generic", "app", "--from-literal=password=hunter2"]).await;
    let before = kube.get("secret/app").await;
    kube.apply(&[token("app", json!({}))]).await;
    let message = kube.wait_for("accesstoken/app", "Stalled/SecretTaken").await;
    assert!(message.contains("secretName"), "{message}");
    assert_eq!(kube.get("secret/app").await, before);

    kube.delete("secret/app").await;
    kube.wait_for("accesstoken/app", APPLIED).await;
}

async fn a_token_deleted_while_its_broker_is_away_is_revoked_later() {
    let kube = Namespace::new().await;
    let mut site = Site::serving(&kube).await;
    kube.apply(&[topic("orders", json!({})), token("app", json!({"publish": ["orders"]}))]).await;
    kube.wait_until_all_ready().await;
    let app = app(&kube, "app").await;

    site.broker.kill();
    kube.run(&["delete", "--timeout=80s", "accesstoken/app"]).await;
    site.broker.restart().await;
    eventually_eq("a publish", 401, async || publish(&app, "orders").await).await;
}
