//! The fields of a `BrokerCluster`'s status, besides its conditions.

use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ClusterFields {
    /// Where clients reach the brokers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    /// The id of the database that the brokers last answered from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub database_id: Option<String>,
    /// The brokers that should run: spec.replicas, or the choice of autoscaling.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub desired_replicas: Option<u32>,
    /// The brokers' pods that exist.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replicas: Option<u32>,
    /// The brokers that take requests.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ready_replicas: Option<u32>,
    /// Why autoscaling runs fewer brokers than their load asks for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limited_by: Option<Limit>,
    /// What limits an autoscaled cluster, if more brokers would not lift that limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bottleneck: Option<Bottleneck>,
    /// The label selector of the brokers' pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<String>,
    /// The versions of the Secrets that were in force when the cluster was last ready.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub secrets: Vec<AppliedSecret>,
}

/// Why there are fewer brokers than their load asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Limit {
    MaxReplicas,
    DatabaseConnections,
    DatabaseBound,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Bottleneck {
    pub kind: BottleneckKind,
    /// The topic, unless the limit is the database.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub topic: Option<String>,
}

/// A slow database, the one partition of a busy topic, or the one broker that commits a topic's
/// small requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum BottleneckKind {
    Database,
    SinglePartition,
    SingleTopic,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AppliedSecret {
    pub name: String,
    pub resource_version: String,
}

impl AppliedSecret {
    /// Lists the versions of `secrets`. A Secret that serves several purposes is listed once.
    pub fn list<'a>(secrets: impl IntoIterator<Item = &'a Secret>) -> Vec<Self> {
        let mut applied = Vec::<Self>::new();
        for secret in secrets {
            let (name, version) = (secret.name_any(), secret.resource_version());
            if applied.iter().all(|listed| listed.name != name) {
                applied.push(Self { name, resource_version: version.unwrap_or_default() });
            }
        }
        applied
    }
}
