//! Joins the areas. Each has its own state, watches and controllers.

use std::{sync::Arc, time::Duration};

use kube::api::ListParams;

use crate::{
    cluster::{self, Clusters},
    crd,
    runtime::Runtime,
    topology::{self, Topology},
};

/// Why the operator cannot start.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the CRD {0} is not installed; run `rowmq-operator crds | kubectl apply \
         --server-side -f -`"
    )]
    MissingCrd(String),
    #[error("cannot list {0}: {1}")]
    List(String, Box<kube::Error>),
}

/// All that reconcilers share.
pub struct Context {
    pub runtime: Runtime,
    /// How often each cluster's configuration is compared with its manifests.
    pub drift_interval: Duration,
    pub clusters: Clusters,
    pub topology: Topology,
}

/// Runs until the runtime is shut down.
pub async fn run(runtime: Runtime, drift_interval: Duration) -> Result<(), Error> {
    let Some(checked) = runtime.shutdown.run_until_cancelled(check_kinds(&runtime)).await else {
        return Ok(());
    };
    checked?;
    let (clusters, topology) = (Clusters::new(&runtime), Topology::new(&runtime));
    let context = Arc::new(Context { runtime, drift_interval, clusters, topology });
    tracing::info!(version = env!("CARGO_PKG_VERSION"), "reconciling");
    tokio::select! {
        _ = async { tokio::join!(cluster::watch(&context), topology::watch(&context)) } => {}
        _ = async { tokio::join!(cluster::control(&context), topology::control(&context)) } => {}
    }
    Ok(())
}

/// A watch would retry a missing CRD or a missing permission for ever, with nothing reconciled.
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
