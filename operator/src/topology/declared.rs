//! What `Topic`, `ConsumerGroup` and `AccessToken` share: each stands for a name in a broker.

use std::fmt::Debug;

use kube::{ResourceExt, runtime::reflector::ObjectRef};
use rowmq_api::{Invalid, Name, resource::ClusterRef};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    cluster::ClusterSpec,
    crd::Definition,
    kinds::{Key, Kind, Object},
    status::{Fault, Reason},
};

/// With the value `true`, lets a resource take data that it did not create.
pub const ADOPT: &str = "rowmq.io/adopt";
/// Names the namespace that may adopt a resource's data.
pub const HAND_OVER: &str = "rowmq.io/hand-over-to";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct DeclaredFields {
    /// The name in the broker, from when the resource is applied there until another takes it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub applied_name: Option<Name>,
}

/// A kind that stands for something in a broker.
pub trait Declared: Kind<Fields = DeclaredFields> {
    /// What the broker calls it.
    const STORED_AS: rowmq_api::Kind;
    /// Its configuration, as a broker stores it.
    type Stored: Clone + Debug + PartialEq + Send + Sync;

    fn cluster_ref(&self) -> &ClusterRef;
    fn name_in_broker(&self, namespace: &str, own_name: &str) -> Result<Name, Invalid>;
}

/// The rules and columns that every [`Declared`] kind has.
pub(super) fn define_declared(definition: Definition) -> Definition {
    definition
        .immutable("clusterRef", "create another resource for the other cluster")
        .immutable("name", "create another resource for the other name")
        .column("Cluster", "string", ".spec.clusterRef.name")
        .wide_column("Broker Name", "string", ".status.appliedName")
}

impl<S: Declared> Object<S> {
    pub fn cluster_key(&self) -> Option<Key<ClusterSpec>> {
        let cluster = self.spec.as_ref().ok()?.cluster_ref();
        let namespace = cluster.namespace.as_deref().unwrap_or(self.own_namespace());
        Some(ObjectRef::new(&cluster.name).within(namespace))
    }

    pub fn uses(&self, cluster: &Object<ClusterSpec>) -> bool {
        self.cluster_key() == Some(cluster.key())
    }

    pub fn broker_name(&self) -> Result<Name, Fault> {
        let spec = self.spec.as_ref().map_err(|fault| fault.clone().within("spec"));
        spec.and_then(|spec| spec.name_in_broker(self.own_namespace(), &self.name_any()))
            .map_err(|fault| Fault::new(Reason::INVALID_SPEC, fault.to_string()))
    }

    /// What the broker stores as the manager of what this resource applies.
    pub fn manager(&self) -> String {
        format!("{}/{}/{}", S::KIND, self.own_namespace(), self.name_any())
    }

    pub fn has_applied(&self, name: &Name) -> bool {
        self.status.fields.applied_name.as_ref() == Some(name)
    }

    pub fn adopts(&self) -> bool {
        self.annotations().get(ADOPT).is_some_and(|value| value == "true")
    }

    /// The namespace that may take its data.
    pub fn heir(&self) -> Option<&str> {
        self.annotations().get(HAND_OVER).map(String::as_str)
    }
}

/// The namespace and name of the resource that [`Object::manager`] gave this text for.
pub fn resource_of<S: Declared>(manager: &str) -> Option<(&str, &str)> {
    let place = manager.strip_prefix(S::KIND)?.strip_prefix('/')?.split_once('/')?;
    // Any holder of the admin token can choose the text, and its parts go into a URL.
    let is_name = |part: &str| part.parse::<Name>().is_ok();
    (is_name(place.0) && is_name(place.1)).then_some(place)
}

#[cfg(test)]
mod tests {
    use rowmq_api::resource::TopicResource;
    use serde_json::json;

    use super::*;
    use crate::kinds::fixture;

    #[test]
    fn only_the_managers_that_the_operator_writes_name_a_resource() {
        let manager = fixture::<TopicResource>("orders", json!({})).manager();
        assert_eq!(resource_of::<TopicResource>(&manager), Some(("shop", "orders")));
        for other in ["terraform", "ConsumerGroup/shop/a", "Topic/shop", "Topic/shop/../a"] {
            assert_eq!(resource_of::<TopicResource>(other), None);
        }
    }
}
