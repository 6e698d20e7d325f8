//! A group's figures, and its consumers following its backlog.

use nix::sys::signal::Signal;
use rowmq_kubernetes_tests::{ControlPlane, Kubectl};
use rowmq_tests::{eventually, eventually_eq};
use serde_json::{Value, json};

use crate::{
    operator::{Operator, events_of},
    site::{Site, group, topic},
};

kubernetes_tests!(
    consumers_follow_the_backlog,
    consumers_hold_still_while_paused_or_in_doubt,
    a_settled_system_writes_only_its_lease,
);

/// A group called `billing` on the topic `orders`, with an operator of its own.
struct Shop {
    site: Site,
    kube: Kubectl,
    operator: Operator,
    plane: ControlPlane,
}

const ELECTED: [&str; 1] = ["--leader-election-lease=rowmq-operator"];

fn scaled_group(name: &str, topic: &str, kind: &str) -> Value {
    let autoscaling = json!({"targetRef": {"kind": kind, "name": "worker"}, "minReplicas": 0,
        "maxReplicas": 4, "messagesPerReplica": 10, "cooldown": "1s"});
    group(
        name,
        json!({"subscriptions": [{"topic": topic}], "lease": "10m", "autoscaling": autoscaling}),
    )
}

fn worker(kind: &str) -> Value {
    let labels = json!({"app": "worker"});
    let container = json!({"name": "worker", "image": "worker", "command": ["sleep", "600"]});
    let template = json!({"metadata": {"labels": labels}, "spec": {"containers": [container]}});
    let spec = json!({"replicas": 0, "selector": {"matchLabels": labels}, "template": template});
    json!({"apiVersion": "apps/v1", "kind": kind, "metadata": {"name": "worker"}, "spec": spec})
}

impl Shop {
    async fn open(kind: &str, flags: &[&str]) -> Self {
        let plane = ControlPlane::start_with_crds().await;
        let (operator, kube) = (Operator::start(&plane, flags).await, plane.new_namespace().await);
        let site = Site::serving(&kube).await;
        kube.apply(&[topic("orders", json!({})), scaled_group("billing", "orders", kind)]).await;
        kube.wait_until_all_ready().await;
        Self { site, kube, operator, plane }
    }

    async fn publish(&self, topic: &str, count: usize) {
        let batch = json!({"messages": vec![json!({"body": "work"}); count]});
        self.site.broker.http().post(&format!("/v1/topics/{topic}/messages"), batch).await.ok();
    }

    /// Returns the receipts.
    async fn receive(&self, max: usize) -> Vec<Value> {
        let request = json!({"max": max, "consumer": "one"});
        let answer = self.site.broker.http().post("/v1/groups/billing/receive", request).await.ok();
        answer["messages"].as_array().unwrap().iter().map(|got| got["receipt"].clone()).collect()
    }

    async fn settle(&self, verb: &str, request: Value) {
        self.site.broker.http().post(&format!("/v1/groups/billing/{verb}"), request).await.ok();
    }

    async fn replicas(&self, kind: &str) -> Value {
        self.kube.get(&format!("{kind}/worker")).await["spec"]["replicas"].take()
    }

    async fn wait_for_replicas(&self, kind: &str, replicas: u32) {
        eventually_eq("the replicas", replicas, async || self.replicas(kind).await).await;
    }

    /// The consumers, the backlog, the dead letters and the state of autoscaling.
    async fn wait_for_figures(&self, figures: Value) {
        eventually_eq("the group's figures", figures, async || {
            let status = &self.kube.get("consumergroup/billing").await["status"];
            json!(
                ["consumers", "backlog", "deadLetters", "autoscaling"].map(|field| &status[field])
            )
        })
        .await;
    }

