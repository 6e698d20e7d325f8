//! The controller of `BrokerCluster`: it runs the brokers of a managed cluster, and connects to the
//! brokers of every cluster.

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
use links::Connections;
use managed::Scalers;
use reconcile::reconcile_cluster;

use crate::{
    crd::Crd,
    kinds::{Key, Object},
    operator::Context,
    runtime::{Informer, Runtime, Watched},
};

pub fn crds() -> Vec<Crd> {
    vec![Crd::of::<ClusterSpec>()]
}

/// The known clusters, and the connections to them.
pub struct Clusters {
    pub informer: Informer<ClusterSpec>,
    pub connections: Connections,
    scalers: Scalers,
    default_image: String,
}

impl Clusters {
    pub fn new(runtime: &Runtime) -> Self {
        Self {
            informer: Informer::new(runtime),
            connections: Connections::default(),
            scalers: Scalers::default(),
            default_image: managed::default_image(),
        }
    }

    /// Returns the working connection to a cluster, if there is one.
    pub fn broker(&self, cluster: &Object<ClusterSpec>) -> Option<Broker> {
        self.connections.get(cluster)?.ok()
    }
}

/// Keeps the cache of clusters current, and watches their Secrets and children, forever.
pub async fn watch(context: &Context) {
    let Clusters { informer, connections, .. } = &context.clusters;
    let cluster_changed = |cluster: &Key<ClusterSpec>| {
        connections.retain(|key| informer.store.get(key).is_some());
        context.topology.enqueue_users_of(cluster);
    };
    let children = Some(managed::CHILDREN_SELECTOR);
    let has_same_name = |cluster: &Object<ClusterSpec>, name: &str| cluster.name_any() == name;
    tokio::join!(
        informer.watch(cluster_changed),
        watch_related::<Secret>(context, None, Object::uses_secret),
        watch_related::<Deployment>(context, children, has_same_name),
        watch_related::<Service>(context, children, has_same_name),
        watch_related::<PodDisruptionBudget>(context, children, has_same_name),
        watch_related::<PersistentVolumeClaim>(context, children, |cluster, name| {
            managed::claim_name(&cluster.name_any()) == name
        }),
    );
}

/// Reconciles until the operator stops.
pub async fn control(context: &Arc<Context>) {
    let reconcile = |cluster| reconcile_cluster(context.clone(), cluster);
    tokio::join!(
        context.runtime.run_controller(&context.clusters.informer, reconcile),
        managed::autoscale(context)
    );
}

/// Watches the metadata of objects of type `K`, without caching it. When an object changes,
/// enqueues each cluster of its namespace for which `concerns` accepts the object's name.
async fn watch_related<K: Watched>(
    Context { runtime, clusters, .. }: &Context,
    labels: Option<&str>,
    concerns: fn(&Object<ClusterSpec>, &str) -> bool,
) {
    let changed = |object: Option<&PartialObjectMeta<K>>| {
        clusters.informer.enqueue_where(|cluster| {
            object.is_none_or(|object| {
                cluster.metadata.namespace == object.metadata.namespace
                    && concerns(cluster, &object.name_any())
            })
        });
    };
    runtime.watch_uncached(labels, changed).await;
}
