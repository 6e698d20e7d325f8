//! `BrokerCluster`.

use rowmq_api::{Invalid, Validate};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::{
    crd::Definition,
    kinds::{Kind, Object},
    status::NoFields,
};

/// Brokers that share one database.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ClusterSpec {
    /// Brokers that are run elsewhere.
    pub external: External,
    /// Other namespaces whose resources may use this cluster, or "*" for all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024), extend("x-kubernetes-list-type" = "set"))]
    #[schemars(inner(length(max = 63), pattern(r"^(\*|[a-z0-9]([-a-z0-9]*[a-z0-9])?)$")))]
    pub allowed_namespaces: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct External {
    /// Where the operator reaches a broker, such as https://rowmq.example.com.
    #[schemars(length(max = 2048), pattern(r"^https?://[^/@?#\s]+(/[^?#\s]*)?$"))]
    pub url: String,
    /// The admin token, in a Secret of this namespace. Leave it out for an open broker.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token_secret_ref: Option<SecretKeyRef>,
}

// Whoever writes this also chooses the URL that the token goes to, so it must never gain a
// namespace: that would hand out any Secret in the cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct SecretKeyRef {
    /// The Secret's name.
    #[schemars(length(max = 253), pattern(r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub name: String,
    /// The key of the value in the Secret.
    #[schemars(length(max = 253), pattern(r"^[-._A-Za-z0-9]+$"))]
    pub key: String,
}

impl Validate for ClusterSpec {
    fn validate(&self) -> Result<(), Invalid> {
        let refuse = |reason: String| Invalid::new("external.url", reason);
        let url = Url::parse(&self.external.url).map_err(|error| refuse(error.to_string()))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(refuse("holds credentials; use tokenSecretRef".to_owned()));
        }
        Ok(())
    }
}

impl Kind for ClusterSpec {
    const KIND: &str = "BrokerCluster";
    const PLURAL: &str = "brokerclusters";
    /// Its topics and groups need its connection, paused or not.
    const RUNS_WHILE_PAUSED: bool = true;

    type Fields = NoFields;
    type Figures = NoFields;

    fn define(definition: Definition) -> Definition {
        definition.about("RowMQ brokers that share one database.").column(
            "URL",
            "string",
            ".spec.external.url",
        )
    }
}

impl Object<ClusterSpec> {
    /// The Secret, in the cluster's own namespace, that holds its token.
    pub fn token_ref(&self) -> Option<&SecretKeyRef> {
        self.spec.as_ref().ok()?.external.token_secret_ref.as_ref()
    }

    /// Whether resources of `namespace` may use the cluster.
    pub fn admits(&self, namespace: &str) -> bool {
        let mut allowed = self.spec.iter().flat_map(|spec| &spec.allowed_namespaces);
        namespace == self.own_namespace() || allowed.any(|entry| entry == "*" || entry == namespace)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::kinds::fixture;

    #[test]
    fn other_namespaces_need_an_entry() {
        let allowing = |allowed: &[&str]| {
            let spec = json!({"external": {"url": "http://mq"}, "allowedNamespaces": allowed});
            let cluster = fixture::<ClusterSpec>("rowmq", spec);
            ["shop", "bank", "ban"].map(|namespace| cluster.admits(namespace))
        };
        assert_eq!(allowing(&[]), [true, false, false]);
        assert_eq!(allowing(&["bank"]), [true, true, false]);
        assert_eq!(allowing(&["*"]), [true, true, true]);
    }

    #[test]
    fn a_bad_url_is_named_without_its_password() {
        for url in ["http://mq:99999", "http://admin:hunter2@mq"] {
            let cluster = fixture::<ClusterSpec>("rowmq", json!({"external": {"url": url}}));
            let message = cluster.valid_spec().unwrap_err().message;
            assert!(message.starts_with("spec.external.url: ") && !message.contains("hunter2"));
        }
    }
}
