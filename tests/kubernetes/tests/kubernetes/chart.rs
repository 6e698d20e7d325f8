//! Real `helm install`, `upgrade` and `uninstall`, with the chart's own pods and permissions.

use std::{fs, path::Path, process::Command};

use rowmq_kubernetes_tests::{ControlPlane, Kubectl, Namespace, chart};
use rowmq_tests::{Http, binary, eventually, eventually_eq, run, temp_dir};
use serde_json::{Value, json};

use crate::{
    chart_files::{documents, find, list, render, text},
    site::{APPLIED, group, manifest, topic},
};

kubernetes_tests!(
    an_uninstall_keeps_the_crds_and_the_messages_and_leaves_no_finalizer,
    an_upgrade_renews_an_old_crd_and_adds_a_missing_one,
    named_namespaces_need_only_roles,
    an_upgrade_leaves_the_replicas_to_whoever_scaled,
);

const CHART: &str = "charts/rowmq";

/// The pods' programs are built first, so that Helm's wait does not include a compiler's.
async fn empty_cluster() -> ControlPlane {
    binary("rowmq");
    binary("rowmq-operator");
    ControlPlane::start().await
}

/// A namespace that admits only pods of the `restricted` profile.
async fn restricted_namespace(plane: &ControlPlane) -> Kubectl {
    let kube = plane.new_namespace().await;
    let enforce = "pod-security.kubernetes.io/enforce=restricted";
    kube.run(&["label", "namespace", kube.namespace(), enforce]).await;
    kube
}

/// The chart's brokers, with the token that its notes tell how to read.
async fn admin(kube: &Kubectl) -> Http {
    let template = "-o=go-template={{.data.token | base64decode}}";
    let token = kube.run(&["get", "secret", "rowmq-admin", template]).await;
    Http::new(kube.service_url("rowmq").await).with_token(&token)
}

/// The spec of a tenant's resource, on the cluster in `home`.
fn on_cluster(home: &Kubectl, mut spec: Value) -> Value {
    spec["clusterRef"] = json!({"namespace": home.namespace()});
    spec
}

/// The kinds and names of the release's objects among `kinds`, in all namespaces.
async fn of_release(kube: &Kubectl, kinds: &str) -> String {
    kube.run(&["get", kinds, "-A", "-l=app.kubernetes.io/name=rowmq", "-o=name"]).await
}

async fn an_uninstall_keeps_the_crds_and_the_messages_and_leaves_no_finalizer() {
    let plane = empty_cluster().await;
    let (home, tenant) = (restricted_namespace(&plane).await, plane.new_namespace().await);
    let install = ["install", "rowmq", CHART, "--wait", "--set=cluster.allowedNamespaces={*}"];
    let notes = home.helm(&install).await;
    let cluster = home.get("brokercluster/rowmq").await;
    assert_eq!(cluster["status"]["readyReplicas"], 1, "--wait waits for the broker: {cluster}");

    let declared = notes.split_once("<<EOF\n").and_then(|(_, rest)| rest.split_once("\nEOF"));
    home.apply(&documents(declared.expect("a topic in the notes").0)).await;
    let deleting = json!({"deletionPolicy": "Delete"});
    home.apply(&[topic("orders", deleting.clone()), group("billing", deleting.clone())]).await;
    let token = json!({"publish": ["mail"], "secretName": "mailer"});
    let token = manifest("AccessToken", "mailer", on_cluster(&home, token));
    tenant.apply(&[topic("mail", on_cluster(&home, deleting)), token]).await;
    home.wait_until_all_ready().await;
    tenant.wait_until_all_ready().await;
    admin(&home).await.post("/v1/topics/orders/messages", json!({"body": "precious"})).await.ok();
    check_that_the_alerts_name_real_metrics(&home).await;

    let finalizers = ["get", "rowmq", "-A", "-o=jsonpath={.items[*].metadata.finalizers}"];
    assert!(home.run(&finalizers).await.contains("rowmq.io/"));
    let crds = ["get", "crds", "-o=jsonpath={.items[*].metadata.uid}"];
    let crds_before = home.run(&crds).await;
    home.helm(&["uninstall", "rowmq", "--wait"]).await;
    assert_eq!(home.run(&finalizers).await.trim(), "");
    assert_eq!(home.run(&crds).await, crds_before);
    tenant.delete(&format!("namespace/{}", tenant.namespace())).await;
    let kinds = "brokerclusters,deployments,pods,jobs,services,secrets,serviceaccounts,\
                 roles,rolebindings,clusterroles,clusterrolebindings,persistentvolumeclaims";
    let left = async || of_release(&home, kinds).await;
    eventually_eq("what the release left", "persistentvolumeclaim/rowmq-data\n", left).await;

    home.helm(&install).await;
    let (http, wait) = (admin(&home).await, json!({"wait": "20s"}));
    let received = http.post("/v1/groups/billing/receive", wait).await.ok();
    assert_eq!(received["messages"][0]["body"], "precious");
    http.get("/v1/topics/mail").await.ok();
    home.wait_until_all_ready().await;
}

