//! Passes a cluster's alert channels and remotes to its brokers. Secret values are passed only by
//! reference.

use serde_json::{Value, json};

use crate::resources::cluster::{ClusterSpec, SecretKeyRef};

/// The brokers' settings for the services that they call.
#[derive(Default)]
pub struct Outbound {
    /// Environment variables, each with its JSON value.
    pub settings: Vec<(&'static str, String)>,
    /// The environment variables that the JSON refers to, each with the Secret key that fills it.
    pub secrets: Vec<(String, SecretKeyRef)>,
}

impl Outbound {
    pub fn of(spec: &ClusterSpec) -> Self {
        let mut outbound = Self::default();
        let alerts = spec.alerts.as_ref().map(|alerts| ("ROWMQ_ALERTS", json!(alerts)));
        let remotes = spec.remotes.as_ref().map(|remotes| ("ROWMQ_REMOTES", json!(remotes)));
        for (variable, mut value) in alerts.into_iter().chain(remotes) {
            outbound.refer_to_variables(&mut value);
            // Escape `$`, or the kubelet would replace `$(ROWMQ_ADMIN_TOKEN)` with the admin token.
            outbound.settings.push((variable, value.to_string().replace('$', r"\u0024")));
        }
        outbound
    }

    fn refer_to_variables(&mut self, value: &mut Value) {
        let reference =
            value.get("secretKeyRef").and_then(|it| serde_json::from_value(it.clone()).ok());
        match (reference, value) {
            (Some(reference), value) => {
                let variable = format!("ROWMQ_SECRET_{}", self.secrets.len());
                *value = json!({"env": variable});
                self.secrets.push((variable, reference));
            }
            (None, Value::Array(items)) => {
                items.iter_mut().for_each(|it| self.refer_to_variables(it))
            }
            (None, Value::Object(fields)) => {
                fields.values_mut().for_each(|it| self.refer_to_variables(it));
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_become_variables_and_text_stays_text() {
        let from = |key| json!({"secretKeyRef": {"name": "outbound", "key": key}});
        let url = "https://eu.example/$(ROWMQ_ADMIN_TOKEN)";
        let spec = json!({
            "alerts": {"channels": [{"name": "ops", "type": "Slack", "url": from("slack")}]},
            "remotes": [{"name": "eu", "url": url, "token": from("eu"), "groupPrefix": "us", "topics": ["*"]}],
        });
        let Outbound { settings, secrets } = Outbound::of(&serde_json::from_value(spec).unwrap());
        let keys: Vec<_> = secrets.iter().map(|(name, from)| (&**name, &*from.key)).collect();
        assert_eq!(keys, [("ROWMQ_SECRET_0", "slack"), ("ROWMQ_SECRET_1", "eu")]);
        assert!(!settings[1].1.contains('$'));
        let remotes: Value = serde_json::from_str(&settings[1].1).unwrap();
        assert_eq!(remotes[0]["url"], url);
        assert_eq!(remotes[0]["token"], json!({"env": "ROWMQ_SECRET_1"}));
    }
}
