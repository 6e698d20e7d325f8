//! The two sides that a decision compares: what a broker holds, and the resources that exist.

use std::{collections::HashMap, sync::Arc};

use rowmq_api::{GroupSpec, Name, Named, TopicSpec};

use super::declared::{Declared, resource_of};
use crate::{cluster::ClusterSpec, kinds::Object, runtime::Tracker};

/// Objects of one kind in a broker. It has at least those that the decision is about.
pub type Entries<Spec> = HashMap<Name, Named<Spec>>;

/// Topics and groups in a broker.
pub struct Inventory {
    pub topics: Entries<TopicSpec>,
    pub groups: Entries<GroupSpec>,
}

/// The known resources of one kind, as seen from one cluster.
pub struct Peers<'a, S: Declared> {
    pub cluster: &'a Object<ClusterSpec>,
    pub all: Vec<Arc<Object<S>>>,
}

impl<'a, S: Declared> Peers<'a, S> {
    pub fn of(tracker: &Tracker<S>, cluster: &'a Object<ClusterSpec>) -> Self {
        Self { cluster, all: tracker.store.state() }
    }

    /// The resource that `manager` names, if it exists and still asks for `name`.
    pub fn behind(&self, manager: &str, name: &Name) -> Option<&Object<S>> {
        let (namespace, own_name) = resource_of::<S>(manager)?;
        let peer = self.all.iter().find(|peer| {
            peer.metadata.name.as_deref() == Some(own_name) && peer.own_namespace() == namespace
        })?;
        (peer.broker_name().as_ref() == Ok(name)).then_some(peer)
    }

    /// The resource that had `name` before the broker's database lost its record of that.
    pub fn incumbent(&self, name: &Name) -> Option<&Object<S>> {
        let had_it = self.all.iter().map(Arc::as_ref).filter(|peer| {
            peer.has_applied(name)
                && peer.uses(self.cluster)
                && self.cluster.admits(peer.own_namespace())
        });
        had_it.min_by_key(|peer| peer.manager())
    }
}

/// The manager of `entry`, unless it has none or is orphaned.
pub fn live_manager<Spec>(entry: &Named<Spec>) -> Option<&str> {
    entry.manager.as_ref().filter(|manager| !manager.orphaned).map(|manager| &*manager.name)
}

/// Whether the broker holds just `spec`, on behalf of `object`.
pub fn is_held<S: Declared>(
    object: &Object<S>,
    entry: Option<&Named<S::Stored>>,
    spec: &S::Stored,
) -> bool {
    entry.is_some_and(|entry| entry.spec == *spec && live_manager(entry) == Some(&object.manager()))
}
