//! What the kinds that stand for something in a broker have in common.

use std::fmt::Debug;

use kube::runtime::reflector::ObjectRef;
use rowmq_api::{
    Name,
    resource::{Placement, PolicyRef},
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    cluster::ClusterSpec,
    crd::Definition,
    kinds::{Key, Kind, Object},
};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct PlacedFields {
    /// The name in the broker, once the resource has been applied there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub applied_name: Option<Name>,
}

/// A kind that stands for something in a broker: a topic or a consumer group.
pub trait Placed: Kind<Fields = PlacedFields> {
    /// The kind of policy that it may refer to.
    type Policy: Kind;
    /// Its configuration, as a broker stores it.
    type Stored: Debug + PartialEq + Send + Sync;

    fn placement(&self) -> &Placement;
    fn policy_ref(&self) -> Option<&PolicyRef>;
    fn to_stored(&self, policy: Option<Self::Policy>) -> Self::Stored;
}

/// The rules and columns that every [`Placed`] kind has.
pub fn define_placement(definition: Definition) -> Definition {
    definition
        .immutable("clusterRef", "create another resource for the other cluster")
        .immutable("name", "create another resource for the other name")
        .column("Cluster", "string", ".spec.clusterRef.name")
        .wide_column("Broker Name", "string", ".status.appliedName")
        .wide_column("Deletion", "string", ".spec.deletionPolicy")
}

impl<S: Placed> Object<S> {
    pub fn cluster_key(&self) -> Option<Key<ClusterSpec>> {
        let cluster = &self.spec.as_ref().ok()?.placement().cluster_ref;
        let namespace = cluster.namespace.as_deref().unwrap_or(self.own_namespace());
        Some(ObjectRef::new(&cluster.name).within(namespace))
    }

    pub fn policy_key(&self) -> Option<Key<S::Policy>> {
        let policy = self.spec.as_ref().ok()?.policy_ref()?;
        Some(ObjectRef::new(&policy.name).within(self.own_namespace()))
    }
}

#[cfg(test)]
mod tests {
    use rowmq_api::resource::TopicResource;
    use serde_json::json;

    use super::*;
    use crate::kinds::fixture;

    #[test]
    fn references_default_to_the_own_namespace() {
        let topic = fixture::<TopicResource>("t", json!({"archivePolicyRef": {"name": "p"}}));
        assert_eq!(topic.cluster_key(), Some(ObjectRef::new("rowmq").within("shop")));
        assert_eq!(topic.policy_key(), Some(ObjectRef::new("p").within("shop")));
        let topic = fixture::<TopicResource>("t", json!({"clusterRef": {"namespace": "infra"}}));
        assert_eq!(topic.cluster_key(), Some(ObjectRef::new("rowmq").within("infra")));
    }
}
