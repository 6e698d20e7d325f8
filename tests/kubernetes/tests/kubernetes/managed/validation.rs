//! The API server refuses a cluster that could not work, and a change that would abandon messages.

use rowmq_kubernetes_tests::Namespace;
use serde_json::json;

use super::*;
use crate::validation::assert_refused;

kubernetes_tests!(impossible_clusters_are_refused, the_backlog_cannot_be_abandoned);

async fn impossible_clusters_are_refused() {
    let kube = Namespace::new().await;
    let (external, url) = (json!({"url": "http://127.0.0.1:1"}), json!({"name": "a", "key": "b"}));
    let autoscaled = |autoscaling| shared_cluster(json!({"autoscaling": autoscaling}));
    let pod = |settings| cluster(json!({"pod": settings}));
    for (bad, words) in [
        (cluster(json!({"replicas": 2})), "at most 1 on SQLite"),
        (cluster(json!({"replicas": -1})), "spec.replicas"),
        (cluster(json!({"autoscaling": {"maxReplicas": 2}})), "needs database.urlSecretRef"),
        (cluster(json!({"database": {"storage": {}, "urlSecretRef": url}})), "keep only one"),
        (cluster(json!({"database": {"storage": {"size": "1GB"}}})), "spec.database.storage.size"),
        (cluster(json!({"external": external, "image": "rowmq"})), "comes with external"),
        (cluster(json!({"external": external, "replicas": 0})), "external brokers"),
        (cluster(json!({"external": external, "compat": ["xxl-mq"]})), "comes with external"),
        (
            cluster(json!({"external": {"url": "http://127.0.0.1:1", "caSecretRef": url}})),
            "needs an https://",
        ),
        (cluster(json!({"database": {"caSecretRef": url}})), "SQLite has no TLS"),
        (cluster(json!({"compat": ["amqp"]})), "spec.compat[0]"),
        (cluster(json!({"allowOrigins": ["*"]})), "spec.allowOrigins[0]"),
        (
            cluster(json!({"allowOrigins": ["https://$(ROWMQ_ADMIN_TOKEN)"]})),
            "spec.allowOrigins[0]",
        ),
        (autoscaled(json!({"minReplicas": 3, "maxReplicas": 2})), "at least minReplicas"),
        (autoscaled(json!({"maxReplicas": 2, "targetCpu": "0m"})), "targetCpu"),
        (autoscaled(json!({"maxReplicas": 2, "targetCpu": 0})), "targetCpu"),
        (autoscaled(json!({"maxReplicas": 2, "targetCpu": "80%"})), "targetCpu"),
        (pod(json!({"env": [{"name": "ROWMQ_DATABASE", "value": "x"}]})), "spec.pod.env"),
        (pod(json!({"labels": {"app.kubernetes.io/name": "x"}})), "spec.pod.labels"),
        (pod(json!({"affinity": {"nodeAfinity": {}}})), "unknown field"),
    ] {
        assert_refused(kube.try_apply(&[bad]).await, words);
    }
}

async fn the_backlog_cannot_be_abandoned() {
    let kube = Namespace::new().await;
    kube.apply(&[
        shared_cluster(json!({})),
        manifest("BrokerCluster", "small", json!({"replicas": 0})),
    ])
    .await;
    let small = "brokercluster/small";
    for (object, change, words) in [
        (CLUSTER, json!({"database": null}), "cannot switch"),
        (CLUSTER, json!(null), "cannot switch"),
        (small, json!({"database": {"urlSecretRef": {"name": "a", "key": "b"}}}), "cannot switch"),
        (small, json!({"external": {"url": "http://127.0.0.1:1"}}), "cannot be added or removed"),
    ] {
        assert_refused(kube.try_edit(object, change).await, words);
    }
    assert_refused(kube.attempt(&["scale", small, "--replicas=2"]).await, "at most 1 on SQLite");
    kube.edit(CLUSTER, json!({"database": {"urlSecretRef": {"name": "another"}}})).await;
}
