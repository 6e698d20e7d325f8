//! The builder with which a kind adds columns and rules to its CustomResourceDefinition.

use serde_json::{Value, json};

/// The parts of a CustomResourceDefinition that differ between kinds.
pub struct Definition {
    pub description: &'static str,
    /// The schema of the `spec`.
    pub spec: Value,
    pub columns: Vec<Value>,
    pub subresources: Value,
}

impl Definition {
    pub fn about(self, description: &'static str) -> Self {
        Self { description, ..self }
    }

    pub fn column(mut self, name: &str, kind: &str, path: &str) -> Self {
        self.columns.push(json!({"name": name, "type": kind, "jsonPath": path}));
        self
    }

    /// A column that only `kubectl get -o wide` shows.
    pub fn wide_column(mut self, name: &str, kind: &str, path: &str) -> Self {
        self.columns.push(json!({"name": name, "type": kind, "jsonPath": path, "priority": 1}));
        self
    }

    /// Serves `/scale` from `spec.replicas`, `status.replicas` and the string `status.selector`.
    pub fn scalable(mut self) -> Self {
        self.subresources["scale"] = json!({
            "specReplicasPath": ".spec.replicas",
            "statusReplicasPath": ".status.replicas",
            "labelSelectorPath": ".status.selector",
        });
        self
    }

    /// Adds a CEL rule to the object at `path` in the spec. A violation is reported for `field`.
    pub fn rule(mut self, path: &[&str], field: &str, rule: &str, message: &str) -> Self {
        let object = path.iter().fold(&mut self.spec, |at, name| &mut at["properties"][name]);
        let rule = json!({"rule": rule, "message": message, "fieldPath": format!(".{field}")});
        match &mut object["x-kubernetes-validations"] {
            Value::Array(rules) => rules.push(rule),
            none => *none = json!([rule]),
        }
        self
    }

    /// Forbids changes to `field`. The rule is on the parent object, because the API server skips a
    /// field's own rule when the field is added or removed.
    pub fn immutable(self, field: &str, remedy: &str) -> Self {
        let (new, old) = (format!("self.{field}"), format!("oldSelf.{field}"));
        let rule = format!("has({new}) ? has({old}) && {new} == {old} : !has({old})");
        self.rule(&[], field, &rule, &format!("is immutable; {remedy}"))
    }

    pub fn exclusive(self, field: &str, other: &str) -> Self {
        let rule = format!("!(has(self.{field}) && has(self.{other}))");
        self.rule(&[], field, &rule, &format!("comes with {other}; keep only one"))
    }

    /// Makes the list `field` refuse two entries with the same `key`.
    pub fn keyed_list(mut self, field: &str, key: &str) -> Self {
        let list = &mut self.spec["properties"][field];
        list["x-kubernetes-list-type"] = json!("map");
        list["x-kubernetes-list-map-keys"] = json!([key]);
        self
    }
}
