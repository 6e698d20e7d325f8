//! Finds the resource that owns a name in a broker.

use std::sync::Arc;

use rowmq_api::Name;

use crate::{
    kinds::Object,
    resources::{BrokerResource, cluster::ClusterSpec, resource_of},
    runtime::Informer,
};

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
        let owner = resource_of::<S>(manager)?;
        let peer = self.all.iter().find(|peer| {
            peer.metadata.name.as_deref() == Some(owner.name)
                && peer.own_namespace() == owner.namespace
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
