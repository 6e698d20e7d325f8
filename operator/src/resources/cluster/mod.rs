//! `BrokerCluster`.

#![allow(
    rustdoc::bare_urls,
    reason = "the doc comments are the plain-text descriptions of the CRD"
)]

mod managed;
pub mod quantity;
mod status;

pub use managed::{Autoscaling, SELECTOR_KEYS};
use managed::{Database, MAX_REPLICAS, PodSettings, one};
use rowmq_api::{AlertSettings, Compat, Invalid, Remote, Validate};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use status::{AppliedSecret, Bottleneck, BottleneckKind, ClusterFields, Limit};
use url::Url;

use crate::{
    kinds::{Definition, Kind, Object},
    status::NoFields,
};

const SECRET_NAME: &str = r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$";
/// An origin has no `,`, which separates the entries of the brokers' list, and no `$`, which the
/// kubelet would expand.
const ORIGIN: &str = r"^https?://([-._A-Za-z0-9]+|\[[:.0-9A-Fa-f]+\])(:[0-9]{1,5})?/?$";

/// Brokers that share one database.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ClusterSpec {
    /// How many brokers run, unless autoscaling chooses. At most 1 on SQLite.
    #[serde(default = "one")]
    #[schemars(range(max = MAX_REPLICAS))]
    pub replicas: u32,
    /// By default the one that the operator was installed with.
    #[schemars(length(min = 1, max = 1024))]
    pub image: Option<String>,
    /// As in a Pod.
    pub image_pull_policy: Option<PullPolicy>,
    /// Where the messages are kept. By default in SQLite, on a volume claim.
    pub database: Option<Database>,
    /// Lets the brokers' load choose their number.
    pub autoscaling: Option<Autoscaling>,
    /// A Secret with tls.crt, tls.key and perhaps ca.crt. The brokers then speak only HTTPS.
    #[schemars(length(max = 253), pattern(SECRET_NAME))]
    pub tls_secret_name: Option<String>,
    /// Other brokers' protocols to speak as well, on the same port.
    #[schemars(length(max = 8), extend("x-kubernetes-list-type" = "set"))]
    pub compat: Option<Vec<Compat>>,
    /// The origins of the web pages that may call, such as https://shop.example.com.
    #[schemars(length(max = 256), extend("x-kubernetes-list-type" = "set"))]
    #[schemars(inner(length(max = 300), pattern(ORIGIN)))]
    pub allow_origins: Option<Vec<String>>,
    /// Settings of the brokers' pods. Each means what it does in a Pod.
    pub pod: Option<PodSettings>,
    /// The channels and the mail server that alerts may use.
    pub alerts: Option<AlertSettings<FromSecret>>,
    /// The other clusters whose topics may be mirrored.
    #[schemars(length(max = 64))]
    pub remotes: Option<Vec<Remote<FromSecret>>>,
    /// Brokers that are run elsewhere, instead of by the operator.
    pub external: Option<External>,
    /// Other namespaces whose resources may use this cluster, or "*" for all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024), extend("x-kubernetes-list-type" = "set"))]
    #[schemars(inner(length(max = 63), pattern(r"^(\*|[a-z0-9]([-a-z0-9]*[a-z0-9])?)$")))]
    pub allowed_namespaces: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum PullPolicy {
    Always,
    IfNotPresent,
    Never,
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
    /// The certificates to trust instead of the system's, in PEM form, in a Secret of this namespace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ca_secret_ref: Option<SecretKeyRef>,
}

// Never add a namespace to this type. The author of the reference also chooses the URL that the
// token is sent to, and could then read any Secret in the Kubernetes cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct SecretKeyRef {
    /// The Secret's name.
    #[schemars(length(max = 253), pattern(SECRET_NAME))]
    pub name: String,
    /// The key of the value in the Secret.
    #[schemars(length(max = 253), pattern(r"^[-._A-Za-z0-9]+$"))]
    pub key: String,
}

/// A value that is kept out of manifests.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FromSecret {
    /// Where it is, in a Secret of this namespace.
    pub secret_key_ref: SecretKeyRef,
}

impl ClusterSpec {
    /// The Secret key that holds the database URL. `None` means SQLite.
    pub fn database_ref(&self) -> Option<&SecretKeyRef> {
        self.database.as_ref()?.url_secret_ref.as_ref()
    }

    pub fn database_ca_ref(&self) -> Option<&SecretKeyRef> {
        self.database.as_ref()?.ca_secret_ref.as_ref()
    }
}

impl Validate for ClusterSpec {
    fn validate(&self) -> Result<(), Invalid> {
        if let Some(autoscaling) = &self.autoscaling {
            autoscaling.validate().map_err(|fault| fault.within("autoscaling"))?;
        }
        if let Some(alerts) = &self.alerts {
            alerts.validate().map_err(|fault| fault.within("alerts"))?;
        }
        // The pattern allows some origins that a broker refuses at startup, such as one with port
        // 99999.
        for (index, origin) in self.allow_origins.iter().flatten().enumerate() {
            let field = format!("allowOrigins[{index}]");
            Url::parse(origin).map_err(|error| Invalid::new(field, error.to_string()))?;
        }
        self.remotes.as_deref().unwrap_or_default().validate()?;
        self.external.as_ref().map_or(Ok(()), External::validate)
    }
}

impl Validate for External {
    fn validate(&self) -> Result<(), Invalid> {
        let refuse = |reason: String| Invalid::new("external.url", reason);
        let url = Url::parse(&self.url).map_err(|error| refuse(error.to_string()))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(refuse("holds credentials; use tokenSecretRef".to_owned()));
        }
        Ok(())
    }
}

impl Kind for ClusterSpec {
    const KIND: &str = "BrokerCluster";
    const PLURAL: &str = "brokerclusters";
    /// The cluster's topics and groups need its connection even while the cluster is paused.
    const RUNS_WHILE_PAUSED: bool = true;

    type Fields = ClusterFields;
    type Stats = NoFields;

    fn define(definition: Definition) -> Definition {
        managed::define(definition)
            .rule(
                &["external"],
                "caSecretRef",
                "!has(self.caSecretRef) || self.url.startsWith('https://')",
                "needs an https:// URL",
            )
            .about("RowMQ brokers that share one database.")
            .scalable()
            .column("Desired", "integer", ".status.desiredReplicas")
            .column("Available", "integer", ".status.readyReplicas")
            .column("URL", "string", ".status.url")
    }
}

impl Object<ClusterSpec> {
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
