//! What `Topic`, `ConsumerGroup` and `AccessToken` share: each manages one named object in a
//! broker.

use std::fmt::Debug;

use kube::{ResourceExt, runtime::reflector::ObjectRef};
use rowmq_api::{Invalid, Name, resource::ClusterRef};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::cluster::ClusterSpec;
use crate::{
    kinds::{Definition, Key, Kind, Object},
    status::{Fault, Reason},
};

/// With the value `true`, this annotation lets a resource take over data that it did not create.
pub const ADOPT: &str = "rowmq.io/adopt";
/// This annotation names the namespace that may adopt a resource's data.
pub const HAND_OVER: &str = "rowmq.io/hand-over-to";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct BrokerResourceFields {
    /// The name in the broker, from when the resource is applied there until another takes it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub applied_name: Option<Name>,
}

/// A kind whose resources each manage one object in a broker.
pub trait BrokerResource: Kind<Fields = BrokerResourceFields> {
    /// The kind of that object in the broker's API.
    const STORED_AS: rowmq_api::Kind;
    /// The object's configuration, as the broker stores it.
    type Stored: Clone + Debug + PartialEq + Send + Sync;

    fn cluster_ref(&self) -> &ClusterRef;
    fn name_in_broker(&self, namespace: &str, own_name: &str) -> Result<Name, Invalid>;
}

/// Adds the rules and columns that every [`BrokerResource`] kind has.
pub(super) fn define_broker_resource(definition: Definition) -> Definition {
    definition
        .immutable("clusterRef", "create another resource for the other cluster")
        .immutable("name", "create another resource for the other name")
        .column("Cluster", "string", ".spec.clusterRef.name")
        .wide_column("Broker Name", "string", ".status.appliedName")
}

impl<S: BrokerResource> Object<S> {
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

    /// The name that the broker stores as the manager of this resource's object.
    pub fn manager(&self) -> String {
        format!("{}/{}/{}", S::KIND, self.own_namespace(), self.name_any())
    }

    pub fn has_applied(&self, name: &Name) -> bool {
        self.status.fields.applied_name.as_ref() == Some(name)
    }

    pub fn adopts(&self) -> bool {
        self.annotations().get(ADOPT).is_some_and(|value| value == "true")
    }

    /// The namespace that may adopt this resource's data.
    pub fn hand_over_to(&self) -> Option<&str> {
        self.annotations().get(HAND_OVER).map(String::as_str)
    }
}

/// The namespace and name of a resource, borrowed from the name of a manager.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResourceName<'a> {
    pub namespace: &'a str,
    pub name: &'a str,
}

/// The reverse of [`Object::manager`]. Returns `None` if `manager` names no resource of kind `S`.
pub fn resource_of<S: BrokerResource>(manager: &str) -> Option<ResourceName<'_>> {
    let (namespace, name) = manager.strip_prefix(S::KIND)?.strip_prefix('/')?.split_once('/')?;
    // Validate the parts: any holder of the admin token can choose the text, and the parts go into
    // a URL.
    let is_name = |part: &str| part.parse::<Name>().is_ok();
    (is_name(namespace) && is_name(name)).then_some(ResourceName { namespace, name })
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
        assert_eq!(
            resource_of::<TopicResource>(&manager),
            Some(ResourceName { namespace: "shop", name: "orders" })
        );
        for other in ["terraform", "ConsumerGroup/shop/a", "Topic/shop", "Topic/shop/../a"] {
            assert_eq!(resource_of::<TopicResource>(other), None);
        }
    }
}
