//! `kubectl`, as a user runs it.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::{Value, json};

use rowmq_tests::{eventually_eq, eventually_some, output, temp_dir, tool};

/// Runs `kubectl` in one namespace of one control plane. An `object` reads `topic/orders`.
#[derive(Clone, Debug)]
pub struct Kubectl {
    kubeconfig: PathBuf,
    namespace: String,
}

impl Kubectl {
    pub(super) fn new(kubeconfig: PathBuf, namespace: &str) -> Self {
        Self { kubeconfig, namespace: namespace.to_owned() }
    }

    pub fn kubeconfig(&self) -> &Path {
        &self.kubeconfig
    }

    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    /// Its output if it succeeds, and else its complaint.
    pub async fn attempt(&self, args: &[&str]) -> Result<String, String> {
        self.attempt_with(Command::new(tool("kubectl")), args).await
    }

    pub(super) async fn attempt_with(
        &self,
        mut command: Command,
        args: &[&str],
    ) -> Result<String, String> {
        command.env_clear().env("KUBECONFIG", &self.kubeconfig);
        command.env("HOME", self.kubeconfig.with_file_name("home"));
        command.args(["--namespace", &self.namespace]).args(args);
        let output = output(command).await;
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }

    pub async fn run(&self, args: &[&str]) -> String {
        self.attempt(args).await.unwrap_or_else(|error| panic!("kubectl {args:?}: {error}"))
    }

    pub async fn try_apply(&self, manifests: &[Value]) -> Result<String, String> {
        let folder = temp_dir();
        let file = folder.path().join("manifests.json");
        let documents: Vec<_> = manifests.iter().map(Value::to_string).collect();
        fs::write(&file, documents.join("\n")).expect("writing manifests");
        self.attempt(&["apply", "-f", file.to_str().expect("a path in UTF-8")]).await
    }

    pub async fn apply(&self, manifests: &[Value]) {
        self.try_apply(manifests).await.unwrap_or_else(|error| panic!("kubectl apply: {error}"));
    }

    /// Merges `spec` into the object's. A null removes a field.
    pub async fn try_edit(&self, object: &str, spec: Value) -> Result<String, String> {
        let patch = json!({"spec": spec}).to_string();
        self.attempt(&["patch", object, "--type=merge", "--patch", &patch]).await
    }

    pub async fn edit(&self, object: &str, spec: Value) {
        self.try_edit(object, spec).await.unwrap_or_else(|error| panic!("{object}: {error}"));
    }

    pub async fn get(&self, object: &str) -> Value {
        serde_json::from_str(&self.run(&["get", object, "-o=json"]).await).expect("kubectl's JSON")
    }

    /// Waits until the object is gone, finalizers and all.
    pub async fn delete(&self, object: &str) {
        self.run(&["delete", object]).await;
    }

    /// `http://CLUSTER-IP:PORT` for the first port of a Service, once that exists.
    pub async fn service_url(&self, name: &str) -> String {
        let url = "-o=jsonpath=http://{.spec.clusterIP}:{.spec.ports[0].port}";
        let what = format!("Service {name} exists");
        eventually_some(&what, async || self.attempt(&["get", "service", name, url]).await.ok())
            .await
    }

    /// Waits until a Deployment has `replicas` Pods, all current and ready, and none that is ending.
    pub async fn wait_for_pods(&self, deployment: &str, replicas: u64) {
        let what = format!("the all, current, ready and ending Pods of {deployment}");
        eventually_eq(&what, Some([replicas, replicas, replicas, 0]), async || {
            let seen = self.attempt(&["get", "deployment", deployment, "-o=json"]).await.ok()?;
            let seen: Value = serde_json::from_str(&seen).expect("kubectl's JSON");
            let status = &seen["status"];
            let [all, updated, ready] = ["replicas", "updatedReplicas", "readyReplicas"]
                .map(|count| status[count].as_u64().unwrap_or_default());
            // Before Kubernetes 1.35, the status does not count the Pods that are ending.
            let selector = seen["spec"]["selector"]["matchLabels"].as_object()?;
            let pods = self.get("pods").await;
            let ending =
                pods["items"].as_array()?.iter().map(|pod| &pod["metadata"]).filter(|pod| {
                    pod["deletionTimestamp"].is_string()
                        && selector.iter().all(|(label, value)| pod["labels"][label] == *value)
                });
            let current = status["observedGeneration"] == seen["metadata"]["generation"];
            current.then(|| [all, updated, ready, ending.count() as u64])
        })
        .await;
    }

    /// Waits until every RowMQ resource of the namespace is ready.
    pub async fn wait_until_all_ready(&self) {
        self.run(&["wait", "--for=condition=Ready", "--timeout=80s", "rowmq", "--all"]).await;
    }

    /// Waits until the current generation has just one true condition, with the given type and
    /// reason, such as `Stalled/InvalidSpec`. Returns its message.
    pub async fn wait_for(&self, object: &str, state: &str) -> String {
        let mut message = String::new();
        eventually_eq(object, vec![state], async || {
            let seen = self.get(object).await;
            let status = &seen["status"];
            let current = status["observedGeneration"] == seen["metadata"]["generation"];
            let text = |field: &Value| field.as_str().unwrap_or_default().to_owned();
            let mut states = Vec::new();
            for condition in status["conditions"].as_array().into_iter().flatten() {
                if current && condition["status"] == "True" {
                    states.push(text(&condition["type"]) + "/" + &text(&condition["reason"]));
                    message = text(&condition["message"]);
                }
            }
            states
        })
        .await;
        message
    }
}
