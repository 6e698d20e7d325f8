//! Connects to a cluster's broker, and looks for drift in it.

use std::sync::Arc;

use k8s_openapi::api::core::v1::Secret;
use kube::Api;

use super::{
    ClusterSpec,
    broker::{Broker, Endpoint},
    secret::token_in,
};
use crate::{
    kinds::Object,
    operator::Context,
    runtime::{Outcome, Report},
    status::{Fault, Reason, Success},
};

type Cluster = Object<ClusterSpec>;

pub async fn reconcile_cluster(
    context: Arc<Context>,
    cluster: Arc<Cluster>,
) -> Outcome<ClusterSpec> {
    let connection = match read_token(&context, &cluster).await? {
        Ok(token) => connect(&context, &cluster, token).await,
        Err(fault) => Err(fault),
    };
    let verdict = connection.as_ref().map(|_| Success::connected()).map_err(Fault::clone);
    if context.clusters.links.set(&cluster, connection) {
        context.topology.wake_users_of(&cluster.key());
    }
    Ok(Report::of(verdict).again_after(context.drift_interval))
}

/// The outer error is a passing one, which says nothing about the cluster.
async fn read_token(
    context: &Context,
    cluster: &Cluster,
) -> kube::Result<Result<Option<String>, Fault>> {
    let Some(reference) = cluster.token_ref() else { return Ok(Ok(None)) };
    let secrets = Api::<Secret>::namespaced(context.runtime.kube.clone(), cluster.own_namespace());
    match secrets.get_opt(&reference.name).await {
        Ok(secret) => Ok(token_in(secret.as_ref(), reference).map(Some)),
        Err(kube::Error::Api(status)) if status.is_forbidden() => {
            let message = format!("The operator may not read Secret {}; allow it", reference.name);
            Ok(Err(Fault::new(Reason::UNAUTHORIZED, message)))
        }
        Err(error) => Err(error),
    }
}

async fn connect(
    context: &Context,
    cluster: &Cluster,
    token: Option<String>,
) -> Result<Broker, Fault> {
    let url = cluster.valid_spec()?.external.url.clone();
    let endpoint = Endpoint { url, token };
    let broker = match context.clusters.links.get(cluster) {
        Some(Ok(broker)) if broker.endpoint == endpoint => broker,
        _ => Broker::new(endpoint)?,
    };
    // This is also the health check, as it needs both the token and the database.
    context.topology.wake_drifted(cluster, &broker).await?;
    Ok(broker)
}
