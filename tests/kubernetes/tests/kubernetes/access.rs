//! Who may use a cluster, and with which token.

use rowmq_kubernetes_tests::Namespace;
use rowmq_tests::{Broker, Database, Dialect};
use serde_json::{Value, json};

use crate::site::{APPLIED, Site, TOKEN, manifest, secret, topic};

kubernetes_tests!(
    an_open_broker_needs_no_token,
    a_changed_token_is_used_at_once,
    a_token_comes_only_from_the_namespace_of_the_cluster,
    another_namespace_must_be_allowed,
);

async fn an_open_broker_needs_no_token() {
    let (kube, database) = (Namespace::new().await, Database::new(Dialect::Sqlite).await);
    let broker = Broker::start(&database).await;
    let cluster = manifest("BrokerCluster", "rowmq", json!({"external": {"url": broker.url()}}));
    kube.apply(&[cluster, topic("orders", json!({"partitions": 3}))]).await;
    kube.wait_until_all_ready().await;
    assert_eq!(broker.http().get("/v1/topics/orders").await.ok()["partitions"], 3);
}

async fn a_changed_token_is_used_at_once() {
    let kube = Namespace::new().await;
    let _site = Site::serving(&kube).await;
    kube.apply(&[topic("orders", json!({}))]).await;
    kube.wait_until_all_ready().await;

    kube.apply(&[secret("hunter2")]).await;
    let message = kube.wait_for("brokercluster/rowmq", "Stalled/Unauthorized").await;
    assert!(message.contains("tokenSecretRef") && !message.contains("hunter2"), "{message}");
    kube.wait_for("topic/orders", "Reconciling/ClusterNotReady").await;

    kube.apply(&[secret(&format!("{TOKEN}\n"))]).await;
    kube.wait_until_all_ready().await;
}

async fn a_token_comes_only_from_the_namespace_of_the_cluster() {
    let (owner, stranger) = (Namespace::new().await, Namespace::new().await);
    let site = Site::serving(&owner).await;
    owner.wait_until_all_ready().await;

    let mut cluster = site.cluster();
    stranger.apply(&[cluster.clone()]).await;
    stranger.wait_for("brokercluster/rowmq", "Reconciling/TokenNotFound").await;
    cluster["spec"]["external"]["tokenSecretRef"]["namespace"] = json!(owner.namespace());
    let refusal = stranger.try_apply(&[cluster]).await.unwrap_err();
    assert!(refusal.contains("unknown field"), "{refusal}");
}

async fn another_namespace_must_be_allowed() {
    let (owner, guest) = (Namespace::new().await, Namespace::new().await);
    let site = Site::serving(&owner).await;
    owner.wait_until_all_ready().await;
    let spec = json!({"clusterRef": {"namespace": owner.namespace()}, "deletionPolicy": "Delete"});
    guest.apply(&[topic("orders", spec)]).await;
    guest.wait_for("topic/orders", "Stalled/NamespaceNotAllowed").await;
    assert_eq!(site.stored("topics/orders").await, Value::Null);

    owner.edit("brokercluster/rowmq", json!({"allowedNamespaces": [guest.namespace()]})).await;
    guest.wait_for("topic/orders", APPLIED).await;

    owner.edit("brokercluster/rowmq", json!({"allowedNamespaces": null})).await;
    guest.wait_for("topic/orders", "Stalled/NamespaceNotAllowed").await;
    guest.delete("topic/orders").await;
    assert_ne!(site.stored("topics/orders").await, Value::Null, "a guest shut out cannot delete");
}
