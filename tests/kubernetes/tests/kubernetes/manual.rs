//! The manual's manifests and its `kubectl` and `helm` commands, on a real control plane.

use std::{fs, time::Duration};

use futures::future::join_all;
use rowmq_kubernetes_tests::{ControlPlane, Kubectl, Namespace};
use rowmq_tests::{
    Database, Dialect, binary,
    manual::{Block, BlockKind, Script, pages},
    temp_dir, tool,
};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::site::topic;

kubernetes_tests!(the_api_server_accepts_every_manifest, every_command_runs);

const DATABASE_URL: &str = "postgres://USER:PASSWORD@HOST/NAME";
/// The slowest page installs the chart twice.
const PAGE_TIMEOUT: Duration = Duration::from_secs(300);

async fn the_api_server_accepts_every_manifest() {
    let (kube, folder) = (Namespace::new().await, temp_dir());
    let file = folder.path().join("manifest.json");
    for block in pages().iter().flat_map(|page| Block::runnable(page, &[BlockKind::Manifest])) {
        let mut objects = String::new();
        for document in serde_yaml::Deserializer::from_str(&block.text) {
            let mut object = Value::deserialize(document).unwrap();
            object["metadata"]["namespace"] = kube.namespace().into();
            objects += &object.to_string();
        }
        fs::write(&file, objects).unwrap();
        // A dry run, because the operator would start brokers that call the manifests' servers.
        let apply = ["apply", "--dry-run=server", "-f", file.to_str().unwrap()];
        kube.attempt(&apply).await.unwrap_or_else(|error| panic!("{}: {error}", block.location()));
    }
}

async fn every_command_runs() {
    let results = join_all(pages().into_iter().map(run_page)).await;
    let failures: Vec<_> = results.into_iter().filter_map(Result::err).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
}

async fn run_page(page: String) -> Result<(), String> {
    let blocks = Block::runnable(&page, &[BlockKind::KubernetesCommands]);
    if blocks.is_empty() {
        return Ok(());
    }
    let mut script = Script::new(blocks);
    prepare(&page, &mut script);
    let mut database = None;
    if script.contains(DATABASE_URL) {
        let database = database.insert(Database::new(Dialect::Postgres).await);
        script.replace_database(DATABASE_URL, database.url());
    }
    // Two operators must not watch one namespace, so a page that starts one cannot share a cluster.
    if script.contains("helm ") || script.contains("rowmq-operator") {
        let plane = ControlPlane::start().await;
        run_on(&plane.kubectl("default"), script).await
    } else {
        let namespace = Namespace::new().await;
        run_on(&namespace, script).await
    }
}

async fn run_on(kube: &Kubectl, mut script: Script) -> Result<(), String> {
    for program in [binary("rowmq-operator"), tool("kubectl"), tool("helm")] {
        script.add_program(&program);
    }
    script.file(".kube/config", &fs::read_to_string(kube.kubeconfig()).unwrap());
    let namespace = kube.namespace();
    script.prepend(&format!("kubectl config set-context --current --namespace={namespace}"));
    script.run(PAGE_TIMEOUT).await
}

/// Creates what a page expects the reader's cluster to have.
fn prepare(page: &str, script: &mut Script) {
    match page {
        // The page shows two ways to install the chart, and a reader takes only one of them.
        "docs/guides/install.md" => script.insert_before(
            "kubectl create namespace messaging",
            "helm uninstall rowmq --namespace messaging --wait
             kubectl delete namespace messaging",
        ),
        "docs/operations/operator.md" => {
            script.file("orders.json", &topic("orders", json!({})).to_string());
            script.prepend("kubectl apply -f orders.json");
        }
        "docs/reference/kubernetes.md" => {
            // The page's first block has taken the name `orders` in the broker.
            let spec = json!({"name": "shop-orders", "clusterRef": {"namespace": "default"}});
            script.file("orders.yaml", &topic("orders", spec).to_string());
            script.insert_before(
                "kubectl -n shop annotate",
                r#"kubectl create namespace shop
                kubectl create namespace billing
                kubectl patch brokercluster/rowmq --type=merge -p '{"spec": {"allowedNamespaces": ["*"]}}'
                kubectl -n shop apply -f orders.yaml
                kubectl -n shop wait --for=condition=Ready topic/orders"#,
            );
        }
        "docs/reference/metrics.md" => {
            let crds = ["ServiceMonitor", "PrometheusRule"].map(prometheus_crd);
            script.file("prometheus.json", &crds.map(|crd| crd.to_string()).join("\n"));
            script.prepend(
                "kubectl apply -f prometheus.json
                 helm install rowmq charts/rowmq --namespace messaging --create-namespace",
            );
        }
        _ => {}
    }
}

/// Stands in for a CRD of the Prometheus operator, and accepts any spec.
fn prometheus_crd(kind: &str) -> Value {
    let plural = format!("{}s", kind.to_lowercase());
    let schema = json!({"type": "object", "x-kubernetes-preserve-unknown-fields": true});
    json!({
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": format!("{plural}.monitoring.coreos.com")},
        "spec": {
            "group": "monitoring.coreos.com",
            "scope": "Namespaced",
            "names": {"kind": kind, "plural": plural},
            "versions": [
                {"name": "v1", "served": true, "storage": true, "schema": {"openAPIV3Schema": schema}},
            ],
        },
    })
}
