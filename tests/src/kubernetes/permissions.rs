//! What the tests' operator may do.

use serde_json::{Value, json};

pub(super) fn of_operator(user: &str) -> [Value; 2] {
    let kinds = [
        "brokerclusters",
        "topics",
        "consumergroups",
        "retrypolicies",
        "archivepolicies",
        "accesstokens",
    ];
    let under = |part| kinds.map(|kind| format!("{kind}/{part}"));
    let all = ["get", "list", "watch", "create", "update", "patch", "delete"];
    let (version, metadata) = ("rbac.authorization.k8s.io/v1", json!({"name": user}));
    let scales = ["deployments/scale", "statefulsets/scale"];
    let role = json!({"apiVersion": version, "kind": "ClusterRole", "metadata": metadata, "rules": [
        {"apiGroups": ["rowmq.io"], "resources": kinds, "verbs": ["get", "list", "watch", "patch"]},
        {"apiGroups": ["rowmq.io"], "resources": under("status"), "verbs": ["patch"]},
        {"apiGroups": ["rowmq.io"], "resources": under("finalizers"), "verbs": ["update"]},
        {"apiGroups": [""], "resources": ["secrets"], "verbs": all},
        {"apiGroups": [""], "resources": ["services", "persistentvolumeclaims"], "verbs": all},
        {"apiGroups": [""], "resources": ["namespaces"], "verbs": ["get", "list", "watch"]},
        {"apiGroups": ["rowmq.io"], "resources": ["brokerclusters/scale"], "verbs": ["patch"]},
        {"apiGroups": ["apps"], "resources": ["deployments"], "verbs": all},
        {"apiGroups": ["apps"], "resources": scales, "verbs": ["get", "update", "patch"]},
        {"apiGroups": ["policy"], "resources": ["poddisruptionbudgets"], "verbs": all},
        {"apiGroups": ["", "events.k8s.io"], "resources": ["events"], "verbs": ["create", "patch"]},
        {"apiGroups": ["coordination.k8s.io"], "resources": ["leases"], "verbs": all},
    ]});
    let binding = json!({
        "apiVersion": version,
        "kind": "ClusterRoleBinding",
        "metadata": metadata,
        "roleRef": {"kind": "ClusterRole", "name": user},
        "subjects": [{"kind": "User", "name": user}],
    });
    [role, binding]
}
