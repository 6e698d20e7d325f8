//! The configuration that was read from a broker.

use std::{collections::HashMap, sync::Arc};

use rowmq_api::{GroupSpec, Name, Named, TopicSpec};

use super::declared::{BrokerResource, resource_of};
use crate::{cluster::ClusterSpec, kinds::Object, runtime::Informer};

/// Objects of one kind in a broker. The map may be partial, but has every existing object that a
/// decision needs.
pub type Entries<Spec> = HashMap<Name, Named<Spec>>;

/// Topics and groups in a broker.
pub struct Inventory {
    pub topics: Entries<TopicSpec>,
    pub groups: Entries<GroupSpec>,
}

/// The cached resources of one kind, and the cluster that a decision is about.
pub struct Peers<'a, S: BrokerResource> {
    pub cluster: &'a Object<ClusterSpec>,
    pub all: Vec<Arc<Object<S>>>,
}

impl<'a, S: BrokerResource> Peers<'a, S> {
    pub fn of(informer: &Informer<S>, cluster: &'a Object<ClusterSpec>) -> Self {
        Self { cluster, all: informer.store.state() }
    }

    /// The resource that `manager` names, if it exists and still asks for `name`.
    pub fn find_by_manager(&self, manager: &str, name: &Name) -> Option<&Object<S>> {
        let (namespace, own_name) = resource_of::<S>(manager)?;
        let peer = self.all.iter().find(|peer| {
            peer.metadata.name.as_deref() == Some(own_name) && peer.own_namespace() == namespace
        })?;
        (peer.broker_name().as_ref() == Ok(name)).then_some(peer)
    }

    /// The resource that owned `name` before the broker's database lost the record of its manager.
    pub fn previous_owner(&self, name: &Name) -> Option<&Object<S>> {
        let owners = self.all.iter().map(Arc::as_ref).filter(|peer| {
            peer.has_applied(name)
                && peer.uses(self.cluster)
                && self.cluster.admits(peer.own_namespace())
        });
        owners.min_by_key(|peer| peer.manager())
    }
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
