//! What `Topic` and `ConsumerGroup` share: they hold messages, and may refer to a policy.

use kube::runtime::reflector::ObjectRef;
use rowmq_api::{
    Subscription,
    resource::{Placement, PolicyRef},
};

use super::broker_resource::{BrokerResource, define_broker_resource};
use crate::kinds::{Definition, Key, Kind, Object};

/// A topic or a consumer group.
pub trait TopicOrGroup: BrokerResource {
    /// The kind of policy that the resource may refer to.
    type Policy: Kind;

    fn placement(&self) -> &Placement;
    fn policy_ref(&self) -> Option<&PolicyRef>;
    fn to_stored(&self, policy: Option<Self::Policy>) -> Self::Stored;

    /// The subscriptions for which the resource needs the permission to consume.
    fn subscriptions(_: &Self::Stored) -> &[Subscription] {
        &[]
    }
}

/// Adds the rules and columns that every [`TopicOrGroup`] kind has.
pub fn define_topic_or_group(definition: Definition) -> Definition {
    define_broker_resource(definition).wide_column("Deletion", "string", ".spec.deletionPolicy")
}

impl<S: TopicOrGroup> Object<S> {
    pub fn policy_key(&self) -> Option<Key<S::Policy>> {
        let policy = self.spec.as_ref().ok()?.policy_ref()?;
        Some(ObjectRef::new(&policy.name).within(self.own_namespace()))
    }
}
