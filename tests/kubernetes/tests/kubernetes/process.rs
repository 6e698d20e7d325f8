//! The operator as a process: its start, its stop and its timer. Each test has a control plane.

use nix::sys::signal::Signal;
use rowmq_kubernetes_tests::{ControlPlane, Kubectl};
use rowmq_tests::{Process, eventually, eventually_eq, output};
use serde_json::{Value, json};

use crate::site::{Site, group, manifest, topic};

kubernetes_tests!(
    it_needs_its_crds_but_not_that_every_object_decodes,
    it_repairs_drift_and_otherwise_writes_nothing,
    it_reports_a_secret_that_it_may_not_read,
);

async fn it_needs_its_crds_but_not_that_every_object_decodes() {
    let plane = ControlPlane::start().await;
    let refused = output(plane.operator("1d")).await;
    let complaint = String::from_utf8_lossy(&refused.stderr);
    assert_eq!(refused.status.code(), Some(1));
    assert!(complaint.contains("error: the CRD brokerclusters.rowmq.io is not"), "{complaint}");

    // As a later release might, the CRD admits a strategy that this operator does not know.
    plane.install_crds().await;
    let kube = plane.new_namespace().await;
    let path = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/strategy/enum/-";
    let widen = json!([{"op": "add", "path": path, "value": "Psychic"}]).to_string();
    kube.run(&["patch", "crd/retrypolicies.rowmq.io", "--type=json", "--patch", &widen]).await;
    let policy = |name, strategy| manifest("RetryPolicy", name, json!({"strategy": strategy}));
    eventually("the wider CRD is in force", async || {
        kube.try_apply(&[policy("listed", "Psychic")]).await.is_ok()
    })
    .await;
    assert_eq!(kube.get("retrypolicy/listed").await["status"], json!({"observedGeneration": -1}));

    let _operator = Process::spawn("the operator", &mut plane.operator("1d"));
    let message = kube.wait_for("retrypolicy/listed", "Stalled/InvalidSpec").await;
    assert!(message.starts_with("spec.strategy: "), "{message}");
    kube.apply(&[policy("watched", "Psychic"), policy("sound", "Fixed")]).await;
    kube.wait_for("retrypolicy/watched", "Stalled/InvalidSpec").await;
    kube.wait_for("retrypolicy/sound", "Ready/Valid").await;
}

async fn it_reports_a_secret_that_it_may_not_read() {
    let plane = ControlPlane::start().await;
    let kube = plane.new_namespace().await;
    let no_secrets = json!([{"op": "remove", "path": "/rules/3"}]).to_string();
    kube.run(&["patch", "clusterrole/rowmq-operator", "--type=json", "--patch", &no_secrets]).await;
    plane.install_crds().await;
    let _operator = Process::spawn("the operator", &mut plane.operator("1d"));
    let _site = Site::serving(&kube).await;
    let message = kube.wait_for("brokercluster/rowmq", "Stalled/Unauthorized").await;
    assert!(message.contains("may not read Secret admin"), "{message}");
}

async fn it_repairs_drift_and_otherwise_writes_nothing() {
    let plane = ControlPlane::start().await;
    plane.install_crds().await;
    let start = || Process::spawn("the operator", &mut plane.operator("200ms"));
    let (mut operator, kube) = (start(), plane.new_namespace().await);
    let site = Site::serving(&kube).await;
    let orders = topic("orders", json!({"owner": "me", "deletionPolicy": "Delete"}));
    let token = manifest("AccessToken", "app", json!({"publish": ["orders"]}));
    kube.apply(&[orders, token, group("billing", json!({"lease": "90s"}))]).await;
    kube.wait_until_all_ready().await;
    kube.apply(&[topic("rival", json!({"name": "orders"}))]).await;
    kube.wait_for("topic/rival", "Stalled/NameTaken").await;
    kube.apply(&[topic("waiting", json!({"archivePolicyRef": {"name": "missing"}}))]).await;
    kube.wait_for("topic/waiting", "Reconciling/PolicyNotFound").await;

    let stored = async || [site.stored("topics/orders").await, site.stored("groups/billing").await];
    let wanted = stored().await;
    let edit = format!("/v1/topics/orders?manager=Topic/{}/orders", kube.namespace());
    site.broker.http().put(&edit, json!({"owner": "not me"})).await.ok();
    let manager = site.client.managed_by(format!("ConsumerGroup/{}/billing", kube.namespace()));
    manager.delete_group("billing", true).await.unwrap();
    site.broker.http().put("/v1/topics/unmanaged", json!({})).await.ok();
    eventually_eq("the broker's configuration", wanted, &stored).await;

    // The group's stats are first written on a timer of their own.
    let backlog = async || kube.get("consumergroup/billing").await["status"]["backlog"].clone();
    eventually_eq("the group's backlog", json!(0), backlog).await;
    let_time_pass(&kube).await;
    let settled = writes(&kube).await;
    assert!(settled > 0, "the operator's writes are counted");
    operator.signal(Signal::SIGTERM);
    assert!(operator.wait().await.success());
    let operator = start();
    let_time_pass(&kube).await;
    assert_eq!(writes(&kube).await, settled);
    assert!(!operator.log().contains("applied to the broker"));
    assert_ne!(site.stored("topics/unmanaged").await, Value::Null);
}

/// Waits for 15 looks for drift, each of which reads the Secret. That is over two seconds, and
/// the timestamps of conditions count whole ones.
async fn let_time_pass(kube: &Kubectl) {
    let looks = async || requests(kube, r#"resource="secrets""#, "GET").await;
    let before = looks().await;
    eventually("the operator has looked for drift", async || looks().await >= before + 15).await;
}

async fn writes(kube: &Kubectl) -> u64 {
    let group = r#"group="rowmq.io""#;
    requests(kube, group, "APPLY").await + requests(kube, group, "PATCH").await
}

/// The API server's own count, which includes writes that changed nothing.
pub async fn requests(kube: &Kubectl, label: &str, verb: &str) -> u64 {
    let parts = ["apiserver_request_total{", label, &format!(r#"verb="{verb}""#)];
    let metrics = kube.run(&["get", "--raw", "/metrics"]).await;
    let lines = metrics.lines().filter(|line| parts.iter().all(|part| line.contains(part)));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
}
