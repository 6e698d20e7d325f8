//! The broker follows the manifests, with no help from a timer.

use rowmq_kubernetes_tests::Namespace;
use rowmq_tests::{eventually_eq, workspace_root};
use serde_json::{Value, json};

use crate::site::{APPLIED, Site, TOKEN, group, manifest, secret, topic};

kubernetes_tests!(
    resources_converge_when_created_backwards,
    a_policy_reaches_all_its_users_and_outlives_its_deletion,
    removing_a_field_resets_it,
    a_broker_that_starts_late_is_waited_for,
    dropping_a_subscription_waits_for_its_messages,
    a_refused_change_stalls_until_its_cause_is_gone,
    the_rocketmq_ladder_is_a_policy,
);

async fn resources_converge_when_created_backwards() {
    let (kube, site) = (Namespace::new().await, Site::start().await);
    let orders = topic("orders", json!({"name": "Orders", "archivePolicyRef": {"name": "keep"}}));
    kube.apply(&[group("billing", json!({})), orders]).await;
    kube.wait_for("consumergroup/billing", "Reconciling/ClusterNotFound").await;
    kube.wait_for("topic/orders", "Reconciling/PolicyNotFound").await;

    kube.apply(&[site.cluster()]).await;
    kube.wait_for("brokercluster/rowmq", "Reconciling/TokenNotFound").await;
    kube.wait_for("consumergroup/billing", "Reconciling/ClusterNotReady").await;

    kube.apply(&[secret(TOKEN)]).await;
    kube.wait_for("consumergroup/billing", APPLIED).await;
    assert_eq!(site.stored("topics/Orders").await, Value::Null, "its policy is still missing");

    kube.apply(&[manifest("ArchivePolicy", "keep", json!({"retention": "forever"}))]).await;
    kube.wait_until_all_ready().await;
    assert_eq!(site.stored("topics/Orders").await["archive"]["retention"], "forever");
    assert_eq!(site.stored("topics/orders").await, Value::Null);
}

async fn a_policy_reaches_all_its_users_and_outlives_its_deletion() {
    let kube = Namespace::new().await;
    let site = Site::serving(&kube).await;
    let policy = |attempts: u32| manifest("RetryPolicy", "p", json!({"maxAttempts": attempts}));
    let user = |name| group(name, json!({"retryPolicyRef": {"name": "p"}}));
    let attempts = async || {
        let mut attempts = Vec::new();
        for name in ["a", "b", "other"] {
            attempts.push(site.client.get_group(name).await.unwrap().retry.unwrap().max_attempts);
        }
        attempts
    };
    kube.apply(&[policy(3), user("a"), user("b"), group("other", json!({}))]).await;
    kube.wait_until_all_ready().await;
    assert_eq!(attempts().await, [3, 3, 16]);

    kube.apply(&[policy(7)]).await;
    eventually_eq("the attempts", [7, 7, 16], &attempts).await;

    kube.edit("retrypolicy/p", json!({"maxAttempts": 8, "interval": "99999d"})).await;
    let message = kube.wait_for("retrypolicy/p", "Stalled/InvalidSpec").await;
    assert!(message.starts_with("spec.interval: "), "{message}");
    kube.wait_for("consumergroup/a", "Stalled/PolicyInvalid").await;

    kube.delete("retrypolicy/p").await;
    kube.wait_for("consumergroup/a", "Reconciling/PolicyNotFound").await;
    kube.wait_for("consumergroup/b", "Reconciling/PolicyNotFound").await;
    assert_eq!(attempts().await, [7, 7, 16]);

    kube.apply(&[policy(9)]).await;
    kube.wait_until_all_ready().await;
    assert_eq!(attempts().await, [9, 9, 16]);
}

async fn removing_a_field_resets_it() {
    let kube = Namespace::new().await;
    let site = Site::serving(&kube).await;
    let full = json!({"maxMessageBytes": 10, "owner": "me", "archive": {"retention": "1h"}});
    kube.apply(&[topic("orders", full), topic("plain", json!({}))]).await;
    kube.wait_until_all_ready().await;
    assert_eq!(site.stored("topics/orders").await["maxMessageBytes"], 10);

    kube.apply(&[topic("orders", json!({}))]).await;
    kube.wait_for("topic/orders", APPLIED).await;
    assert_eq!(site.stored("topics/orders").await, site.stored("topics/plain").await);
}

async fn a_broker_that_starts_late_is_waited_for() {
    let (kube, mut site) = (Namespace::new().await, Site::start().await);
    site.broker.kill();
    kube.apply(&[secret(TOKEN), site.cluster(), topic("orders", json!({}))]).await;
    let message = kube.wait_for("brokercluster/rowmq", "Reconciling/BrokerUnavailable").await;
    assert!(message.contains(site.broker.url()), "{message}");
    kube.wait_for("topic/orders", "Reconciling/ClusterNotReady").await;

    site.broker.restart().await;
    kube.wait_until_all_ready().await;
    assert_eq!(site.stored("topics/orders").await["partitions"], 1);
}

async fn dropping_a_subscription_waits_for_its_messages() {
    let kube = Namespace::new().await;
    let site = Site::serving(&kube).await;
    kube.apply(&[topic("orders", json!({})), group("billing", json!({}))]).await;
    kube.wait_until_all_ready().await;
    site.publish_to("orders").await;

    let elsewhere = json!([{"topic": "refunds"}]);
    kube.edit("consumergroup/billing", json!({"subscriptions": elsewhere})).await;
    kube.wait_for("consumergroup/billing", "Reconciling/MessagesRemain").await;
    let http = site.broker.http();
    let received = http.post("/v1/groups/billing/receive", json!({"wait": "60s"})).await.ok();
    let receipts = [&received["messages"][0]["receipt"]];
    http.post("/v1/groups/billing/ack", json!({"receipts": receipts})).await.ok();

    kube.wait_for("consumergroup/billing", APPLIED).await;
    assert_eq!(site.stored("groups/billing").await["subscriptions"], elsewhere);
}

async fn a_refused_change_stalls_until_its_cause_is_gone() {
    let kube = Namespace::new().await;
    let site = Site::serving(&kube).await;
    kube.apply(&[topic("orders", json!({"partitions": 2, "routing": "Random"}))]).await;
    kube.wait_until_all_ready().await;
    kube.apply(&[group("billing", json!({"mode": "Ordered"}))]).await;
    kube.wait_for("consumergroup/billing", "Stalled/BrokerRefused").await;

    kube.edit("topic/orders", json!({"routing": "Hash"})).await;
    kube.wait_for("consumergroup/billing", APPLIED).await;
    assert_eq!(site.stored("groups/billing").await["mode"], "Ordered");
}

async fn the_rocketmq_ladder_is_a_policy() {
    let kube = Namespace::new().await;
    let site = Site::serving(&kube).await;
    kube.run(&["apply", "-f", workspace_root().join("examples/policies").to_str().unwrap()]).await;
    kube.apply(&[group("billing", json!({"retryPolicyRef": {"name": "rocketmq-ladder"}}))]).await;
    kube.wait_until_all_ready().await;

    let retry = site.client.get_group("billing").await.unwrap().retry.unwrap();
    let seconds: Vec<_> = retry.steps.iter().map(|step| step.duration().as_secs()).collect();
    let minutes = (1..=10).chain([20, 30, 60, 120]).map(|minutes| minutes * 60);
    assert_eq!(seconds, [10, 30].into_iter().chain(minutes).collect::<Vec<_>>());
    assert_eq!(retry.max_attempts, 17);
}
