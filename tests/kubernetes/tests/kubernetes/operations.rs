//! Installing, confining, monitoring and removing the operator.

use std::fs;

use rowmq_kubernetes_tests::{ControlPlane, Kubectl};
use rowmq_tests::{eventually, eventually_eq, output, run, temp_dir};
use serde_json::{Value, json};

use crate::{
    operator::{Operator, as_admin, events_of, withdraw},
    site::{APPLIED, Site, TOKEN, group, manifest, secret, topic},
};

kubernetes_tests!(
    crds_are_applied_and_finalizers_released_by_command,
    named_namespaces_need_only_roles,
    it_reports_metrics_and_holds_no_unrelated_secret,
);

async fn crds_are_applied_and_finalizers_released_by_command() {
    let plane = ControlPlane::start().await;
    let (kube, other) = (plane.new_namespace().await, plane.new_namespace().await);
    assert_eq!(run(as_admin(&kube, &["release"])).await, "");
    run(as_admin(&kube, &["crds", "--apply"])).await;

    // As in an upgrade, one CRD is missing, and another is out of date and owned by someone else.
    let (crd, names) = ("crd/topics.rowmq.io", json!({"names": {"categories": ["old"]}}));
    kube.edit(crd, names).await;
    // Deleting the CRD of a kind that nobody has listed fails once inside the API server, which can
    // then lose its retry for five minutes. A list without a limit waits until the kind is loaded.
    kube.run(&["get", "--raw", "/apis/rowmq.io/v1alpha1/archivepolicies"]).await;
    kube.delete("crd/archivepolicies.rowmq.io").await;
    let complaint = String::from_utf8(output(plane.operator("1d")).await.stderr).unwrap();
    assert!(complaint.contains("the CRD archivepolicies.rowmq.io is not installed"), "{complaint}");
    run(as_admin(&kube, &["crds", "--apply"])).await;
    assert_eq!(kube.get(crd).await["spec"]["names"]["categories"], json!(["rowmq"]));

    let operator = Operator::start(&plane, &[]).await;
    let (site, delete) = (Site::serving(&kube).await, json!({"deletionPolicy": "Delete"}));
    let mut orders = topic("orders", delete.clone());
    orders["metadata"]["finalizers"] = json!(["example.com/keep"]);
    kube.apply(&[orders, group("billing", delete.clone())]).await;
    kube.wait_until_all_ready().await;
    site.publish_to("orders").await;
    drop(operator);
    let mut stranger = topic("orders", delete);
    stranger["metadata"]["finalizers"] = json!(["rowmq.io/of-another-release"]);
    other.apply(&[stranger]).await;
    kube.run(&["delete", "consumergroup/billing", "--wait=false"]).await;

    let finalizers =
        async |kube: &Kubectl| kube.get("topic/orders").await["metadata"]["finalizers"].take();
    run(as_admin(&kube, &["release", "--namespaces", kube.namespace()])).await;
    assert_eq!(finalizers(&kube).await, json!(["example.com/keep"]));
    assert_eq!(kube.get("consumergroups").await["items"], json!([]));
    assert_eq!(site.backlog_of("billing").await, 1);
    assert_ne!(finalizers(&other).await, Value::Null);
    run(as_admin(&kube, &["release"])).await;
    assert_eq!(finalizers(&other).await, Value::Null);
}

async fn named_namespaces_need_only_roles() {
    let plane = ControlPlane::start_with_crds().await;
    let (infra, shop) = (plane.new_namespace().await, plane.new_namespace().await);
    let outside = plane.new_namespace().await;
    infra.delete("clusterrolebinding/rowmq-operator").await;
    for kube in [&infra, &shop] {
        kube.run(&[
            "create",
            "rolebinding",
            "op",
            "--clusterrole=rowmq-operator",
            "--user=rowmq-operator",
        ])
        .await;
    }
    let may_list = async |kube: &Kubectl| {
        kube.attempt(&["auth", "can-i", "list", "topics", "--as=rowmq-operator"]).await.is_ok()
    };
    eventually("the rights have moved", async || {
        may_list(&shop).await && !may_list(&outside).await
    })
    .await;
    let complaint = String::from_utf8(output(plane.operator("1d")).await.stderr).unwrap();
    assert!(complaint.contains("cannot list") && complaint.contains("forbidden"), "{complaint}");

    let site = Site::serving(&infra).await;
    infra.edit("brokercluster/rowmq", json!({"allowedNamespaces": ["*"]})).await;
    let remote = |name| topic(name, json!({"clusterRef": {"namespace": infra.namespace()}}));
    outside.apply(&[remote("ignored")]).await;
    shop.apply(&[remote("listed")]).await;
    let namespaces = format!("--namespaces={},{}", infra.namespace(), shop.namespace());
    let operator = Operator::start(&plane, &[&namespaces]).await;
    shop.wait_for("topic/listed", APPLIED).await;
    shop.apply(&[remote("watched")]).await;
    shop.wait_for("topic/watched", APPLIED).await;
    assert_eq!(outside.get("topic/ignored").await["status"], json!({"observedGeneration": -1}));
    assert_eq!(site.stored("topics/ignored").await, Value::Null);
    assert!(!operator.process.log().contains("a watch failed"), "{}", operator.process.log());
}

async fn it_reports_metrics_and_holds_no_unrelated_secret() {
    let plane = ControlPlane::start_with_crds().await;
    let kube = plane.new_namespace().await;
    // Everything below also shows that a refused Event fails nothing.
    withdraw(&kube, "events").await;
    let operator = Operator::start(&plane, &[]).await;
    let _site = Site::serving(&kube).await;
    let waiting = topic("waiting", json!({"archivePolicyRef": {"name": "missing"}}));
    let invalid = manifest("RetryPolicy", "bad", json!({"interval": "40000d"}));
    kube.apply(&[topic("a", json!({})), topic("b", json!({})), waiting, invalid]).await;
    for (series, value) in [
        (r#"resources{kind="Topic",state="ready"}"#, 2),
        (r#"resources{kind="Topic",state="reconciling"}"#, 1),
        (r#"resources{kind="Topic",state="stalled"}"#, 0),
        (r#"resources{kind="RetryPolicy",state="stalled"}"#, 1),
        (r#"reconciles_total{kind="Topic",result="error"}"#, 0),
        ("leader", 1),
    ] {
        eventually_eq(series, Some(value), async || operator.metric(series).await).await;
    }
    assert!(
        operator.metric(r#"reconciles_total{kind="RetryPolicy",result="fault"}"#).await > Some(0)
    );
    assert_eq!(events_of(&kube, "a").await, [""; 0]);

    const SECRETS: u64 = 32;
    let limit = operator.process.peak_memory() + (SECRETS << 20) / 2;
    let folder = temp_dir();
    fs::write(folder.path().join("big"), vec![b'x'; 1 << 20]).unwrap();
    let source = format!("--from-file={}", folder.path().display());
    for n in 0..SECRETS {
        kube.run(&["create", "secret", "generic", &format!("unrelated-{n}"), &source]).await;
    }
    kube.apply(&[secret("wrong")]).await;
    kube.wait_for("brokercluster/rowmq", "Stalled/Unauthorized").await;
    assert!(operator.process.peak_memory() < limit, "it keeps Secrets that it has watched");
    drop(operator);
    let operator = Operator::start(&plane, &[]).await;
    kube.apply(&[secret(TOKEN)]).await;
    kube.wait_for("brokercluster/rowmq", "Ready/Connected").await;
    operator.let_time_pass().await;
    assert!(operator.process.peak_memory() < limit, "it lists the content of Secrets");
}
