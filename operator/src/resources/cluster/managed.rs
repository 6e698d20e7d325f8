//! The parts of a `BrokerCluster`'s spec that describe the brokers which the operator runs.

use std::collections::BTreeMap;

use k8s_openapi::{
    api::core::v1::{
        Affinity, EnvVar, LocalObjectReference, PodSecurityContext, ResourceRequirements,
        Toleration, TopologySpreadConstraint,
    },
    apimachinery::pkg::api::resource::Quantity,
};
use rowmq_api::{Invalid, Span, Validate};
use schemars::{JsonSchema, Schema, transform::transform_subschemas};
use serde::{Deserialize, Serialize};

use super::{SecretKeyRef, quantity};
use crate::kinds::Definition;

pub const MAX_REPLICAS: u32 = 256;
/// The labels that select a cluster's pods. `pod.labels` cannot set them.
pub const SELECTOR_KEYS: [&str; 3] =
    ["app.kubernetes.io/name", "app.kubernetes.io/component", "app.kubernetes.io/instance"];
const SIZE: &str = r"^[0-9]+(\.[0-9]+)?([MGT]i?)$";
/// From 1m to under 1,000 cores.
const CPU: &str = r"^([1-9][0-9]{0,5}m|[1-9][0-9]{0,2}(\.[0-9]+)?|0\.0{0,2}[1-9][0-9]*)$";

/// The variables that `pod.env` cannot set. The Service, the probes and the operator rely on them,
/// and another `ROWMQ_DATABASE` would abandon the backlog.
const FIXED_VARIABLES: [&str; 5] =
    ["ROWMQ_DATABASE", "ROWMQ_ADMIN_TOKEN", "ROWMQ_LISTEN", "ROWMQ_TLS_CERT", "ROWMQ_TLS_KEY"];

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Database {
    /// A postgres:// or mysql:// URL, in a Secret of this namespace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub url_secret_ref: Option<SecretKeyRef>,
    /// The authority of the database's certificate in PEM form, in a Secret of this namespace.
    /// TLS is then required and verified.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ca_secret_ref: Option<SecretKeyRef>,
    /// The volume claim for SQLite, which outlives this resource.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub storage: Option<Storage>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Storage {
    /// By default 8Gi. A claim grows if its class allows that, and never shrinks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32), pattern(SIZE))]
    pub size: Option<String>,
    /// By default the Kubernetes cluster's default class.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub storage_class_name: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Autoscaling {
    /// The fewest brokers.
    #[serde(default = "one")]
    #[schemars(range(min = 1, max = MAX_REPLICAS))]
    pub min_replicas: u32,
    /// The most brokers.
    #[schemars(range(min = 1, max = MAX_REPLICAS))]
    pub max_replicas: u32,
    /// The CPU that each broker should use, such as 500m.
    #[serde(default = "half_a_core")]
    #[schemars(extend("pattern" = CPU, "minimum" = 1, "maximum" = 999))]
    pub target_cpu: Quantity,
    /// The most connections that all brokers together may open to the database. By default four
    /// fifths of the server's limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1_000_000))]
    pub max_database_connections: Option<u32>,
    /// How long the load must stay low before brokers are removed.
    #[serde(default = "five_minutes")]
    pub scale_down_delay: Span,
}

pub fn one() -> u32 {
    1
}

fn half_a_core() -> Quantity {
    Quantity("500m".to_owned())
}

fn five_minutes() -> Span {
    Span::from_secs(300)
}

impl Autoscaling {
    pub fn target_millis(&self) -> Option<u32> {
        quantity::millis(&self.target_cpu.0)?.try_into().ok().filter(|millis| *millis > 0)
    }

    pub fn clamp(&self, replicas: u32) -> u32 {
        replicas.min(self.max_replicas).max(self.min_replicas)
    }
}

impl Validate for Autoscaling {
    fn validate(&self) -> Result<(), Invalid> {
        let refusal = || Invalid::new("targetCpu", "must be at least 1m; write 500m or 2");
        self.target_millis().map(drop).ok_or_else(refusal)
    }
}

