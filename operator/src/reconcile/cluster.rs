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
    status::{Fault, Success},
};

type Cluster = Object<ClusterSpec>;

pub async fn reconcile_cluster(context: Arc<Context>, cluster: Arc<Cluster>) -> Outcome {
    let secret = match cluster.token_ref() {
        Some(reference) => {
            let secrets = Api::<Secret>::namespaced(context.kube.clone(), cluster.own_namespace());
            secrets.get_opt(&reference.name).await?
        }
        None => None,
    };
    let connection = connect(&context, &cluster, secret.as_ref()).await;
    let verdict = connection.as_ref().map(|_| Success::Connected).map_err(Fault::clone);
    if context.links.set(&cluster, connection) {
        context.wake_users_of(&cluster.key()).await;
    }
    Ok(Some(verdict))
}

async fn connect(
    context: &Context,
    cluster: &Cluster,
    secret: Option<&Secret>,
) -> Result<Broker, Fault> {
    let url = cluster.valid_spec()?.external.url.clone();
    let token = cluster.token_ref().map(|reference| token_in(secret, reference)).transpose()?;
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
