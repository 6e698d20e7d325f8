//! The autoscaling of a group's consumers by its backlog.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Invalid, Span, Validate, invalid::check_range};

const MAX_REPLICAS: u32 = 10_000;
const MAX_COOLDOWN: Span = Span::from_secs(86_400);

/// Scales the workload that runs a group's consumers by the group's backlog.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Autoscaling {
    /// The workload, in this namespace.
    pub target_ref: TargetRef,
    /// The fewest replicas. With 0, none runs while there is nothing to do.
    #[serde(default = "default_min_replicas")]
    #[schemars(range(min = 0, max = MAX_REPLICAS))]
    pub min_replicas: u32,
    /// The most replicas.
    #[schemars(range(min = 1, max = MAX_REPLICAS))]
    pub max_replicas: u32,
    /// The ready and in-flight messages that call for one replica.
    #[serde(default = "default_messages_per_replica")]
    #[schemars(range(min = 1, max = u32::MAX))]
    pub messages_per_replica: u32,
    /// How long fewer replicas must have been enough before any is removed. At most 1d.
    #[serde(default = "default_cooldown")]
    pub cooldown: Span,
}

fn default_min_replicas() -> u32 {
    1
}

fn default_messages_per_replica() -> u32 {
    100
}

fn default_cooldown() -> Span {
    Span::from_secs(300)
}

impl Validate for Autoscaling {
    fn validate(&self) -> Result<(), Invalid> {
        super::check_object_name("targetRef.name", &self.target_ref.name)?;
        check_range("maxReplicas", self.max_replicas, 1..=MAX_REPLICAS)?;
        check_range("minReplicas", self.min_replicas, 0..=self.max_replicas)?;
        check_range("messagesPerReplica", self.messages_per_replica, 1..=u32::MAX)?;
        check_range("cooldown", self.cooldown, Span::ZERO..=MAX_COOLDOWN)
    }
}

/// Names a workload in the same namespace.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct TargetRef {
    /// The workload's kind.
    #[serde(default)]
    pub kind: TargetKind,
    /// The workload's name.
    #[schemars(length(max = 253), pattern(super::OBJECT_NAME))]
    pub name: String,
}

/// The kinds of workload that can be scaled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum TargetKind {
    #[default]
    Deployment,
    StatefulSet,
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn with(field: &str, value: Value) -> Autoscaling {
        let mut json = json!({"targetRef": {"name": "worker"}, "maxReplicas": 5});
        json[field] = value;
        serde_json::from_value(json).unwrap()
    }

    #[test]
    fn only_the_target_and_the_maximum_are_needed() {
        let scaling = with("maxReplicas", json!(1));
        assert_eq!(scaling.validate(), Ok(()));
        assert_eq!((scaling.target_ref.kind, scaling.min_replicas), (TargetKind::Deployment, 1));
        assert_eq!(with("minReplicas", json!(0)).validate(), Ok(()));
    }

    #[test]
    fn a_value_out_of_range_is_named() {
        for (field, value) in [
            ("minReplicas", json!(6)),
            ("maxReplicas", json!(0)),
            ("messagesPerReplica", json!(0)),
            ("cooldown", json!("2d")),
            ("targetRef", json!({"name": "../secrets"})),
        ] {
            assert!(with(field, value).validate().unwrap_err().field.starts_with(field));
        }
    }
}
