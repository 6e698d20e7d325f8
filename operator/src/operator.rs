//! Runs the watches and the controllers while this process is the leader.

use std::{sync::Arc, time::Duration};

use kube::api::ListParams;
use kube_lease_manager::LeaseManagerError;

use crate::{
    cluster, consumers,
    context::{Clusters, Context, Topology},
    crd,
    runtime::{Candidate, Runtime},
    topology,
};

/// Why the operator cannot start, or has stopped.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the CRD {0} is not installed; run `rowmq-operator crds --apply`")]
    MissingCrd(String),
    #[error("cannot list {0}: {1}")]
    List(String, Box<kube::Error>),
    #[error("cannot use the Lease {0}: {1}")]
    Lease(String, Box<LeaseManagerError>),
    #[error("the Lease was lost, so another operator may be leading")]
    LeaseLost,
}

pub struct Settings {
    pub drift_interval: Duration,
    pub group_interval: Duration,
    /// The Lease for leader election. Without a Lease, this process leads at once.
    pub lease: Option<LeaseName>,
}

pub struct LeaseName {
    pub namespace: String,
    pub name: String,
}

/// Runs until the runtime is shut down, or the Lease is lost.
pub async fn run(runtime: Runtime, settings: &Settings) -> Result<(), Error> {
    let shutdown = runtime.shutdown.clone();
    let Some(prepared) = shutdown.run_until_cancelled(prepare(&runtime, settings)).await else {
        return Ok(());
    };
    let Some(candidate) = prepared? else {
        lead(runtime, settings).await;
        return Ok(());
    };
    let Some(leadership) = shutdown.run_until_cancelled(candidate.acquire()).await else {
        return Ok(());
    };
    tokio::select! {
        // Check the Lease first, so that no reconcile makes progress after the Lease is lost.
        biased;
        () = leadership.renew_until_lost() => return Err(Error::LeaseLost),
        () = lead(runtime, settings) => {}
    }
    // Release the Lease only after the last reconcile, so that two leaders do not overlap.
    leadership.release().await;
    Ok(())
}

/// Checks the CRDs, the permissions and the Lease, and then reports the process as ready.
///
/// A standby runs these checks too. A broken release then never becomes ready, so a rolling update
/// does not stop the working leader.
async fn prepare(runtime: &Runtime, settings: &Settings) -> Result<Option<Candidate>, Error> {
    check_kinds(runtime).await?;
    let mut candidate = None;
    if let Some(LeaseName { namespace, name }) = &settings.lease {
        let refused = |error| Error::Lease(format!("{namespace}/{name}"), Box::new(error));
        candidate = Some(Candidate::new(&runtime.kube, namespace, name).await.map_err(refused)?);
    }
    runtime.probes.set_ready();
    Ok(candidate)
}

async fn lead(runtime: Runtime, settings: &Settings) {
    tracing::info!(version = env!("CARGO_PKG_VERSION"), "reconciling");
    runtime.probes.metrics.leader.set(1);
    let (clusters, topology) = (Clusters::new(&runtime), Topology::new(&runtime));
    let (drift_interval, default_image) = (settings.drift_interval, cluster::default_image());
    let context = Arc::new(Context { runtime, drift_interval, default_image, clusters, topology });
    // The watches and the consumer loop run forever. The controllers end at shutdown, after their
    // running reconciles have finished.
    tokio::select! {
        _ = async { tokio::join!(cluster::run(&context), topology::run(&context)) } => {}
        _ = async { tokio::join!(cluster::watch(&context), topology::watch(&context)) } => {}
        () = consumers::run(&context, settings.group_interval) => {}
    }
}

/// Fails if a kind cannot be listed. A watch would retry a missing CRD or a missing permission
/// forever, and nothing would be reconciled.
async fn check_kinds(runtime: &Runtime) -> Result<(), Error> {
    for crd in crd::all() {
        for api in runtime.scope.apis(&runtime.kube, &crd.resource) {
            match api.list_metadata(&ListParams::default().limit(1)).await {
                Ok(_) => {}
                Err(kube::Error::Api(status)) if status.code == 404 => {
                    return Err(Error::MissingCrd(crd.name()));
                }
                Err(error) => return Err(Error::List(crd.name(), error.into())),
            }
        }
    }
    Ok(())
}
