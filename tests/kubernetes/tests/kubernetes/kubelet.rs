//! The stand-in kubelet itself, as the other tests are only as true as it is.

use rowmq_kubernetes_tests::Namespace;
use rowmq_tests::{Http, eventually, eventually_eq};
use serde_json::{Value, json};

use crate::site::{TOKEN, secret};

kubernetes_tests!(pods_run_behind_their_service_and_claims_outlive_them);

fn object(version: &str, kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": version, "kind": kind, "metadata": {"name": name}, "spec": spec})
}

fn token_variable(name: &str) -> Value {
    json!({"name": name, "valueFrom": {"secretKeyRef": {"name": "admin", "key": "token"}}})
}

/// A broker on SQLite, its claim and its Service.
fn broker() -> [Value; 3] {
    let labels = json!({"app": "mq"});
    let container = json!({
        "name": "broker",
        "image": "rowmq",
        "args": ["rowmq", "serve", "--database=sqlite://$(FOLDER)/rowmq.db"],
        "env": [token_variable("ROWMQ_ADMIN_TOKEN"), {"name": "FOLDER", "value": "/data"}],
        "ports": [{"name": "http", "containerPort": 7450}],
        "readinessProbe": {"httpGet": {"path": "/readyz", "port": "http"}},
        "volumeMounts": [{"name": "data", "mountPath": "/data"}],
    });
    let volume = json!({"name": "data", "persistentVolumeClaim": {"claimName": "mq"}});
    let pod = json!({"containers": [container], "volumes": [volume]});
    let template = json!({"metadata": {"labels": labels}, "spec": pod});
    let deployment = json!({
        "selector": {"matchLabels": labels}, "strategy": {"type": "Recreate"}, "template": template,
    });
    let size = json!({"requests": {"storage": "1Gi"}});
    let claim = json!({"accessModes": ["ReadWriteOnce"], "resources": size});
    let service = json!({"selector": labels, "ports": [{"port": 8000, "targetPort": "http"}]});
    [
        object("v1", "PersistentVolumeClaim", "mq", claim),
        object("v1", "Service", "mq", service),
        object("apps/v1", "Deployment", "mq", deployment),
    ]
}

/// A Job that runs `rowmq` against that broker.
fn job(namespace: &str, name: &str, restart: &str, args: &[&str]) -> Value {
    let url = json!({"name": "ROWMQ_URL", "value": format!("http://mq.{namespace}.svc:8000")});
    let env = [url, token_variable("ROWMQ_TOKEN")];
    let container =
        json!({"name": "cli", "image": "rowmq", "command": ["rowmq"], "args": args, "env": env});
    let pod = json!({"restartPolicy": restart, "containers": [container]});
    object("batch/v1", "Job", name, json!({"template": {"spec": pod}}))
}

async fn pods_run_behind_their_service_and_claims_outlive_them() {
    let kube = Namespace::new().await;
    let pods = async |path: &str| {
        let columns = format!("-o=jsonpath={{.items[*].status.containerStatuses[0].{path}}}");
        kube.run(&["get", "pods", &columns]).await
    };
    kube.apply(&broker()).await;
    let missing = r#"secret "admin" not found"#;
    eventually_eq("the Pod's excuse", missing, async || pods("state.waiting.message").await).await;
    kube.apply(&[secret(TOKEN)]).await;
    kube.wait_for_pods("mq", 1).await;

    let publish = job(kube.namespace(), "publish", "Never", &["publish", "orders", "precious"]);
    kube.apply(&[publish]).await;
    kube.run(&["wait", "--for=condition=Complete", "--timeout=80s", "job/publish"]).await;
    kube.run(&["rollout", "restart", "deployment/mq"]).await;
    kube.wait_for_pods("mq", 1).await;

    // This fails, and is restarted, until the group exists.
    let consume = job(kube.namespace(), "stats", "OnFailure", &["get", "stats", "billing"]);
    kube.apply(&[consume]).await;
    eventually("the Job has failed", async || kube.pod_logs("stats").contains("error: ")).await;
    let http = Http::new(kube.service_url("mq").await).with_token(TOKEN);
    http.put("/v1/groups/billing", json!({"subscriptions": [{"topic": "orders"}]})).await.ok();
    kube.run(&["wait", "--for=condition=Complete", "--timeout=80s", "job/stats"]).await;
    let received = http.post("/v1/groups/billing/receive", json!({})).await.ok();
    assert_eq!(received["messages"][0]["body"], "precious");

    kube.delete("deployment/mq").await;
    let left = async || kube.run(&["get", "pods", "-l=app=mq", "-o=name"]).await;
    eventually_eq("the broker's Pods", "", left).await;
    assert!(!http.is_up("/healthz").await);
}
