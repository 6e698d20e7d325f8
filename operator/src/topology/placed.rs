//! What `Topic` and `ConsumerGroup` share: they hold messages, and may refer to a policy.

use kube::runtime::reflector::ObjectRef;
use rowmq_api::{
    Subscription,
    resource::{Placement, PolicyRef},
};

use super::declared::{Declared, define_declared};
use crate::{
    crd::Definition,
    kinds::{Key, Kind, Object},
};

/// A topic or a consumer group.
pub trait Placed: Declared {
    /// The kind of policy that it may refer to.
    type Policy: Kind;

    fn placement(&self) -> &Placement;
    fn policy_ref(&self) -> Option<&PolicyRef>;
    fn to_stored(&self, policy: Option<Self::Policy>) -> Self::Stored;

    /// The topics that it needs the right to consume.
    fn subscriptions(_: &Self::Stored) -> &[Subscription] {
        &[]
    }
}

/// The rules and columns that every [`Placed`] kind has.
pub fn define_placement(definition: Definition) -> Definition {
    define_declared(definition).wide_column("Deletion", "string", ".spec.deletionPolicy")
}

impl<S: Placed> Object<S> {
    pub fn policy_key(&self) -> Option<Key<S::Policy>> {
        let policy = self.spec.as_ref().ok()?.policy_ref()?;
        Some(ObjectRef::new(&policy.name).within(self.own_namespace()))
    }
}
