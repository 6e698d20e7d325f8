//! `BrokerCluster`: its brokers, and the connection to them.

mod broker;
mod kind;
mod links;
mod reasons;
mod reconcile;
mod secret;

use std::sync::Arc;

pub use broker::Broker;
use k8s_openapi::api::core::v1::Secret;
pub use kind::ClusterSpec;
use kube::core::PartialObjectMeta;
use links::Links;
use reconcile::reconcile_cluster;

use crate::{
    crd::Crd,
    kinds::{Key, Object},
    operator::Context,
    runtime::{Runtime, Tracker},
};

pub fn crds() -> Vec<Crd> {
    vec![Crd::of::<ClusterSpec>()]
}

/// What is known about the clusters.
pub struct Clusters {
    pub tracker: Tracker<ClusterSpec>,
    pub links: Links,
}

impl Clusters {
    pub fn new(runtime: &Runtime) -> Self {
        Self { tracker: Tracker::new(runtime), links: Links::default() }
    }

    /// The working connection to a cluster, if it has one.
    #[allow(dead_code)]
    pub fn broker(&self, cluster: &Object<ClusterSpec>) -> Option<Broker> {
        self.links.get(cluster)?.ok()
    }
}

/// Keeps the caches current, for ever.
pub async fn watch(context: &Context) {
    let Clusters { tracker, links } = &context.clusters;
    let cluster_changed = |cluster: &Key<ClusterSpec>| {
        links.retain(|key| tracker.store.get(key).is_some());
        context.topology.wake_users_of(cluster);
    };
    tokio::join!(tracker.watch(cluster_changed), watch_secrets(context));
}

/// Reconciles until the operator stops.
pub async fn control(context: &Arc<Context>) {
    let reconcile = |cluster| reconcile_cluster(context.clone(), cluster);
    context.runtime.control(&context.clusters.tracker, reconcile).await;
}

/// Wakes the clusters whose token may have changed. Only metadata is watched, and none is kept.
async fn watch_secrets(Context { runtime, clusters, .. }: &Context) {
    let changed = |secret: Option<&PartialObjectMeta<Secret>>| {
        clusters.tracker.wake_where(|cluster| {
            cluster.token_ref().is_some_and(|token| {
                secret.is_none_or(|secret| {
                    cluster.metadata.namespace == secret.metadata.namespace
                        && Some(&token.name) == secret.metadata.name.as_ref()
                })
            })
        });
    };
    runtime.notice(None, changed).await;
}
