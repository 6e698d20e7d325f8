//! The API server refuses a bad manifest by itself, naming the field.

use rowmq_kubernetes_tests::Namespace;
use serde_json::{Value, json};

use crate::site::{group, manifest, topic};

kubernetes_tests!(bad_manifests_are_refused, fixed_fields_cannot_change, a_spec_may_be_left_out);

#[track_caller]
pub fn assert_refused(result: Result<String, String>, words: &str) {
    assert!(result.as_ref().is_err_and(|error| error.contains(words)), "{words}: {result:?}");
}

async fn bad_manifests_are_refused() {
    let kube = Namespace::new().await;
    let (topic, group) = (|spec| topic("x", spec), |spec| group("x", spec));
    let retry = |spec| manifest("RetryPolicy", "x", spec);
    let cluster = |spec| manifest("BrokerCluster", "x", spec);
    let policy = json!({"name": "p"});
    for (bad, words) in [
        (topic(json!({"partitions": 0})), "spec.partitions"),
        (topic(json!({"partitions": 257})), "spec.partitions"),
        (topic(json!({"partitons": 2})), "unknown field"),
        (topic(json!({"routing": "hash"})), "spec.routing"),
        (topic(json!({"name": "a/b"})), "spec.name"),
        (topic(json!({"archive": {}, "archivePolicyRef": policy})), "comes with archive"),
        (group(json!({"retry": {}, "retryPolicyRef": policy})), "comes with retry"),
        (group(json!({"retry": {"strategy": "Steps"}})), "spec.retry.steps"),
        (group(json!({"subscriptions": []})), "spec.subscriptions"),
        (group(json!({"subscriptions": [{"topic": "a"}, {"topic": "a"}]})), "Duplicate"),
        (topic(json!({"access": [{"namespace": "team-*"}]})), "spec.access[0].namespace"),
        (topic(json!({"access": [{"namespace": "a"}, {"namespace": "a"}]})), "Duplicate"),
        (manifest("AccessToken", "x", json!({"publish": ["*"]})), "spec.publish[0]"),
        (manifest("AccessToken", "x", json!({"secretName": "a/b"})), "spec.secretName"),
        (group(json!({"lease": "30"})), "spec.lease"),
        (group(json!({"lease": "0s"})), "spec.lease"),
        (retry(json!({"strategy": "Steps", "steps": []})), "spec.steps"),
        (retry(json!({"steps": ["1s"]})), "spec.steps"),
        (retry(json!({"maxAttempts": -1})), "spec.maxAttempts"),
        (retry(json!({"maxAttempts": 1_u64 << 32})), "spec.maxAttempts"),
        (manifest("ArchivePolicy", "x", json!({"retention": "1w"})), "spec.retention"),
        (cluster(json!({"external": {"url": "no-scheme"}})), "spec.external.url"),
    ] {
        assert_refused(kube.try_apply(&[bad]).await, words);
    }
}

async fn fixed_fields_cannot_change() {
    let kube = Namespace::new().await;
    kube.apply(&[topic("t", json!({"partitions": 2})), group("g", json!({"name": "G"}))]).await;
    for (object, change, words) in [
        ("topic/t", json!({"partitions": 3}), "spec.partitions"),
        ("topic/t", json!({"partitions": null}), "spec.partitions"),
        ("topic/t", Value::Null, "spec.partitions"),
        ("topic/t", json!({"name": "other"}), "spec.name"),
        ("topic/t", json!({"clusterRef": {"name": "other"}}), "spec.clusterRef"),
        ("consumergroup/g", json!({"name": null}), "spec.name"),
        ("consumergroup/g", json!({"clusterRef": {"namespace": "other"}}), "spec.clusterRef"),
        ("consumergroup/g", json!({"mode": "Ordered"}), "spec.mode"),
        ("consumergroup/g", json!({"broadcast": true}), "spec.broadcast"),
    ] {
        assert_refused(kube.try_edit(object, change).await, words);
    }
    kube.edit("topic/t", json!({"owner": "me", "deletionPolicy": "Delete"})).await;
    let fresh_start = json!({"mode": "Ordered", "subscriptions": [{"topic": "other"}]});
    kube.edit("consumergroup/g", fresh_start).await;
}

async fn a_spec_may_be_left_out() {
    let kube = Namespace::new().await;
    let mut bare = topic("bare", Value::Null);
    bare.as_object_mut().unwrap().remove("spec");
    kube.apply(&[bare]).await;
    let spec = &kube.get("topic/bare").await["spec"];
    assert_eq!((&spec["partitions"], &spec["clusterRef"]), (&json!(1), &json!({"name": "rowmq"})));
}
