//! `BrokerCluster`: its brokers, and the connection to them.

mod broker;
mod database;
mod fields;
mod kind;
mod links;
mod managed;
mod reasons;
mod reconcile;
mod secret;

use std::sync::Arc;

pub use broker::Broker;
use k8s_openapi::api::{
    apps::v1::Deployment,
    core::v1::{PersistentVolumeClaim, Secret, Service},
    policy::v1::PodDisruptionBudget,
};
pub use kind::ClusterSpec;
use kube::{ResourceExt, core::PartialObjectMeta};
use links::Links;
use managed::Scalers;
use reconcile::reconcile_cluster;

use crate::{
    crd::Crd,
    kinds::{Key, Object},
    operator::Context,
    runtime::{Runtime, Tracker, Watched},
};

pub fn crds() -> Vec<Crd> {
    vec![Crd::of::<ClusterSpec>()]
}

/// What is known about the clusters.
pub struct Clusters {
    pub tracker: Tracker<ClusterSpec>,
    pub links: Links,
    scalers: Scalers,
    default_image: String,
}

impl Clusters {
    pub fn new(runtime: &Runtime) -> Self {
        Self {
            tracker: Tracker::new(runtime),
            links: Links::default(),
            scalers: Scalers::default(),
            default_image: managed::default_image(),
        }
    }

    /// The working connection to a cluster, if it has one.
    pub fn broker(&self, cluster: &Object<ClusterSpec>) -> Option<Broker> {
        self.links.get(cluster)?.ok()
    }
}

/// Keeps the caches current, for ever.
pub async fn watch(context: &Context) {
    let Clusters { tracker, links, .. } = &context.clusters;
    let cluster_changed = |cluster: &Key<ClusterSpec>| {
        links.retain(|key| tracker.store.get(key).is_some());
        context.topology.wake_users_of(cluster);
    };
    let children = Some(managed::ANY_CLUSTER);
    let namesake = |cluster: &Object<ClusterSpec>, name: &str| cluster.name_any() == name;
    tokio::join!(
        tracker.watch(cluster_changed),
        follow::<Secret>(context, None, Object::uses_secret),
        follow::<Deployment>(context, children, namesake),
        follow::<Service>(context, children, namesake),
        follow::<PodDisruptionBudget>(context, children, namesake),
        follow::<PersistentVolumeClaim>(context, children, |cluster, name| {
            managed::claim_name(&cluster.name_any()) == name
        }),
    );
}

/// Reconciles until the operator stops.
pub async fn control(context: &Arc<Context>) {
    let reconcile = |cluster| reconcile_cluster(context.clone(), cluster);
    tokio::join!(
        context.runtime.control(&context.clusters.tracker, reconcile),
        managed::autoscale(context)
    );
}

/// Wakes each cluster that an object of its namespace `concerns`, by name, when that changes.
/// Only metadata is watched, and none is kept.
async fn follow<K: Watched>(
    Context { runtime, clusters, .. }: &Context,
    labels: Option<&str>,
    concerns: fn(&Object<ClusterSpec>, &str) -> bool,
) {
    let changed = |object: Option<&PartialObjectMeta<K>>| {
        clusters.tracker.wake_where(|cluster| {
            object.is_none_or(|object| {
                cluster.metadata.namespace == object.metadata.namespace
                    && concerns(cluster, &object.name_any())
            })
        });
    };
    runtime.notice(labels, changed).await;
}
