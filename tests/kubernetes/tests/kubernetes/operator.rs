//! An operator that a test starts and observes itself.

use std::process::Command;

use rowmq_kubernetes_tests::{ControlPlane, Kubectl};
use rowmq_tests::{Http, Port, Process, binary, eventually};
use serde_json::Value;

/// Both of its timers are quick.
pub struct Operator {
    pub process: Process,
    pub http: Http,
    _port: Port,
}

impl Operator {
    /// Starts one with further `flags`, and waits until it is ready.
    pub async fn start(plane: &ControlPlane, flags: &[&str]) -> Self {
        let (mut command, port) = (plane.operator("200ms"), Port::reserve());
        command.args(["--group-interval", "200ms", "--listen", &port.to_string()]).args(flags);
        let mut process = Process::spawn("the operator", &mut command);
        let http = Http::new(format!("http://{port}"));
        eventually("the operator is ready", async || {
            process.assert_running();
            http.is_up("/readyz").await
        })
        .await;
        Self { process, http, _port: port }
    }

    /// The value of a series, named without the prefix that all have.
    pub async fn metric(&self, series: &str) -> Option<u64> {
        let (page, prefix) =
            (self.http.get("/metrics").await.text, format!("rowmq_operator_{series} "));
        page.lines().find_map(|line| line.strip_prefix(&prefix)?.parse().ok())
    }

    /// Waits for 15 looks for drift. That is three seconds, and as many rounds over the groups.
    pub async fn let_time_pass(&self) {
        let series = r#"reconcile_seconds_count{kind="BrokerCluster"}"#;
        let looks = async || self.metric(series).await.unwrap_or_default();
        let before = looks().await;
        eventually("the operator has looked for drift", async || looks().await >= before + 15)
            .await;
    }
}

/// `rowmq-operator` as the administrator runs it.
pub fn as_admin(kube: &Kubectl, args: &[&str]) -> Command {
    let mut command = Command::new(binary("rowmq-operator"));
    command.env_clear().env("KUBECONFIG", kube.kubeconfig()).args(args);
    command
}

/// The Events about the resources called `name`, oldest first, as `Type/Reason: note`.
pub async fn events_of(kube: &Kubectl, name: &str) -> Vec<String> {
    let mut events = kube.get("events.events.k8s.io").await["items"].as_array().unwrap().clone();
    events.retain(|event| {
        event["regarding"]["name"] == name && event["reportingController"] == "rowmq-operator"
    });
    let text = |event: &Value, field| event[field].as_str().unwrap().to_owned();
    events.sort_by_key(|event| text(event, "eventTime"));
    let line = |event| {
        format!("{}/{}: {}", text(event, "type"), text(event, "reason"), text(event, "note"))
    };
    events.iter().map(line).collect()
}

/// Takes away the operator's rights to a kind of resource.
pub async fn withdraw(kube: &Kubectl, resource: &str) {
    let mut role = kube.get("clusterrole/rowmq-operator").await;
    let rules = role["rules"].as_array_mut().unwrap();
    let count = rules.len();
    rules.retain(|rule| !rule["resources"].as_array().unwrap().contains(&resource.into()));
    assert!(rules.len() < count, "the operator has no right to {resource}");
    kube.apply(&[role]).await;
}
