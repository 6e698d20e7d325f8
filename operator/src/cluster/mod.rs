//! The controller of `BrokerCluster`: it runs the brokers of a managed cluster, and connects to the
//! brokers of every cluster.

mod database;
mod managed;
mod reconcile;

use std::sync::Arc;

use k8s_openapi::api::{
    apps::v1::Deployment,
    core::v1::{PersistentVolumeClaim, Secret, Service},
    policy::v1::PodDisruptionBudget,
};
use kube::{ResourceExt, core::PartialObjectMeta};
pub use managed::default_image;
use managed::{Outbound, Scalers};
use reconcile::reconcile_cluster;

use crate::{
    context::{Clusters, Context},
    kinds::{Key, Object},
    resources::cluster::{ClusterSpec, SecretKeyRef},
    runtime::Watched,
};

/// Keeps the cache of clusters current, and watches their Secrets and children, forever.
pub async fn watch(context: &Context) {
    let Clusters { informer, connections } = &context.clusters;
    let cluster_changed = |cluster: &Key<ClusterSpec>| {
        connections.retain(|key| informer.store.get(key).is_some());
        context.topology.enqueue_users_of(cluster);
    };
    let children = Some(managed::CHILDREN_SELECTOR);
    let has_same_name = |cluster: &Object<ClusterSpec>, name: &str| cluster.name_any() == name;
    tokio::join!(
        informer.watch(cluster_changed),
        watch_related::<Secret>(context, None, uses_secret),
        watch_related::<Deployment>(context, children, has_same_name),
        watch_related::<Service>(context, children, has_same_name),
        watch_related::<PodDisruptionBudget>(context, children, has_same_name),
        watch_related::<PersistentVolumeClaim>(context, children, |cluster, name| {
            managed::claim_name(&cluster.name_any()) == name
        }),
    );
}

/// Reconciles until the operator stops.
pub async fn run(context: &Arc<Context>) {
    let scalers = Arc::new(Scalers::default());
    let reconcile = |cluster| reconcile_cluster(context.clone(), scalers.clone(), cluster);
    tokio::join!(
        context.runtime.run_controller(&context.clusters.informer, reconcile),
        managed::autoscale(context, &scalers)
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

/// Whether the cluster reads the Secret with this name in its own namespace.
fn uses_secret(cluster: &Object<ClusterSpec>, name: &str) -> bool {
    let Ok(spec) = &cluster.spec else { return false };
    let names_secret = |reference: &SecretKeyRef| reference.name == name;
    match &spec.external {
        Some(external) => {
            external.token_secret_ref.iter().chain(&external.ca_secret_ref).any(names_secret)
        }
        None => {
            spec.database_ref().is_some_and(names_secret)
                || spec.database_ca_ref().is_some_and(names_secret)
                || Outbound::of(spec).secrets.iter().any(|(_, reference)| names_secret(reference))
                || spec.tls_secret_name.as_deref() == Some(name)
                || managed::admin_secret_name(&cluster.name_any()) == name
        }
    }
}
