//! The annotation `rowmq.io/paused`, and the Events that tell of each change.

use rowmq_kubernetes_tests::{Kubectl, Namespace};
use rowmq_tests::eventually_eq;
use serde_json::{Value, json};

use crate::{
    operator::events_of,
    site::{APPLIED, Site, group, manifest, topic},
};

kubernetes_tests!(
    a_paused_resource_is_left_alone_until_it_is_resumed,
    deleting_a_paused_resource_keeps_its_data,
    a_paused_cluster_still_serves_its_topics,
    each_change_of_state_is_one_event,
);

async fn pause(kube: &Kubectl, object: &str) {
    kube.run(&["annotate", object, "rowmq.io/paused=true"]).await;
    kube.run(&["wait", "--for=condition=Paused", "--timeout=80s", object]).await;
}

async fn a_paused_resource_is_left_alone_until_it_is_resumed() {
    let kube = Namespace::new().await;
    let site = Site::serving(&kube).await;
    kube.apply(&[topic("orders", json!({"owner": "before"}))]).await;
    kube.wait_for("topic/orders", APPLIED).await;
    pause(&kube, "topic/orders").await;
    kube.edit("topic/orders", json!({"owner": "after"})).await;
    let mut unborn = topic("unborn", json!({}));
    unborn["metadata"]["annotations"] = json!({"rowmq.io/paused": "true"});
    kube.apply(&[unborn, topic("witness", json!({}))]).await;
    kube.wait_for("topic/witness", APPLIED).await;
    kube.run(&["wait", "--for=condition=Paused", "--timeout=80s", "topic/unborn"]).await;

    assert_eq!(site.stored("topics/orders").await["owner"], "before");
    assert_eq!(site.stored("topics/unborn").await, Value::Null);
    assert_eq!(kube.get("topic/orders").await["status"]["observedGeneration"], 1);
    assert!(kube.run(&["get", "topic/orders"]).await.contains(" Paused "));

    kube.run(&["annotate", "topics", "--all", "rowmq.io/paused-"]).await;
    kube.wait_for("topic/orders", APPLIED).await;
    kube.wait_for("topic/unborn", APPLIED).await;
    assert_eq!(site.stored("topics/orders").await["owner"], "after");
}

async fn deleting_a_paused_resource_keeps_its_data() {
    let kube = Namespace::new().await;
    let (site, delete) = (Site::serving(&kube).await, json!({"deletionPolicy": "Delete"}));
    kube.apply(&[topic("orders", delete.clone()), group("billing", delete)]).await;
    kube.wait_until_all_ready().await;
    site.publish_to("orders").await;
    for object in ["consumergroup/billing", "topic/orders"] {
        assert_ne!(kube.get(object).await["metadata"]["finalizers"], Value::Null);
        pause(&kube, object).await;
        kube.delete(object).await;
    }
    assert_eq!(site.backlog_of("billing").await, 1);
}

async fn a_paused_cluster_still_serves_its_topics() {
    let kube = Namespace::new().await;
    let _site = Site::serving(&kube).await;
    pause(&kube, "brokercluster/rowmq").await;
    kube.apply(&[topic("orders", json!({}))]).await;
    kube.wait_for("topic/orders", APPLIED).await;
    kube.delete("brokercluster/rowmq").await;
}

async fn each_change_of_state_is_one_event() {
    let kube = Namespace::new().await;
    let wait_for_events = async |expected: &[&str]| {
        eventually_eq("the Events", expected, async || {
            let events = events_of(&kube, "slow").await;
            events
                .iter()
                .map(|event| event.split(':').next().unwrap().to_owned())
                .collect::<Vec<_>>()
        })
        .await;
    };
    kube.apply(&[manifest("RetryPolicy", "slow", json!({}))]).await;
    kube.wait_for("retrypolicy/slow", "Ready/Valid").await;
    kube.edit("retrypolicy/slow", json!({"maxAttempts": 3})).await;
    kube.wait_for("retrypolicy/slow", "Ready/Valid").await;
    kube.edit("retrypolicy/slow", json!({"interval": "40000d"})).await;
    kube.wait_for("retrypolicy/slow", "Stalled/InvalidSpec").await;
    pause(&kube, "retrypolicy/slow").await;
    wait_for_events(&["Normal/Valid", "Warning/InvalidSpec", "Normal/Paused"]).await;
}
