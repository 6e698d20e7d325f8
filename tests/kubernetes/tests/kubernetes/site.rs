//! A broker for the operator to manage, and manifests in few words.

use rowmq_client::Client;
use rowmq_kubernetes_tests::Kubectl;
use rowmq_tests::{Broker, Database, Dialect};
use serde_json::{Value, json};

pub const TOKEN: &str = "the-admin-token-of-the-tests";
pub const APPLIED: &str = "Ready/Applied";

pub fn manifest(kind: &str, name: &str, spec: Value) -> Value {
    let metadata = json!({"name": name});
    json!({"apiVersion": "rowmq.io/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec})
}

pub fn topic(name: &str, spec: Value) -> Value {
    manifest("Topic", name, spec)
}

/// It subscribes to `orders`, unless `spec` says otherwise.
pub fn group(name: &str, mut spec: Value) -> Value {
    if spec.get("subscriptions").is_none() {
        spec["subscriptions"] = json!([{"topic": "orders"}]);
    }
    manifest("ConsumerGroup", name, spec)
}

/// The Secret that [`Site::cluster`] refers to.
pub fn secret(token: &str) -> Value {
    let (metadata, data) = (json!({"name": "admin"}), json!({"token": token}));
    json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": data})
}

/// A broker with an admin token, which creates nothing by itself.
pub async fn guarded_broker(database: &Database) -> Broker {
    Broker::on(database).token(TOKEN).flag("--auto-create", "false").start().await
}

/// A broker on SQLite.
pub struct Site {
    pub broker: Broker,
    pub client: Client,
    database: Database,
}

impl Site {
    pub async fn start() -> Self {
        let database = Database::new(Dialect::Sqlite).await;
        let broker = guarded_broker(&database).await;
        let client = Client::builder([broker.url()]).token(TOKEN).build().unwrap();
        Self { broker, client, database }
    }

    /// Starts a broker and makes it the namespace's default cluster.
    pub async fn serving(kubectl: &Kubectl) -> Self {
        let site = Self::start().await;
        kubectl.apply(&[secret(TOKEN), site.cluster()]).await;
        site
    }

    /// Restarts the broker on an empty database.
    pub async fn wipe(&mut self) {
        self.broker.kill();
        let file = self.database.url().trim_start_matches("sqlite://");
        std::fs::remove_file(file).unwrap();
        for journal in ["wal", "shm"] {
            let _ = std::fs::remove_file(format!("{file}-{journal}"));
        }
        self.broker.restart().await;
    }

    pub fn cluster(&self) -> Value {
        let token = json!({"name": "admin", "key": "token"});
        let external = json!({"url": self.broker.url(), "tokenSecretRef": token});
        manifest("BrokerCluster", "rowmq", json!({"external": external}))
    }

    /// What the broker holds under `/v1/{path}`, or null.
    pub async fn stored(&self, path: &str) -> Value {
        let answer = self.broker.http().get(&format!("/v1/{path}")).await;
        if answer.status == 404 { Value::Null } else { answer.ok() }
    }

    pub async fn publish_to(&self, topic: &str) {
        let path = format!("/v1/topics/{topic}/messages");
        self.broker.http().post(&path, json!({"body": "precious"})).await.ok();
    }

    pub async fn backlog_of(&self, group: &str) -> u64 {
        self.client.stats(group).await.unwrap().counts.backlog
    }
}