async fn check_that_the_alerts_name_real_metrics(home: &Kubectl) {
    let metrics = Http::new(home.service_url("rowmq-operator").await).get("/metrics").await.text;
    let objects = render(json!({"prometheusRule": {"enabled": true}})).await;
    for rule in list(&find(&objects, "PrometheusRule", "")["spec"]["groups"][0]["rules"]) {
        let (before, labels) = text(&rule["expr"]).split_once('{').unwrap();
        let name = before.rsplit('(').next().unwrap();
        // Prometheus itself adds the first two labels.
        let labels: Vec<_> = labels.split_once('}').unwrap().0.split(", ").skip(2).collect();
        let served = metrics.lines().any(|line| {
            line.split(['{', ' ']).next() == Some(name) && labels.iter().all(|l| line.contains(l))
        });
        assert!(served, "{name} with {labels:?} is not in\n{metrics}");
    }
}

/// Copies the chart into `folder` as it might have been before RetryPolicy and `allowedNamespaces`.
async fn write_older_chart(folder: &Path) {
    let mut copy = Command::new("cp");
    copy.arg("-RL").arg(chart().join(".")).arg(folder);
    run(copy).await;
    fs::remove_file(folder.join("crds/retrypolicies.rowmq.io.yaml")).unwrap();
    let file = folder.join("crds/brokerclusters.rowmq.io.yaml");
    let mut crd = documents(&fs::read_to_string(&file).unwrap()).remove(0);
    let fields = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties";
    crd.pointer_mut(fields).unwrap().as_object_mut().unwrap().remove("allowedNamespaces").unwrap();
    fs::write(file, serde_yaml::to_string(&crd).unwrap()).unwrap();
}

async fn an_upgrade_renews_an_old_crd_and_adds_a_missing_one() {
    let (plane, older) = (empty_cluster().await, temp_dir());
    let home = restricted_namespace(&plane).await;
    write_older_chart(older.path()).await;
    let older = older.path().to_str().unwrap();
    home.helm(&["install", "rowmq", older]).await;
    eventually("the operator names the missing CRD", async || {
        plane.pod_logs(home.namespace(), "rowmq-operator").contains("retrypolicies.rowmq.io")
    })
    .await;
    home.apply(&[topic("orders", json!({}))]).await;

    let upgrade = ["upgrade", "rowmq", CHART, "--set=cluster.allowedNamespaces={shop}"];
    let without_hook = [&upgrade[..], &["--set=hooks.upgradeCrds=false"]].concat();
    let complaint = home.try_helm(&without_hook).await.unwrap_err();
    assert!(complaint.contains("allowedNamespaces"), "{complaint}");
    home.helm(&upgrade).await;
    let spec = &home.get("brokercluster/rowmq").await["spec"];
    assert_eq!(spec["allowedNamespaces"], json!(["shop"]));
    home.apply(&[manifest("RetryPolicy", "patient", json!({}))]).await;
    home.wait_for("topic/orders", APPLIED).await;
    home.wait_until_all_ready().await;
    let rights = of_release(&home, "serviceaccounts,clusterroles,clusterrolebindings").await;
    assert!(!rights.contains("upgrade-crds"), "the hook's rights outlast it: {rights}");
}

async fn named_namespaces_need_only_roles() {
    let plane = empty_cluster().await;
    let home = plane.new_namespace().await;
    let (watched, other) = (plane.new_namespace().await, plane.new_namespace().await);
    let namespaces = format!("--set=operator.namespaces={{{}}}", watched.namespace());
    let allowed = "--set=cluster.allowedNamespaces={*}";
    home.helm(&["install", "rowmq", CHART, "--wait", &namespaces, allowed]).await;
    assert_eq!(of_release(&home, "clusterroles,clusterrolebindings").await, "");
    let operator = format!("--as=system:serviceaccount:{}:rowmq-operator", home.namespace());
    let question = ["auth", "can-i", "get", "secrets", &operator];
    assert!(watched.attempt(&question).await.is_ok() && other.attempt(&question).await.is_err());

    let spec = on_cluster(&home, json!({"deletionPolicy": "Delete"}));
    other.apply(&[topic("ignored", spec.clone())]).await;
    watched.apply(&[topic("orders", spec)]).await;
    watched.wait_for("topic/orders", APPLIED).await;
    assert_eq!(other.get("topic/ignored").await["status"]["observedGeneration"], -1);
    let log = plane.pod_logs(home.namespace(), "rowmq-operator");
    assert!(!log.to_lowercase().contains("forbidden"), "{log}");

    home.helm(&["uninstall", "rowmq"]).await;
    assert_eq!(watched.get("topic/orders").await["metadata"].get("finalizers"), None);
}

async fn an_upgrade_leaves_the_replicas_to_whoever_scaled() {
    let kube = Namespace::new().await;
    let own = format!("--set=operator.namespaces={{{}}}", kube.namespace());
    let no_pods = "--set=operator.replicas=0,hooks.upgradeCrds=false";
    let database = "--set=cluster.database.urlSecretRef.name=absent";
    let upgrade = async |replicas: &str| {
        let replicas = format!("--set=cluster.replicas={replicas}");
        let command = ["upgrade", "--install", "--skip-crds", "rowmq", CHART];
        kube.helm(&[&command[..], &[&own, no_pods, database, &replicas]].concat()).await;
        kube.get("brokercluster/rowmq").await["spec"]["replicas"].clone()
    };
    assert_eq!(upgrade("2").await, 2);
    assert_eq!(upgrade("3").await, 3);
    for scaled in [5, 0, 3, 4] {
        kube.run(&["scale", "brokercluster/rowmq", &format!("--replicas={scaled}")]).await;
        assert_eq!([upgrade("3").await, upgrade("2").await], [scaled; 2]);
    }
    assert_eq!(upgrade("null").await, 4);
}