    /// Checks that the workload stays at a count which the backlog does not call for.
    async fn assert_held_at(&self, replicas: u32) {
        self.kube.run(&["scale", "statefulset/worker", &format!("--replicas={replicas}")]).await;
        let before = requests(&self.kube, &[r#"subresource="scale""#], &["GET"]).await;
        eventually("the operator has made 15 rounds", async || {
            requests(&self.kube, &[r#"subresource="scale""#], &["GET"]).await >= before + 15
        })
        .await;
        assert_eq!(self.replicas("statefulset").await, replicas);
    }
}

/// The API server's own count of requests with any of these labels, even writes that changed nothing.
async fn requests(kube: &Kubectl, labels: &[&str], verbs: &[&str]) -> u64 {
    let metrics = kube.run(&["get", "--raw", "/metrics"]).await;
    let lines = metrics.lines().filter(|line| {
        line.starts_with("apiserver_request_total{")
            && labels.iter().any(|label| line.contains(label))
            && verbs.iter().any(|verb| line.contains(&format!(r#"verb="{verb}""#)))
    });
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
}

async fn consumers_follow_the_backlog() {
    let shop = Shop::open("Deployment", &[]).await;
    shop.wait_for_figures(json!([0, 0, 0, "TargetNotFound"])).await;
    shop.kube.apply(&[worker("Deployment")]).await;
    shop.publish("orders", 25).await;
    shop.wait_for_replicas("deployment", 3).await;

    // Messages that consumers hold still count.
    let mut receipts = shop.receive(25).await;
    shop.publish("orders", 98).await;
    shop.wait_for_replicas("deployment", 4).await;
    shop.wait_for_figures(json!([1, 120, 0, "Active"])).await;
    receipts.extend(shop.receive(98).await);
    shop.settle("nack", json!({"receipts": receipts[..2], "dead": true})).await;
    shop.settle("ack", json!({"receipts": receipts[2..]})).await;
    shop.wait_for_replicas("deployment", 0).await;
    shop.wait_for_figures(json!([1, 0, 2, "Active"])).await;
    let table = shop.kube.run(&["get", "rowmq"]).await;
    let words = table.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(words.contains("CONSUMERS BACKLOG DEAD") && words.contains(" 1 0 2 "), "{table}");

    let events = events_of(&shop.kube, "billing").await;
    let count = |start| events.iter().filter(|event| event.starts_with(start)).count();
    assert_eq!(count("Warning/TargetNotFound: Deployment worker does not exist"), 1, "{events:?}");
    assert_eq!(count("Normal/ConsumersScaled: Scaled Deployment worker from 0 to 3"), 1);

    // An idle group does not take replicas from a busy one that shares its workload.
    shop.kube
        .apply(&[topic("refunds", json!({})), scaled_group("refunding", "refunds", "Deployment")])
        .await;
    shop.kube.wait_until_all_ready().await;
    shop.publish("refunds", 20).await;
    shop.wait_for_replicas("deployment", 2).await;
    let generation =
        async || shop.kube.get("deployment/worker").await["metadata"]["generation"].take();
    let before = generation().await;
    shop.operator.let_time_pass().await;
    assert_eq!(generation().await, before);
}

async fn consumers_hold_still_while_paused_or_in_doubt() {
    let mut shop = Shop::open("StatefulSet", &[]).await;
    shop.kube.apply(&[worker("StatefulSet")]).await;
    shop.publish("orders", 1).await;
    shop.wait_for_replicas("statefulset", 1).await;

    shop.kube.edit("consumergroup/billing", json!({"paused": true})).await;
    shop.wait_for_figures(json!([0, 1, 0, "Paused"])).await;
    shop.assert_held_at(0).await;
    shop.kube.run(&["annotate", "consumergroup/billing", "rowmq.io/paused=true"]).await;
    shop.kube.edit("consumergroup/billing", json!({"paused": false})).await;
    shop.assert_held_at(2).await;
    shop.kube.run(&["annotate", "consumergroup/billing", "rowmq.io/paused-"]).await;
    shop.wait_for_replicas("statefulset", 1).await;

    // A pause by hand outlasts a change that the operator applies.
    let http = shop.site.broker.http();
    http.post("/v1/groups/billing/pause", json!({})).await.ok();
    shop.kube.edit("consumergroup/billing", json!({"maxInFlight": 7})).await;
    let limit = async || http.get("/v1/groups/billing").await.ok()["maxInFlight"].take();
    eventually_eq("the applied limit", 7, limit).await;
    let shown = async || {
        let status = &shop.kube.get("consumergroup/billing").await["status"];
        json!([status["paused"], status["autoscaling"]])
    };
    eventually_eq("the pause in the status", json!([true, "Paused"]), shown).await;
    assert!(shop.receive(1).await.is_empty());
    http.post("/v1/groups/billing/resume", json!({})).await.ok();
    eventually_eq("the resume in the status", json!([false, "Active"]), shown).await;

    shop.kube.edit("consumergroup/billing", json!({"lease": "40000d"})).await;
    shop.kube.wait_for("consumergroup/billing", "Stalled/InvalidSpec").await;
    shop.kube.run(&["scale", "statefulset/worker", "--replicas=2"]).await;
    shop.operator.let_time_pass().await;
    assert_eq!(shop.replicas("statefulset").await, 2);
    shop.kube.edit("consumergroup/billing", json!({"lease": "10m"})).await;
    shop.wait_for_replicas("statefulset", 1).await;

    shop.site.broker.kill();
    shop.wait_for_figures(json!([null, null, null, "BacklogUnknown"])).await;
    shop.assert_held_at(3).await;
    shop.site.broker.restart().await;
    shop.wait_for_replicas("statefulset", 1).await;
}

async fn a_settled_system_writes_only_its_lease() {
    let mut shop = Shop::open("Deployment", &ELECTED).await;
    let mut paused = topic("paused", json!({}));
    paused["metadata"]["annotations"] = json!({"rowmq.io/paused": "true"});
    let waiting = topic("waiting", json!({"archivePolicyRef": {"name": "missing"}}));
    shop.kube.apply(&[worker("Deployment"), paused, waiting]).await;
    shop.publish("orders", 1000).await;
    shop.wait_for_figures(json!([0, 1000, 0, "Active"])).await;
    shop.operator.let_time_pass().await;

    let verbs = ["APPLY", "PATCH", "POST", "PUT", "DELETE"];
    let targets = [
        r#"group="rowmq.io""#,
        r#"group="events.k8s.io""#,
        r#"subresource="scale""#,
        r#"resource="secrets""#,
    ];
    let settled = requests(&shop.kube, &targets, &verbs).await;
    assert!(settled > 0, "the operator's writes are counted");
    let lease =
        async || shop.plane.kubectl("default").get("lease/rowmq-operator").await["spec"].take();
    let first = lease().await;
    // Neither time, nor a backlog that moves a little, nor a restart is worth a write.
    shop.publish("orders", 50).await;
    shop.operator.let_time_pass().await;
    eventually("the Lease is renewed", async || lease().await != first).await;
    shop.operator.process.signal(Signal::SIGTERM);
    assert!(shop.operator.process.wait().await.success());
    Operator::start(&shop.plane, &ELECTED).await.let_time_pass().await;
    assert_eq!(requests(&shop.kube, &targets, &verbs).await, settled);
}
