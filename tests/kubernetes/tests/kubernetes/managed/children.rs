//! What a cluster is made of, and how long each part lives.

use rowmq_kubernetes_tests::{ControlPlane, Kubectl, Namespace};
use rowmq_tests::{Process, eventually, eventually_eq};
use serde_json::{Value, json};

use super::*;
use crate::process::requests;

kubernetes_tests!(
    children_are_owned_restricted_and_free_of_the_parents_labels,
    the_sqlite_claim_outlives_the_cluster_with_its_messages,
    pod_settings_reach_the_pods_and_leave_again,
    a_cluster_is_not_healthy_before_its_brokers_are,
    an_edited_or_deleted_child_is_repaired_unless_paused,
    a_foreign_object_is_never_taken_over,
    a_settled_cluster_is_not_written_to,
);

const CHILDREN: &str = "deployments,services,poddisruptionbudgets,secrets,persistentvolumeclaims";

async fn children(kube: &Kubectl) -> Vec<Value> {
    let selector = "--selector=app.kubernetes.io/instance=rowmq";
    let list = kube.run(&["get", CHILDREN, selector, "-o=json"]).await;
    serde_json::from_value(serde_json::from_str::<Value>(&list).unwrap()["items"].take()).unwrap()
}

async fn kinds(kube: &Kubectl) -> Vec<Value> {
    children(kube).await.iter().map(|child| child["kind"].clone()).collect()
}

async fn enforce_restricted(kube: &Kubectl) {
    let label = "pod-security.kubernetes.io/enforce=restricted";
    kube.run(&["label", "namespace", kube.namespace(), label]).await;
}

/// Every one of them, in spellings that the API server changes or drops.
fn pod_settings() -> Value {
    let term = json!({"matchExpressions": [{"key": "pool", "operator": "DoesNotExist"}]});
    let preferred = json!([{"weight": 1, "preference": term}]);
    json!({
        "labels": {"team": "payments"},
        "annotations": {"note": "hello"},
        "resources": {"requests": {"cpu": "0.25", "memory": "1024Mi"}, "limits": {"cpu": 2}},
        "env": [{"name": "ROWMQ_LOG_FORMAT", "value": "text"}, {"name": "EMPTY", "value": ""}],
        "nodeSelector": {"kubernetes.io/os": "linux"},
        "tolerations": [{"key": "queue", "operator": "Exists"}],
        "affinity": {"nodeAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": preferred}},
        "imagePullSecrets": [{"name": "registry"}],
        "serviceAccountName": "default",
    })
}

async fn children_are_owned_restricted_and_free_of_the_parents_labels() {
    let kube = Namespace::new().await;
    enforce_restricted(&kube).await;
    let _database = new_database(&kube).await;
    let mut parent = shared_cluster(json!({}));
    parent["metadata"]["labels"] = json!({"app.kubernetes.io/instance": "argo-app", "team": "a"});
    parent["metadata"]["annotations"] = json!({"argocd.argoproj.io/tracking-id": "argo-app"});
    kube.apply(&[parent]).await;
    add_queue(&kube).await;

    let parent = kube.get(CLUSTER).await;
    assert_eq!(parent["status"]["url"], format!("http://rowmq.{}.svc:7450", kube.namespace()));
    assert_eq!(kinds(&kube).await, ["Deployment", "Service", "PodDisruptionBudget", "Secret"]);
    for child in children(&kube).await {
        let metadata = &child["metadata"];
        assert_eq!(metadata["ownerReferences"][0]["uid"], parent["metadata"]["uid"]);
        assert_eq!(metadata["labels"].as_object().unwrap().len(), 3);
        assert!(!child.to_string().contains("argo-app"), "{child}");
    }
    let client = client(&kube).await;
    client.publish("orders", "one").await.unwrap();
    assert!(client.publish("undeclared", "two").await.unwrap_err().is_not_found());
    let stranger = client_builder(&kube).await.token("another").build().unwrap();
    assert!(stranger.topics().await.is_err());

    kube.delete(CLUSTER).await;
    eventually("the children are collected", async || children(&kube).await.is_empty()).await;
}

