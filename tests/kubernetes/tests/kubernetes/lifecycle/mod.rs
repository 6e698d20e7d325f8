//! Who owns a name in a broker, who may use it, and what becomes of it when resources go.

mod absence;
mod database;
mod ownership;
mod sharing;
mod tokens;

use rowmq_kubernetes_tests::{Kubectl, Namespace};
use rowmq_tests::{Http, eventually_eq, eventually_some};
use serde_json::{Value, json};

use crate::site::{Site, manifest};

const ADOPT: &str = "rowmq.io/adopt=true";

/// A cluster in `infra`, which the teams `shop` and `bank` share.
struct Teams {
    site: Site,
    infra: Namespace,
    shop: Namespace,
    bank: Namespace,
}

impl Teams {
    async fn start() -> Self {
        let (infra, shop, bank) =
            tokio::join!(Namespace::new(), Namespace::new(), Namespace::new());
        let site = Site::serving(&infra).await;
        infra.edit("brokercluster/rowmq", json!({"allowedNamespaces": ["*"]})).await;
        Self { site, infra, shop, bank }
    }

    /// The manifest, for the shared cluster.
    fn shared(&self, mut manifest: Value) -> Value {
        manifest["spec"]["clusterRef"] = json!({"namespace": self.infra.namespace()});
        manifest
    }
}

fn token(name: &str, spec: Value) -> Value {
    manifest("AccessToken", name, spec)
}

/// What an application with this Secret's variables would use, once the Secret exists.
async fn app(kube: &Kubectl, secret: &str) -> Http {
    let template =
        "-o=go-template={{.data.ROWMQ_URL|base64decode}} {{.data.ROWMQ_TOKEN|base64decode}}";
    let read = async || kube.attempt(&["get", "secret", secret, template]).await.ok();
    let variables = eventually_some("the Secret exists", read).await;
    let (url, token) = variables.split_once(' ').unwrap();
    Http::new(url).with_token(token)
}

/// The status of a publish.
async fn publish(app: &Http, topic: &str) -> u16 {
    app.post(&format!("/v1/topics/{topic}/messages"), json!({"body": "precious"})).await.status
}

/// The status of a receive.
async fn receive(app: &Http, group: &str) -> u16 {
    app.post(&format!("/v1/groups/{group}/receive"), json!({})).await.status
}

/// Waits until `/v1/{path}` is, or is not, an orphan.
async fn wait_for_orphaned(site: &Site, path: &str, orphaned: bool) {
    let path = format!("{path}/manager");
    eventually_eq(&path, orphaned, async || site.stored(&path).await["orphaned"].clone()).await;
}
