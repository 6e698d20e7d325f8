//! The CRD reference is generated from `crds/`. `ROWMQ_UPDATE_DOCS=1` rewrites the page.

use std::{fmt::Write, fs};

use rowmq_tests::{
    manual::{files_under, read},
    workspace_root,
};
use serde_json::Value;

const PAGE: &str = "docs/reference/crds.md";

/// The fields of `pod` that have Kubernetes' own types. Kubernetes' manual describes their parts.
const KUBERNETES_FIELDS: [&str; 8] = [
    "affinity",
    "env",
    "imagePullSecrets",
    "podSecurityContext",
    "resources",
    "securityContext",
    "tolerations",
    "topologySpreadConstraints",
];

#[test]
fn the_reference_of_the_crds_is_up_to_date() {
    let mut page = "# CRD reference\n\n\
        Generated from [the CRDs](../../crds). [Kubernetes resources](kubernetes.md) and [BrokerCluster](broker-cluster.md) explain how\n\
        the fields work together, and their status. A field in bold is required wherever its parent is present.\n"
        .to_owned();
    for file in files_under("crds", "yaml") {
        let crd: Value = serde_yaml::from_str(&read(file)).unwrap();
        let kind = crd["spec"]["names"]["kind"].as_str().unwrap();
        write!(
            page,
            "\n## {kind}\n\n| Field of `spec` | Type | Default | Meaning |\n|---|---|---|---|\n"
        )
        .unwrap();
        let schema = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        describe(&mut page, "", &schema["properties"]["spec"]);
    }
    if std::env::var_os("ROWMQ_UPDATE_DOCS").is_some() {
        fs::write(workspace_root().join(PAGE), &page).unwrap();
    }
    assert!(
        read(PAGE) == page,
        "run ROWMQ_UPDATE_DOCS=1 cargo test --workspace --test manual crds"
    );
}

fn describe(page: &mut String, parent: &str, schema: &Value) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let is_required =
            schema["required"].as_array().is_some_and(|all| all.iter().any(|it| it == name));
        let (bold, is_kubernetes_field) = (
            if is_required { "**" } else { "" },
            parent == "pod." && KUBERNETES_FIELDS.contains(&name.as_str()),
        );
        let (inner, list) = field.get("items").map_or((field, ""), |items| (items, "[]"));
        let default = field.get("default").map(|it| format!("`{it}`")).unwrap_or_default();
        let meaning =
            field["description"].as_str().unwrap_or_default().split("\n\n").next().unwrap();
        let meaning = meaning.replace('\n', " ").replace('|', "\\|");
        let meaning = if parent == "pod." { "As in a Pod." } else { &meaning };
        let kind = kind_of(inner);
        writeln!(page, "| {bold}`{parent}{name}{list}`{bold} | {kind} | {default} | {meaning} |")
            .unwrap();
        if !is_kubernetes_field {
            describe(page, &format!("{parent}{name}{list}."), inner);
        }
    }
}

fn kind_of(schema: &Value) -> String {
    if let Some(choices) = schema["enum"].as_array() {
        let choices = choices.iter().filter_map(Value::as_str).map(|it| format!("`{it}`"));
        return Vec::from_iter(choices).join(", ");
    }
    match (schema["minimum"].as_f64(), schema["maximum"].as_f64()) {
        (Some(least), Some(most)) if most < 1e9 && schema["type"] == "integer" => {
            format!("{least} to {most}")
        }
        _ if schema["pattern"].as_str().is_some_and(|it| it.contains("ms|s|m|h|d")) => {
            "duration".into()
        }
        _ => schema["type"].as_str().unwrap_or("quantity").into(),
    }
}