async fn the_sqlite_claim_outlives_the_cluster_with_its_messages() {
    let kube = Namespace::new().await;
    enforce_restricted(&kube).await;
    apply_example(&kube, "sqlite.yaml").await;
    add_queue(&kube).await;
    assert_eq!(kinds(&kube).await, ["Deployment", "Service", "Secret", "PersistentVolumeClaim"]);
    client(&kube).await.publish("orders", "precious").await.unwrap();

    kube.delete(CLUSTER).await;
    eventually_eq("what is left", ["PersistentVolumeClaim"], async || kinds(&kube).await).await;
    eventually_eq("the pods", "", async || kube.run(&["get", "pods", "-o=name"]).await).await;
    kube.apply(&[cluster(json!({}))]).await;
    kube.wait_for(CLUSTER, CONNECTED).await;
    assert_eq!(client(&kube).await.stats("billing").await.unwrap().counts.backlog, 1);
    let claim = kube.get("pvc/rowmq-data").await;
    assert_eq!(claim["spec"]["resources"]["requests"]["storage"], "2Gi");
}

async fn pod_settings_reach_the_pods_and_leave_again() {
    let kube = Namespace::new().await;
    let settings = pod_settings();
    kube.apply(&[cluster(json!({"pod": settings, "image": "rowmq:mine"}))]).await;
    add_queue(&kube).await;
    let pod = kube.get("pods").await["items"][0].take();
    for field in ["nodeSelector", "affinity", "imagePullSecrets", "serviceAccountName"] {
        assert_eq!(pod["spec"][field], settings[field]);
    }
    assert_eq!(pod["spec"]["tolerations"][0], settings["tolerations"][0]);
    assert_eq!(pod["metadata"]["labels"]["team"], "payments");
    assert_eq!(pod["metadata"]["annotations"]["note"], "hello");
    let container = &pod["spec"]["containers"][0];
    assert_eq!(container["image"], "rowmq:mine");
    assert_eq!(container["resources"]["requests"], json!({"cpu": "250m", "memory": "1Gi"}));

    // On SQLite the broker is away for a moment, which is no news for its topics.
    let topic = version_of(&kube, "topic/orders").await;
    kube.edit(CLUSTER, json!({"pod": null, "image": null})).await;
    kube.wait_for(CLUSTER, CONNECTED).await;
    let template = template(&kube).await.to_string();
    for gone in ["payments", "hello", "EMPTY", "linux", "queue", "pool", "registry", "mine", "1Gi"]
    {
        assert!(!template.contains(gone), "{gone} is still in {template}");
    }
    assert_eq!(version_of(&kube, "topic/orders").await, topic);
}

async fn a_cluster_is_not_healthy_before_its_brokers_are() {
    let kube = Namespace::new().await;
    let created = apply_example(&kube, "postgres.yaml").await;
    assert_eq!(created["status"], json!({"observedGeneration": -1}));
    kube.wait_for(CLUSTER, "Reconciling/SecretNotFound").await;
    kube.apply(&[database_secret("sqlite://one-for-each.db")]).await;
    kube.wait_for(CLUSTER, "Stalled/SecretInvalid").await;
    assert!(kube.attempt(&["get", DEPLOYMENT]).await.is_err());

    let mut database = Database::private(Dialect::Postgres).await;
    database.stop();
    kube.apply(&[database_secret(database.url())]).await;
    let message = kube.wait_for(CLUSTER, "Reconciling/RollingOut").await;
    assert!(!message.contains(database.password()));
    database.restart().await;
    kube.wait_for(CLUSTER, CONNECTED).await;
    assert_eq!(kube.get(CLUSTER).await["status"]["readyReplicas"], 2);

    kube.edit(CLUSTER, json!({"pod": {"labels": {"not a key": "x"}}})).await;
    assert!(kube.wait_for(CLUSTER, "Stalled/KubernetesRefused").await.contains("not a key"));
    kube.edit(CLUSTER, json!({"pod": {"labels": null, "serviceAccountName": "missing"}})).await;
    assert!(kube.wait_for(CLUSTER, "Stalled/RolloutFailed").await.contains("missing"));
    // The former brokers serve on.
    kube.apply(&[topic("orders", json!({}))]).await;
    kube.wait_for("topic/orders", crate::site::APPLIED).await;
}

