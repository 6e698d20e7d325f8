//! What an operator may do that a test starts itself: what the chart grants, and no more.

use serde::Deserialize;
use serde_json::{Value, json};

use super::Kubectl;

/// Gives `user` the rules of all the chart's roles for the operator, in every namespace.
pub(super) async fn grant(kubectl: &Kubectl, user: &str) {
    let only = "--show-only=templates/operator-rbac.yaml";
    let rendered = kubectl.helm(&["template", "rowmq", "charts/rowmq", only]).await;
    let rules: Vec<Value> = serde_yaml::Deserializer::from_str(&rendered)
        .map(|document| Value::deserialize(document).expect("helm's YAML"))
        .flat_map(|object| object["rules"].as_array().cloned().unwrap_or_default())
        .collect();
    let (version, metadata) = ("rbac.authorization.k8s.io/v1", json!({"name": user}));
    let role =
        json!({"apiVersion": version, "kind": "ClusterRole", "metadata": metadata, "rules": rules});
    let binding = json!({
        "apiVersion": version,
        "kind": "ClusterRoleBinding",
        "metadata": metadata,
        "roleRef": {"kind": "ClusterRole", "name": user},
        "subjects": [{"kind": "User", "name": user}],
    });
    kubectl.apply(&[role, binding]).await;
}
