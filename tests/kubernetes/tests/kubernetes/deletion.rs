//! Deleting a resource destroys data only when asked to, and does not get stuck.

use rowmq_kubernetes_tests::Namespace;
use serde_json::{Value, json};

use crate::site::{Site, group, topic};

kubernetes_tests!(
    retain_keeps_the_messages_for_a_later_resource,
    delete_removes_even_unconsumed_messages,
    delete_waits_for_the_broker_unless_told_to_retain,
    a_deletion_ends_when_the_cluster_went_first,
    a_deletion_ends_when_the_secret_went_first,
    a_resource_that_was_never_applied_deletes_nothing,
);

fn deleting() -> Value {
    json!({"deletionPolicy": "Delete"})
}

async fn retain_keeps_the_messages_for_a_later_resource() {
    let kube = Namespace::new().await;
    let site = Site::serving(&kube).await;
    kube.apply(&[topic("orders", deleting()), group("billing", json!({}))]).await;
    kube.wait_until_all_ready().await;
    site.publish_to("orders").await;

    let retained = [topic("orders", json!({})), group("billing", json!({}))];
    kube.apply(&retained).await;
    kube.wait_until_all_ready().await;
    for object in ["topic/orders", "consumergroup/billing"] {
        assert_eq!(kube.get(object).await["metadata"]["finalizers"], Value::Null);
        kube.delete(object).await;
    }
    kube.apply(&retained).await;
    kube.wait_until_all_ready().await;
    assert_eq!(site.backlog_of("billing").await, 1);
}

async fn delete_removes_even_unconsumed_messages() {
    let kube = Namespace::new().await;
    let site = Site::serving(&kube).await;
    let mut orders = topic("orders", deleting());
    orders["metadata"]["finalizers"] = json!(["example.com/other"]);
    kube.apply(&[orders, group("billing", deleting())]).await;
    kube.wait_until_all_ready().await;
    site.publish_to("orders").await;

    kube.delete("consumergroup/billing").await;
    assert_eq!(site.stored("groups/billing").await, Value::Null);

    kube.run(&["delete", "topic/orders", "--wait=false"]).await;
    let only_the_other = "--for=jsonpath={.metadata.finalizers[-1]}=example.com/other";
    kube.run(&["wait", only_the_other, "--timeout=80s", "topic/orders"]).await;
    assert_eq!(site.stored("topics/orders").await, Value::Null);
}

async fn delete_waits_for_the_broker_unless_told_to_retain() {
    let kube = Namespace::new().await;
    let mut site = Site::serving(&kube).await;
    kube.apply(&[topic("doomed", deleting()), topic("spared", deleting())]).await;
    kube.wait_until_all_ready().await;

    site.broker.kill();
    // Any change to its Secret has the operator check on the broker.
    kube.run(&["annotate", "secret/admin", "touched=yes"]).await;
    kube.run(&["delete", "topics", "--all", "--wait=false"]).await;
    let message = kube.wait_for("topic/doomed", "Reconciling/ClusterNotReady").await;
    assert!(message.contains("set deletionPolicy to Retain"), "{message}");
    kube.edit("topic/spared", json!({"deletionPolicy": "Retain"})).await;
    kube.run(&["wait", "--for=delete", "--timeout=80s", "topic/spared"]).await;

    site.broker.restart().await;
    kube.run(&["wait", "--for=delete", "--timeout=80s", "topic/doomed"]).await;
    assert_eq!(site.stored("topics/doomed").await, Value::Null);
    assert_ne!(site.stored("topics/spared").await, Value::Null);
}

async fn a_deletion_ends_when_the_cluster_went_first() {
    let kube = Namespace::new().await;
    let site = Site::serving(&kube).await;
    kube.apply(&[topic("orders", deleting())]).await;
    kube.wait_until_all_ready().await;

    kube.delete("brokercluster/rowmq").await;
    kube.wait_for("topic/orders", "Reconciling/ClusterNotFound").await;
    kube.delete("topic/orders").await;
    assert_ne!(site.stored("topics/orders").await, Value::Null);
}

async fn a_deletion_ends_when_the_secret_went_first() {
    let kube = Namespace::new().await;
    let site = Site::serving(&kube).await;
    kube.apply(&[topic("orders", deleting())]).await;
    kube.wait_until_all_ready().await;

    kube.delete("secret/admin").await;
    kube.wait_for("topic/orders", "Reconciling/ClusterNotReady").await;
    kube.run(&["delete", "--timeout=80s", "topic/orders"]).await;
    assert_ne!(site.stored("topics/orders").await, Value::Null);
}

async fn a_resource_that_was_never_applied_deletes_nothing() {
    let kube = Namespace::new().await;
    let site = Site::serving(&kube).await;
    site.broker.http().put("/v1/topics/orders", json!({"partitions": 2})).await.ok();
    kube.apply(&[topic("orders", deleting())]).await;
    kube.run(&["annotate", "topic/orders", "rowmq.io/adopt=true"]).await;
    let message = kube.wait_for("topic/orders", "Stalled/BrokerRefused").await;
    assert!(message.contains("partitions"), "{message}");

    kube.delete("topic/orders").await;
    assert_eq!(site.stored("topics/orders").await["partitions"], 2);
}
