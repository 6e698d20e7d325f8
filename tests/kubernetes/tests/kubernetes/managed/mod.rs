//! Brokers that the operator runs. Each test calls its cluster `rowmq`.

mod authorities;
mod children;
mod protocols;
mod rotation;
mod scaling;
mod validation;

use base64::{Engine, prelude::BASE64_STANDARD};
use rowmq_client::{Client, ClientBuilder};
use rowmq_kubernetes_tests::Kubectl;
use rowmq_tests::{Database, Dialect, workspace_root};
use serde_json::{Value, json};

use crate::site::{group, manifest, topic};

const CLUSTER: &str = "brokercluster/rowmq";
const DEPLOYMENT: &str = "deployment/rowmq";
const CONNECTED: &str = "Ready/Connected";

fn cluster(spec: Value) -> Value {
    manifest("BrokerCluster", "rowmq", spec)
}

/// A cluster on the database that [`database_secret`] names.
fn shared_cluster(mut spec: Value) -> Value {
    spec["database"] = json!({"urlSecretRef": {"name": "rowmq-database", "key": "url"}});
    cluster(spec)
}

fn secret(name: &str, data: Value) -> Value {
    json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": data})
}

fn database_secret(url: &str) -> Value {
    secret("rowmq-database", json!({"url": url}))
}

async fn new_database(kube: &Kubectl) -> Database {
    let database = Database::new(Dialect::Postgres).await;
    kube.apply(&[database_secret(database.url())]).await;
    database
}

/// Returns the resource as it was created.
async fn apply_example(kube: &Kubectl, name: &str) -> Value {
    let file = workspace_root().join("examples/clusters").join(name);
    serde_json::from_str(&kube.run(&["apply", "-o=json", "-f", file.to_str().unwrap()]).await)
        .unwrap()
}

/// Adds the topic `orders` and its group `billing`, and waits for them and the cluster.
async fn add_queue(kube: &Kubectl) {
    kube.apply(&[topic("orders", json!({})), group("billing", json!({}))]).await;
    kube.wait_until_all_ready().await;
}

/// The `AccessToken` `app`, which may publish to `orders`.
fn access_token() -> Value {
    manifest("AccessToken", "app", json!({"publish": ["orders"]}))
}

async fn secret_value(kube: &Kubectl, name: &str, key: &str) -> String {
    let secret = kube.get(&format!("secret/{name}")).await;
    let value = BASE64_STANDARD.decode(secret["data"][key].as_str().unwrap());
    String::from_utf8(value.unwrap()).unwrap()
}

async fn admin_token(kube: &Kubectl) -> String {
    secret_value(kube, "rowmq-admin", "token").await
}

/// A client of `status.url`, as one inside the Kubernetes cluster would be.
async fn client_builder(kube: &Kubectl) -> ClientBuilder {
    let (cluster, service) = (kube.get(CLUSTER).await, kube.get("service/rowmq").await);
    let address = service["spec"]["clusterIP"].as_str().unwrap().parse().unwrap();
    Client::builder([cluster["status"]["url"].as_str().unwrap()])
        .resolve(format!("rowmq.{}.svc", kube.namespace()), address)
        .token(admin_token(kube).await)
}

async fn client(kube: &Kubectl) -> Client {
    client_builder(kube).await.build().unwrap()
}

async fn template(kube: &Kubectl) -> Value {
    kube.get(DEPLOYMENT).await["spec"]["template"].take()
}

/// It changes with any write, so also with a moment of not being ready.
async fn version_of(kube: &Kubectl, object: &str) -> Value {
    kube.get(object).await["metadata"]["resourceVersion"].take()
}
