//! A team's way from an empty cluster to a queue in production, with nothing left out.

mod load;

use std::collections::BTreeSet;

use base64::{Engine, prelude::BASE64_STANDARD};
use reqwest::Url;
use rowmq_kubernetes_tests::{ControlPlane, Kubectl};
use rowmq_tests::{Database, Dialect, Http, binary, eventually_eq};
use serde_json::{Value, json};
use sqlx::{AssertSqlSafe, Connection, PgConnection};

use self::load::Load;
use crate::site::{group, manifest, topic};

kubernetes_tests!(from_helm_install_to_scaling_and_rolling_under_load);

async fn from_helm_install_to_scaling_and_rolling_under_load() {
    // Built ahead, so that Helm's clock does not run while cargo does.
    let _programs = ["rowmq", "rowmq-operator"].map(binary);
    let database = Database::private(Dialect::Postgres).await;
    let plane = ControlPlane::start().await;
    let kube = plane.new_namespace().await;
    install(&kube, &database).await;

    let load = Load::start(kube.service_url("rowmq").await, token(&kube).await);
    load.assert_flowing("through the first broker").await;
    scale_brokers(&kube, 3).await;
    let reached = async || plane.pods_reached_from(load::SOURCE);
    eventually_eq("the brokers that the running client has used", 3, reached).await;
    load.assert_flowing("through three brokers").await;
    scale_brokers(&kube, 1).await;
    load.assert_flowing("through the broker that is left").await;
    rotate_login(&kube, &database).await;
    load.assert_flowing("under the new login").await;
    load.finish().await;

    scale_consumers_on_backlog(&plane, &kube).await;
}

fn database_secret(url: &str) -> Value {
    let metadata = json!({"name": "database"});
    json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": {"url": url}})
}

async fn install(kube: &Kubectl, database: &Database) {
    let restricted = "pod-security.kubernetes.io/enforce=restricted";
    kube.run(&["label", "namespace", kube.namespace(), restricted]).await;
    kube.apply(&[database_secret(database.url())]).await;
    let values = "--set=cluster.database.urlSecretRef.name=database";
    let folder = rowmq_tests::temp_dir();
    let folder = folder.path().to_str().unwrap();
    kube.helm(&["package", "charts/rowmq", "--destination", folder]).await;
    let archive = format!("{folder}/rowmq-{}.tgz", env!("CARGO_PKG_VERSION"));
    kube.helm(&["install", "rowmq", &archive, values, "--wait", "--timeout=80s"]).await;

    let scope = json!({
        "publish": ["orders", "mails"], "consume": ["billing", "mailer"], "secretName": "shop",
    });
    // The long cool-down keeps the consumers until the test has seen them.
    let mailer = json!({
        "subscriptions": [{"topic": "mails"}],
        "autoscaling": {
            "targetRef": {"name": "mailer"},
            "minReplicas": 0,
            "maxReplicas": 5,
            "messagesPerReplica": 200,
            "cooldown": "1h",
        },
    });
    kube.apply(&[
        mailer_deployment(),
        manifest("AccessToken", "shop", scope),
        group("billing", json!({"lease": "5m"})),
        group("mailer", mailer),
        topic("orders", json!({"partitions": 4})),
        topic("mails", json!({})),
    ])
    .await;
    kube.wait_until_all_ready().await;
}

/// All that it knows of the brokers comes from the AccessToken's Secret.
fn mailer_deployment() -> Value {
    let labels = json!({"app": "mailer"});
    let container = json!({
        "name": "mailer",
        "image": "rowmq",
        "command": ["rowmq", "consume", "mailer"],
        "envFrom": [{"secretRef": {"name": "shop"}}],
        "securityContext": {
            "runAsNonRoot": true,
            "allowPrivilegeEscalation": false,
            "capabilities": {"drop": ["ALL"]},
            "seccompProfile": {"type": "RuntimeDefault"},
        },
    });
    let template = json!({"metadata": {"labels": labels}, "spec": {"containers": [container]}});
    let spec = json!({"replicas": 0, "selector": {"matchLabels": labels}, "template": template});
    let metadata = json!({"name": "mailer"});
    json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": metadata, "spec": spec})
}

async fn token(kube: &Kubectl) -> String {
    let encoded = kube.run(&["get", "secret/shop", "-o=jsonpath={.data.ROWMQ_TOKEN}"]).await;
    String::from_utf8(BASE64_STANDARD.decode(encoded).unwrap()).unwrap()
}

async fn scale_brokers(kube: &Kubectl, replicas: u64) {
    kube.run(&["scale", "brokercluster/rowmq", &format!("--replicas={replicas}")]).await;
    kube.wait_for_pods("rowmq", replicas).await;
}

/// Puts another user into the database's Secret, and waits until the old one is out of use.
async fn rotate_login(kube: &Kubectl, database: &Database) {
    let (mut session, mut url) = (database.connect().await, Url::parse(database.url()).unwrap());
    let old = url.username().to_owned();
    // The brokers' user may not make others; the private server's administrator may.
    url.set_username("root").unwrap();
    let mut administrator = PgConnection::connect(url.as_str()).await.unwrap();
    let create = format!("CREATE ROLE rotated LOGIN PASSWORD 'anew' IN ROLE {old}");
    sqlx::raw_sql(AssertSqlSafe(create)).execute(&mut administrator).await.unwrap();
    url.set_username("rotated").and_then(|()| url.set_password(Some("anew"))).unwrap();
    let others = format!(
        "SELECT COUNT(*) FROM pg_stat_activity WHERE usename = '{old}' \
         AND backend_type = 'client backend' AND pid <> pg_backend_pid()"
    );
    assert!(session.number(&others).await > 0, "the brokers' connections are counted");

    kube.apply(&[database_secret(url.as_str())]).await;
    eventually_eq("the old login's connections", 0, async || session.number(&others).await).await;
    kube.wait_for_pods("rowmq", 1).await;
}

async fn scale_consumers_on_backlog(plane: &ControlPlane, kube: &Kubectl) {
    // In all this time with no backlog, none has started.
    assert_eq!(kube.get("deployment/mailer").await["metadata"]["generation"], 1);

    let mails: BTreeSet<_> = (0..600).map(|number| format!("mail-{number}")).collect();
    let messages: Vec<_> = mails.iter().map(|mail| json!({"body": mail})).collect();
    let http = Http::new(kube.service_url("rowmq").await).with_token(&token(kube).await);
    http.post("/v1/topics/mails/messages", json!({"messages": messages})).await.ok();
    kube.wait_for_pods("mailer", 3).await;

    kube.edit("consumergroup/mailer", json!({"autoscaling": {"cooldown": "2s"}})).await;
    kube.wait_for_pods("mailer", 0).await;
    let printed = plane.pod_logs(kube.namespace(), "mailer");
    assert_eq!(printed.lines().map(str::to_owned).collect::<BTreeSet<_>>(), mails);
    assert_eq!(http.get("/v1/groups/mailer/stats").await.ok()["backlog"], 0);
    kube.wait_until_all_ready().await;

    let said = plane.pod_logs(kube.namespace(), "rowmq-operator");
    assert!(!said.is_empty() && !said.contains("forbidden"), "the operator lacks a right");
}
