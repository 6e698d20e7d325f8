//! Compares a child with its manifest, so that a child which is up to date needs no write.

use serde_json::Value;

use crate::resources::cluster::quantity;

/// Whether `live` contains everything in `wanted`. The API server's defaults and other writers'
/// additions are ignored, because an apply would keep them.
pub fn covers(live: &Value, wanted: &Value) -> bool {
    match (live, wanted) {
        (Value::Object(live), Value::Object(wanted)) => wanted.iter().all(|(key, wanted)| {
            let live = live.get(key).unwrap_or(&Value::Null);
            match key.as_str() {
                // An apply replaces these fields as a whole, so an addition is a difference.
                "selector" | "nodeSelector" | "command" => {
                    covers(live, wanted) && covers(wanted, live)
                }
                "limits" | "requests" => same_amounts(live, wanted),
                _ => covers(live, wanted),
            }
        }),
        (Value::Array(live), Value::Array(wanted)) => {
            wanted.iter().all(|wanted| live.iter().any(|live| covers(live, wanted)))
        }
        (Value::Null, wanted) => is_empty(wanted),
        _ => live == wanted,
    }
}

/// Whether the API server would omit `value`.
fn is_empty(value: &Value) -> bool {
    match value {
        Value::Object(fields) => fields.values().all(is_empty),
        Value::Array(items) => items.is_empty(),
        other => other.is_null() || other == "",
    }
}

/// Compares quantities by value, because the API server rewrites `0.5` as `500m`.
fn same_amounts(live: &Value, wanted: &Value) -> bool {
    let amount = |value: &Value| quantity::millis(value.as_str()?);
    let mut wanted = wanted.as_object().into_iter().flatten();
    wanted.all(|(resource, wanted)| amount(&live[resource]) == amount(wanted))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn defaults_additions_and_respellings_are_no_difference() {
        let wanted = json!({
            "env": [{"name": "A", "value": ""}],
            "resources": {"limits": {"cpu": "0.5", "memory": "1024Mi"}},
            "tolerations": [],
        });
        let live = json!({
            "env": [{"name": "INJECTED", "value": "1"}, {"name": "A"}],
            "resources": {"limits": {"cpu": "500m", "memory": "1Gi"}},
            "dnsPolicy": "ClusterFirst",
        });
        assert!(covers(&live, &wanted));
    }

    #[test]
    fn a_changed_or_missing_value_is_a_difference() {
        for (live, wanted) in [
            (json!({"replicas": 2}), json!({"replicas": 1})),
            (json!({}), json!({"enableServiceLinks": false})),
            (json!({"env": [{"value": "1.0"}]}), json!({"env": [{"value": "1"}]})),
            (json!({"limits": {"cpu": "1"}}), json!({"limits": {"cpu": "2"}})),
            (json!({"selector": {"a": "1", "b": "2"}}), json!({"selector": {"a": "1"}})),
            (json!({"command": ["rowmq", "-h"]}), json!({"command": ["rowmq"]})),
        ] {
            assert!(!covers(&live, &wanted), "{live} {wanted}");
        }
    }
}
