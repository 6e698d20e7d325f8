//! The configuration that was read from a broker.

use std::collections::HashMap;

use rowmq_api::{GroupSpec, Name, Named, TopicSpec};

use crate::{kinds::Object, resources::BrokerResource};

/// Objects of one kind in a broker. The map may be partial, but has every existing object that a
/// decision needs.
pub type Entries<Spec> = HashMap<Name, Named<Spec>>;

/// Topics and groups in a broker.
pub struct Inventory {
    pub topics: Entries<TopicSpec>,
    pub groups: Entries<GroupSpec>,
}

/// The manager of `entry`, unless it has none or is orphaned.
pub fn live_manager<Spec>(entry: &Named<Spec>) -> Option<&str> {
    entry.manager.as_ref().filter(|manager| !manager.orphaned).map(|manager| &*manager.name)
}

/// Whether the broker stores exactly `spec`, with `object` as its manager.
pub fn is_applied<S: BrokerResource>(
    object: &Object<S>,
    entry: Option<&Named<S::Stored>>,
    spec: &S::Stored,
) -> bool {
    entry.is_some_and(|entry| entry.spec == *spec && live_manager(entry) == Some(&object.manager()))
}
