//! Reading what the repository ships: the rendered chart, and files of YAML.

use std::{fs, process::Command};

use rowmq_tests::{output, temp_dir, tool, workspace_root};
use serde::Deserialize;
use serde_json::Value;

/// A file of the repository.
pub fn read(path: &str) -> String {
    let text = fs::read_to_string(workspace_root().join(path));
    text.unwrap_or_else(|error| panic!("{path}: {error}"))
}

pub fn documents(yaml: &str) -> Vec<Value> {
    let documents = serde_yaml::Deserializer::from_str(yaml);
    documents.map(|each| Value::deserialize(each).unwrap()).filter(Value::is_object).collect()
}

/// The one object of this kind whose name ends in `name`.
#[track_caller]
pub fn find<'a>(objects: &'a [Value], kind: &str, name: &str) -> &'a Value {
    let named = |object: &Value| text(&object["metadata"]["name"]).ends_with(name);
    let found: Vec<_> = objects.iter().filter(|o| o["kind"] == kind && named(o)).collect();
    assert_eq!(found.len(), 1, "the number of {kind}s called {name}");
    found[0]
}

#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

#[track_caller]
pub fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is not a list"))
}

/// What `helm template` makes of the chart, hooks included, or else its complaint.
pub async fn try_render(
    release: &str,
    namespace: &str,
    values: &Value,
) -> Result<Vec<Value>, String> {
    let home = temp_dir();
    let file = home.path().join("values.json");
    fs::write(&file, values.to_string()).unwrap();
    let mut helm = Command::new(tool("helm"));
    helm.env_clear().env("HOME", home.path()).current_dir(workspace_root());
    helm.args(["template", release, "charts/rowmq", "--namespace", namespace, "--values"]);
    helm.arg(file);
    let output = output(helm).await;
    if output.status.success() {
        Ok(documents(&String::from_utf8_lossy(&output.stdout)))
    } else {
        Err(String::from_utf8_lossy(&output.stderr).into_owned())
    }
}

/// Renders the release `rowmq` in the namespace `messaging`.
pub async fn render(values: Value) -> Vec<Value> {
    try_render("rowmq", "messaging", &values).await.unwrap_or_else(|error| panic!("{error}"))
}