async fn an_edited_or_deleted_child_is_repaired_unless_paused() {
    let kube = Namespace::new().await;
    let _database = new_database(&kube).await;
    kube.apply(&[shared_cluster(json!({}))]).await;
    kube.wait_for(CLUSTER, CONNECTED).await;
    for (child, edit) in [
        (DEPLOYMENT, json!({"replicas": 2})),
        ("service/rowmq", json!({"selector": {"matches": "nothing"}})),
        ("pdb/rowmq", json!({"maxUnavailable": 0})),
    ] {
        let spec = async || kube.get(child).await["spec"].take();
        let wanted = spec().await;
        kube.edit(child, edit).await;
        eventually_eq(child, wanted, spec).await;
    }
    let former_token = admin_token(&kube).await;
    for child in [DEPLOYMENT, "service/rowmq", "pdb/rowmq", "secret/rowmq-admin"] {
        kube.run(&["delete", child, "--wait=false"]).await;
        eventually(child, async || kube.attempt(&["get", child]).await.is_ok()).await;
    }
    add_queue(&kube).await;
    assert_ne!(admin_token(&kube).await, former_token);
    let works = async || client(&kube).await.publish("orders", "again").await.is_ok();
    eventually("the new token works", works).await;

    kube.run(&["annotate", CLUSTER, "rowmq.io/paused=true"]).await;
    let is_paused = async || kube.get(CLUSTER).await["status"].to_string().contains("Paused");
    eventually("the pause is seen", is_paused).await;
    kube.edit(DEPLOYMENT, json!({"replicas": 2})).await;
    let ready = async || kube.get(CLUSTER).await["status"]["readyReplicas"].take();
    eventually_eq("the ready brokers", 2, ready).await;
    kube.run(&["annotate", CLUSTER, "rowmq.io/paused-"]).await;
    eventually_eq("the ready brokers", 1, ready).await;
}

async fn a_foreign_object_is_never_taken_over() {
    let kube = Namespace::new().await;
    kube.run(&["create", "service", "clusterip", "rowmq", "--tcp=8080"]).await;
    kube.apply(&[secret("rowmq-admin", json!({"token": "chosen-by-the-user"}))]).await;
    let service = version_of(&kube, "service/rowmq").await;
    kube.apply(&[cluster(json!({}))]).await;
    let message = kube.wait_for(CLUSTER, "Stalled/ForeignObject").await;
    assert!(message.starts_with("Secret rowmq-admin "), "{message}");

    kube.run(&["annotate", "secret/rowmq-admin", "rowmq.io/cluster=rowmq"]).await;
    eventually("the Service is blamed", async || {
        kube.wait_for(CLUSTER, "Stalled/ForeignObject").await.starts_with("Service rowmq ")
    })
    .await;
    assert_eq!(version_of(&kube, "service/rowmq").await, service);
    assert!(children(&kube).await.is_empty());

    kube.delete("service/rowmq").await;
    kube.wait_for(CLUSTER, CONNECTED).await;
    assert_eq!(admin_token(&kube).await, "chosen-by-the-user");
}

async fn a_settled_cluster_is_not_written_to() {
    let plane = ControlPlane::start_with_crds().await;
    let start = || Process::spawn("the operator", &mut plane.operator("200ms"));
    let (operator, kube) = (start(), plane.new_namespace().await);
    let _database = new_database(&kube).await;
    let scaled = json!({"pod": pod_settings(), "autoscaling": {"maxReplicas": 2, "targetCpu": 8}});
    kube.apply(&[shared_cluster(scaled), manifest("BrokerCluster", "small", json!({}))]).await;
    kube.wait_until_all_ready().await;

    // Each look at a cluster reads its Service. Sixty take longer than a broker's heartbeat.
    let let_time_pass = async || {
        let looks = async || requests(&kube, r#"resource="services""#, "GET").await;
        let before = looks().await;
        eventually("the operator has looked again", async || looks().await >= before + 60).await;
    };
    let applies = async || {
        let mut total = 0;
        for resource in CHILDREN.split(',').chain(["brokerclusters"]) {
            total += requests(&kube, &format!(r#"resource="{resource}""#), "APPLY").await;
        }
        total
    };
    let_time_pass().await;
    let settled = applies().await;
    assert!(settled >= 10, "the operator's writes are counted");
    drop(operator);
    let _operator = start();
    let_time_pass().await;
    assert_eq!(applies().await, settled);
}
