//! Keeps the manual equal to the product. `ROWMQ_UPDATE_DOCS=1` rewrites the generated page.

use std::{fmt::Write, fs, path::Path};

use rowmq_tests::workspace_root;
use serde_json::Value;

use crate::{
    releases::interfaces::{commands, files, yaml},
    rig::*,
};

/// These have Kubernetes' own types, and its manual.
const FOREIGN: [&str; 8] = [
    "affinity",
    "env",
    "imagePullSecrets",
    "podSecurityContext",
    "resources",
    "securityContext",
    "tolerations",
    "topologySpreadConstraints",
];

fn read(file: impl AsRef<Path>) -> String {
    fs::read_to_string(workspace_root().join(file)).unwrap()
}

fn pages() -> Vec<String> {
    let entries = fs::read_dir(workspace_root().join("docs")).unwrap();
    let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    names.filter(|name| name.ends_with(".md")).map(|name| format!("docs/{name}")).collect()
}

fn anchor(heading: &str) -> String {
    let kept = heading.trim_start_matches(['#', ' ']).chars();
    kept.filter(|it| it.is_alphanumeric() || " -_".contains(*it))
        .collect::<String>()
        .replace(' ', "-")
        .to_lowercase()
}

#[test]
fn every_link_leads_somewhere_and_the_readme_to_every_page() {
    let others = ["README.md", "CONTRIBUTING.md", "examples/README.md"].map(String::from);
    for page in pages().into_iter().chain(others) {
        assert!(!page.starts_with("docs/") || read("README.md").contains(&page), "{page}");
        let text = read(&page);
        let links = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let own = workspace_root().join(&page);
            let target = if file.is_empty() { own } else { own.with_file_name(file) };
            let has_heading =
                || read(&target).lines().any(|it| it.starts_with('#') && anchor(it) == heading);
            assert!(target.exists() && (heading.is_empty() || has_heading()), "{page}: {link}");
        }
    }
}

#[tokio::test]
async fn every_setting_and_every_command_is_described() {
    let (commands, manual) = (commands().await, String::from_iter(pages().iter().map(read)));
    let settings = read("docs/configuration.md");
    for flag in commands["rowmq serve"].as_array().unwrap().iter().map(text) {
        let is_setting = flag.starts_with("--") && flag != "--help";
        assert!(!is_setting || settings.contains(&format!("`{flag}`")), "{flag}");
    }
    for command in commands.keys().filter(|name| name.matches(' ').count() == 1) {
        let (_, word) = command.split_once(' ').unwrap();
        assert!(manual.contains(command) || manual.contains(&format!("`{word}")), "{command}");
    }
}

#[test]
fn the_reference_of_the_crds_is_up_to_date() {
    let mut page = "# CRD reference\n\n\
        Generated from [the CRDs](../crds). [Kubernetes resources](kubernetes.md) and [BrokerCluster](broker-cluster.md) explain how\n\
        the fields work together, and their status. A field in bold is required wherever its parent is present.\n"
        .to_owned();
    for crd in files("crds", yaml).values() {
        let kind = text(&crd["spec"]["names"]["kind"]);
        write!(
            page,
            "\n## {kind}\n\n| Field of `spec` | Type | Default | Meaning |\n|---|---|---|---|\n"
        )
        .unwrap();
        let schema = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        describe(&mut page, "", &schema["properties"]["spec"]);
    }
    if std::env::var_os("ROWMQ_UPDATE_DOCS").is_some() {
        fs::write(workspace_root().join("docs/crds.md"), &page).unwrap();
    }
    assert!(read("docs/crds.md") == page, "run ROWMQ_UPDATE_DOCS=1 tests/run manual::");
}

fn describe(page: &mut String, parent: &str, schema: &Value) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let is_required =
            schema["required"].as_array().is_some_and(|all| all.iter().any(|it| it == name));
        let (bold, is_foreign) = (
            if is_required { "**" } else { "" },
            parent == "pod." && FOREIGN.contains(&name.as_str()),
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
        if !is_foreign {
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