/// Each field means what it does in a Pod.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(transform = remove_descriptions)]
pub struct PodSettings {
    pub labels: Option<BTreeMap<String, String>>,
    pub annotations: Option<BTreeMap<String, String>>,
    pub resources: Option<ResourceRequirements>,
    #[schemars(length(max = 128))]
    pub env: Option<Vec<EnvVar>>,
    pub node_selector: Option<BTreeMap<String, String>>,
    pub tolerations: Option<Vec<Toleration>>,
    pub affinity: Option<Affinity>,
    pub topology_spread_constraints: Option<Vec<TopologySpreadConstraint>>,
    pub image_pull_secrets: Option<Vec<LocalObjectReference>>,
    pub service_account_name: Option<String>,
    pub priority_class_name: Option<String>,
    pub security_context: Option<PodSecurityContext>,
}

/// Drops the descriptions of Kubernetes' own types, which would be most of the CRD.
fn remove_descriptions(schema: &mut Schema) {
    schema.remove("description");
    transform_subschemas(&mut remove_descriptions, schema);
}

/// Adds the rules that compare the fields of a managed cluster, or its old and new version.
pub fn define(definition: Definition) -> Definition {
    let shared = |of: &str| format!("(has({of}.database) && has({of}.database.urlSecretRef))");
    let (is_shared, was_shared) = (shared("self"), shared("oldSelf"));
    let abandon = "which would abandon the backlog; create another BrokerCluster";
    let fixed = FIXED_VARIABLES.map(|name| format!("'{name}'")).join(", ");
    let selecting = SELECTOR_KEYS.map(|key| format!("'{key}' in self.labels")).join(" || ");
    [
        "image",
        "imagePullPolicy",
        "database",
        "autoscaling",
        "tlsSecretName",
        "compat",
        "allowOrigins",
        "pod",
        "alerts",
        "remotes",
    ]
    .into_iter()
    .fold(definition, |definition, field| definition.exclusive(field, "external"))
    .keyed_list("remotes", "name")
    .rule(
        &[],
        "external",
        "has(self.external) == has(oldSelf.external)",
        &format!("cannot be added or removed, {abandon}"),
    )
    .rule(
        &[],
        "database",
        &format!("{is_shared} == {was_shared}"),
        &format!("cannot switch between SQLite and a Secret, {abandon}"),
    )
    .rule(
        &[],
        "replicas",
        "!has(self.external) || self.replicas == 1",
        "cannot be set for external brokers",
    )
    .rule(
        &[],
        "replicas",
        &format!("has(self.external) || {is_shared} || self.replicas <= 1"),
        "is at most 1 on SQLite; several brokers need database.urlSecretRef",
    )
    .rule(
        &[],
        "replicas",
        "!has(self.autoscaling) || !has(oldSelf.autoscaling) \
             || self.replicas in [oldSelf.replicas, 1]",
        "is chosen by autoscaling; change its bounds, or remove it",
    )
    .rule(
        &[],
        "autoscaling",
        &format!("!has(self.autoscaling) || {is_shared}"),
        "needs database.urlSecretRef, as SQLite has one broker",
    )
    .rule(
        &["autoscaling"],
        "maxReplicas",
        "self.maxReplicas >= self.minReplicas",
        "must be at least minReplicas",
    )
    .rule(
        &["database"],
        "storage",
        "!(has(self.storage) && has(self.urlSecretRef))",
        "comes with urlSecretRef; keep only one",
    )
    .rule(
        &["database"],
        "caSecretRef",
        "!has(self.caSecretRef) || has(self.urlSecretRef)",
        "needs urlSecretRef, as SQLite has no TLS",
    )
    .rule(
        &["pod"],
        "env",
        &format!("!has(self.env) || !self.env.exists(it, it.name in [{fixed}])"),
        &format!("cannot set {}", FIXED_VARIABLES.join(", ")),
    )
    .rule(
        &["pod"],
        "labels",
        &format!("!has(self.labels) || !({selecting})"),
        &format!("cannot set {}", SELECTOR_KEYS.join(", ")),
    )
}
