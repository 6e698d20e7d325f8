//! Writes an object as a manifest that both kubectl and `rowmq apply` accept.

use rowmq_api::resource::{API_VERSION, is_object_name};
use serde::Serialize;
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

/// Returns the manifest. If Kubernetes would refuse `name`, it goes into `spec.name`, and
/// `metadata.name` gets a valid name that is derived from it.
pub fn export(kind: &str, name: &str, spec: &impl Serialize) -> Value {
    let mut object =
        json!({"apiVersion": API_VERSION, "kind": kind, "metadata": {"name": name}, "spec": spec});
    if !is_object_name(name) {
        let plain: String = name
            .chars()
            .take(200)
            .map(|it| if it.is_ascii_alphanumeric() { it } else { '-' })
            .collect();
        let suffix = xxh3_64(name.as_bytes()) as u32;
        object["metadata"]["name"] = format!("{}-{suffix:08x}", plain.to_lowercase()).into();
        object["spec"]["name"] = name.into();
    }
    object
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_comes_back_from_its_manifest() {
        for name in ["orders", "Order_Events.", "a..b"] {
            let object = export("Topic", name, &json!({}));
            assert!(is_object_name(object["metadata"]["name"].as_str().unwrap()), "{object}");
            assert_eq!(object["spec"].get("name").unwrap_or(&object["metadata"]["name"]), name);
        }
    }
}
