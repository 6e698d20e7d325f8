//! The `spec` of each manifest that configures a broker, for the operator and the command line. A
//! `RetryPolicy`'s spec is a [`Retry`], and an `ArchivePolicy`'s spec is an [`Archive`].
//!
//! These types ignore unknown fields, because an operator must accept them while its CRDs are
//! upgraded. Code that reads a manifest file checks for unknown fields itself, as the API server
//! does.

mod access;
mod autoscaling;
mod token;

pub use access::Access;
pub use autoscaling::{Autoscaling, TargetKind, TargetRef};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use token::TokenResource;

use crate::{Archive, GroupSpec, Invalid, Name, Retry, TopicSpec, Validate};

/// The `apiVersion` of every RowMQ manifest.
pub const API_VERSION: &str = "rowmq.io/v1alpha1";

/// The pattern of a Kubernetes object's name.
const OBJECT_NAME: &str = r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$";

/// Whether Kubernetes accepts `text` as the name of an object.
pub fn is_object_name(text: &str) -> bool {
    let is_label = |label: &str| {
        label.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
            && !(label.is_empty() || label.starts_with('-') || label.ends_with('-'))
    };
    text.len() <= 253 && text.split('.').all(is_label)
}

fn check_object_name(field: &str, name: &str) -> Result<(), Invalid> {
    let reason = "is not a Kubernetes name; use lower-case letters, digits, '-' and '.'";
    if is_object_name(name) { Ok(()) } else { Err(Invalid::new(field, reason)) }
}

/// A topic in a broker.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct TopicResource {
    #[serde(flatten)]
    pub placement: Placement,
    #[serde(flatten)]
    pub topic: TopicSpec,
    /// An ArchivePolicy in this namespace, as an alternative to `archive`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub archive_policy_ref: Option<PolicyRef>,
    /// What other namespaces may do with the topic. By default nothing.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = access::MAX_GRANTS))]
    #[schemars(extend("x-kubernetes-list-type" = "map"))]
    #[schemars(extend("x-kubernetes-list-map-keys" = ["namespace"]))]
    pub access: Vec<Access>,
}

impl TopicResource {
    /// The spec for the broker. `policy` is the spec of the referenced `ArchivePolicy`, if any.
    pub fn resolve(&self, policy: Option<Archive>) -> TopicSpec {
        TopicSpec { archive: policy.or(self.topic.archive), ..self.topic.clone() }.stored()
    }
}

impl Validate for TopicResource {
    fn validate(&self) -> Result<(), Invalid> {
        if self.archive_policy_ref.is_some() && self.topic.archive.is_some() {
            return Err(Invalid::new("archivePolicyRef", "comes with archive; keep only one"));
        }
        access::check_access(&self.access)?;
        self.topic.validate()
    }
}

/// A consumer group in a broker.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct GroupResource {
    #[serde(flatten)]
    pub placement: Placement,
    #[serde(flatten)]
    pub group: GroupSpec,
    /// A RetryPolicy in this namespace, as an alternative to `retry`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry_policy_ref: Option<PolicyRef>,
    /// Scales the workload that runs the consumers by the group's backlog.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub autoscaling: Option<Autoscaling>,
}

impl GroupResource {
    /// The spec for the broker. `policy` is the spec of the referenced `RetryPolicy`, if any.
    pub fn resolve(&self, policy: Option<Retry>) -> GroupSpec {
        let retry = policy.or_else(|| self.group.retry.clone());
        GroupSpec { retry, ..self.group.clone() }.stored()
    }
}

impl Validate for GroupResource {
    fn validate(&self) -> Result<(), Invalid> {
        if self.retry_policy_ref.is_some() && self.group.retry.is_some() {
            return Err(Invalid::new("retryPolicyRef", "comes with retry; keep only one"));
        }
        if let Some(autoscaling) = &self.autoscaling {
            autoscaling.validate().map_err(|fault| fault.within("autoscaling"))?;
        }
        self.group.validate()
    }
}

/// Where a resource lives in the broker, and whether it outlives its manifest.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Placement {
    /// The BrokerCluster to use. Immutable.
    pub cluster_ref: ClusterRef,
    /// The name in the broker, by default the resource's own. Immutable.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<Name>,
    /// What deleting this resource does in the broker.
    pub deletion_policy: DeletionPolicy,
}

impl Placement {
    /// The name in the broker of the resource called `own_name`.
    pub fn broker_name(&self, own_name: &str) -> Result<Name, Invalid> {
        match &self.name {
            Some(name) => Ok(name.clone()),
            None => own_name.parse().map_err(|fault: Invalid| fault.within("metadata.name")),
        }
    }
}

/// Names a BrokerCluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct ClusterRef {
    /// The BrokerCluster's name.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
    /// Its namespace, by default that of the resource that refers to it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63))]
    pub namespace: Option<String>,
}

impl Default for ClusterRef {
    fn default() -> Self {
        Self { name: "rowmq".to_owned(), namespace: None }
    }
}

/// Names a policy in the same namespace.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct PolicyRef {
    /// The policy's name.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
}

/// `Retain` leaves the configuration and the messages in the broker. `Delete` removes them,
/// consumed or not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum DeletionPolicy {
    #[default]
    Retain,
    Delete,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Retention, Span};

    #[test]
    fn a_policy_is_resolved_into_its_user() {
        let json = r#"{"partitions": 4, "name": "Orders", "archivePolicyRef": {"name": "short"}}"#;
        let resource: TopicResource = serde_json::from_str(json).unwrap();
        let spec = resource.resolve(Some(Archive::new(Retention::For(Span::ZERO))));
        assert_eq!((spec.partitions, spec.retention()), (4, Retention::For(Span::ZERO)));
        assert_eq!(resource.placement.broker_name("orders").unwrap().as_str(), "Orders");
        assert_eq!(resource.placement.cluster_ref.name, "rowmq");
    }

    #[test]
    fn a_policy_and_a_reference_exclude_each_other() {
        let json =
            r#"{"subscriptions": [{"topic": "a"}], "retry": {}, "retryPolicyRef": {"name": "p"}}"#;
        let resource: GroupResource = serde_json::from_str(json).unwrap();
        assert_eq!(resource.validate().unwrap_err().field, "retryPolicyRef");
    }
}
