//! Connects to a cluster's broker, and looks for drift in it.

use std::sync::Arc;

use k8s_openapi::api::core::v1::Secret;
use kube::Api;

use super::{
    Context, Family,
    broker::{Broker, Endpoint, Routes},
};
use crate::{
    decide::{has_drifted, token_in},
    kinds::{ClusterSpec, Object},
    runtime::Outcome,
    status::{Fault, Reason, Success},
};

type Cluster = Object<ClusterSpec>;

pub async fn reconcile_cluster(context: Arc<Context>, cluster: Arc<Cluster>) -> Outcome {
    let connection = match read_token(&context, &cluster).await? {
        Ok(token) => connect(&context, &cluster, token).await,
        Err(fault) => Err(fault),
    };
    let verdict = connection.as_ref().map(|_| Success::Connected).map_err(Fault::clone);
    if context.links.set(&cluster, connection) {
        context.wake_users_of(&cluster.key()).await;
    }
    Ok(Some(verdict))
}

/// The outer error is a passing one, which says nothing about the cluster.
async fn read_token(
    context: &Context,
    cluster: &Cluster,
) -> kube::Result<Result<Option<String>, Fault>> {
    let Some(reference) = cluster.token_ref() else { return Ok(Ok(None)) };
    let secrets = Api::<Secret>::namespaced(context.kube.clone(), cluster.own_namespace());
    match secrets.get_opt(&reference.name).await {
        Ok(secret) => Ok(token_in(secret.as_ref(), reference).map(Some)),
        Err(kube::Error::Api(status)) if status.is_forbidden() => {
            let message = format!("The operator may not read Secret {}; allow it", reference.name);
            Ok(Err(Fault::new(Reason::Unauthorized, message)))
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
    let broker = match context.links.get(cluster) {
        Some(Ok(broker)) if broker.endpoint == endpoint => broker,
        _ => Broker::new(endpoint)?,
    };
    // The two lists are also the health check, as they need both the token and the database.
    wake_drifted(&context.topics, cluster, &broker).await?;
    wake_drifted(&context.groups, cluster, &broker).await?;
    Ok(broker)
}

async fn wake_drifted<S: Routes>(
    family: &Family<S>,
    cluster: &Cluster,
    broker: &Broker,
) -> Result<(), Fault> {
    let (in_broker, cluster) = (broker.list::<S>().await?, Some(cluster.key()));
    let drifted = |user: &Object<S>| {
        user.cluster_key() == cluster
            && has_drifted(user, family.policies.get(user.policy_key()).as_deref(), &in_broker)
    };
    family.users.wake_where(drifted).await;
    Ok(())
}
