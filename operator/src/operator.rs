//! Wires the watches to the reconcilers.

use std::{pin::pin, sync::Arc, time::Duration};

use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client, api::ListParams, core::PartialObjectMeta, runtime::watcher::Event};
use rowmq_api::{
    Archive, Retry,
    resource::{GroupResource, TopicResource},
};
use tokio_util::sync::CancellationToken;

use crate::{
    kinds::{ClusterSpec, GROUP, Kind, Object},
    reconcile::{Context, Family, Links, reconcile_cluster, reconcile_placed, reconcile_policy},
    runtime::{Tracker, control, events},
};

/// Why the operator cannot start.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the CRD {0}.{GROUP} is not installed; run `rowmq-operator crds | kubectl apply \
         --server-side -f -`"
    )]
    MissingCrd(&'static str),
    #[error("cannot list {0}.{GROUP}: {1}")]
    List(&'static str, Box<kube::Error>),
}

/// Runs until `shutdown` is cancelled.
pub async fn run(
    kube: Client,
    drift_interval: Duration,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    let Some(checked) = shutdown.run_until_cancelled(check_kinds(&kube)).await else {
        return Ok(());
    };
    checked?;

    let (clusters, cluster_writer, cluster_inbox) = Tracker::new();
    let (users, topic_writer, topic_inbox) = Tracker::new();
    let (policies, archive_writer, archive_inbox) = Tracker::new();
    let topics = Family { users, policies };
    let (users, group_writer, group_inbox) = Tracker::new();
    let (policies, retry_writer, retry_inbox) = Tracker::new();
    let groups = Family { users, policies };
    let context = Arc::new(Context { kube, links: Links::default(), clusters, topics, groups });
    let Context { kube, links, clusters, topics, groups } = &*context;

    let watches = async {
        tokio::join!(
            watch_secrets(&context),
            clusters.watch(kube, cluster_writer, async |cluster| {
                links.retain(|key| clusters.store.get(key).is_some());
                context.wake_users_of(cluster).await;
            }),
            topics
                .policies
                .watch(kube, archive_writer, async |key| topics.wake_users_of(key).await),
            groups.policies.watch(kube, retry_writer, async |key| groups.wake_users_of(key).await),
            topics.users.watch(kube, topic_writer, async |_| {}),
            groups.users.watch(kube, group_writer, async |_| {}),
        )
    };
    let cluster = |object| reconcile_cluster(context.clone(), object);
    let topic = |object| {
        let context = context.clone();
        async move { reconcile_placed(&context, &context.topics, object).await }
    };
    let group = |object| {
        let context = context.clone();
        async move { reconcile_placed(&context, &context.groups, object).await }
    };
    let controllers = async {
        if shutdown.run_until_cancelled(caches_filled(&context)).await.is_none() {
            return;
        }
        tracing::info!(version = env!("CARGO_PKG_VERSION"), "reconciling");
        tokio::join!(
            control(kube, clusters, cluster_inbox, Some(drift_interval), &shutdown, cluster),
            control(kube, &topics.users, topic_inbox, None, &shutdown, topic),
            control(kube, &groups.users, group_inbox, None, &shutdown, group),
            control(kube, &topics.policies, archive_inbox, None, &shutdown, reconcile_policy),
            control(kube, &groups.policies, retry_inbox, None, &shutdown, reconcile_policy),
        );
    };
    tokio::select! {
        _ = watches => {}
        () = controllers => {}
    }
    Ok(())
}

/// A watch would retry a missing CRD or a missing permission for ever, with nothing reconciled.
async fn check_kinds(kube: &Client) -> Result<(), Error> {
    async fn check<S: Kind>(kube: &Client) -> Result<(), Error> {
        match Api::<Object<S>>::all(kube.clone()).list(&ListParams::default().limit(1)).await {
            Ok(_) => Ok(()),
            Err(kube::Error::Api(status)) if status.code == 404 => {
                Err(Error::MissingCrd(S::PLURAL))
            }
            Err(error) => Err(Error::List(S::PLURAL, error.into())),
        }
    }
    check::<ClusterSpec>(kube).await?;
    check::<TopicResource>(kube).await?;
    check::<GroupResource>(kube).await?;
    check::<Retry>(kube).await?;
    check::<Archive>(kube).await
}

/// To a reconciler, a cold cache would look like a missing cluster or policy.
async fn caches_filled(Context { clusters, topics, groups, .. }: &Context) {
    // These fail only when a watch has ended, which ends the operator too.
    let _ = tokio::join!(
        clusters.store.wait_until_ready(),
        topics.users.store.wait_until_ready(),
        topics.policies.store.wait_until_ready(),
        groups.users.store.wait_until_ready(),
        groups.policies.store.wait_until_ready(),
    );
}

/// Wakes the clusters whose token may have changed. Only metadata is watched, and none is kept.
async fn watch_secrets(Context { kube, clusters, .. }: &Context) {
    let mut events = pin!(events::<PartialObjectMeta<Secret>>(kube));
    while let Some(event) = events.next().await {
        match event {
            Event::Apply(secret) | Event::Delete(secret) => {
                let uses_it = |cluster: &Object<ClusterSpec>| {
                    cluster.metadata.namespace == secret.metadata.namespace
                        && cluster.token_ref().map(|to| &to.name) == secret.metadata.name.as_ref()
                };
                clusters.wake_where(uses_it).await;
            }
            Event::InitDone => clusters.wake_where(|cluster| cluster.token_ref().is_some()).await,
            Event::Init | Event::InitApply(_) => {}
        }
    }
}
