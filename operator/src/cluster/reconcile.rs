//! Connects to a cluster's brokers, once they run, and looks for drift in them.

use std::{sync::Arc, time::Duration};

use k8s_openapi::api::core::v1::Secret;
use kube::Api;

use super::{
    ClusterSpec,
    broker::{Broker, Endpoint},
    database,
    fields::{AppliedSecret, ClusterFields},
    kind::External,
    managed::{Fleet, certificates, converge},
    secret::token_in,
};
use crate::{
    kinds::Object,
    operator::Context,
    runtime::{Outcome, Report},
    status::{Fault, Reason, Success, Verdict},
};

type Cluster = Object<ClusterSpec>;

/// No watch sees a Service begin to lead to its pods, or ready pods begin to answer.
const RECONNECT: Duration = Duration::from_secs(2);

pub async fn reconcile_cluster(
    context: Arc<Context>,
    cluster: Arc<Cluster>,
) -> Outcome<ClusterSpec> {
    let report = match cluster.valid_spec() {
        Ok(ClusterSpec { external: Some(external), .. }) => {
            reconcile_external(&context, &cluster, external).await?
        }
        Ok(_) => match converge(&context, &cluster).await? {
            Ok(fleet) => reconcile_managed(&context, &cluster, fleet).await,
            Err(fault) => Report::of(share(&context, &cluster, Err(fault))),
        },
        Err(fault) => Report::of(share(&context, &cluster, Err(fault))),
    };
    Ok(report.again_after(context.drift_interval))
}

async fn reconcile_external(
    context: &Context,
    cluster: &Cluster,
    external: &External,
) -> Outcome<ClusterSpec> {
    let (endpoint, mut secrets) = match read_secrets(context, cluster, external).await? {
        Ok(read) => (external_endpoint(external, &read), AppliedSecret::each_of(&read)),
        Err(fault) => (Err(fault), Vec::new()),
    };
    let connection = connect(context, cluster, endpoint).await;
    let database_id = database::identify(context, cluster, connection.as_ref().ok()).await;
    let verdict = share(context, cluster, connection);
    if verdict.is_err() {
        secrets.clone_from(&cluster.status.fields.secrets);
    }
    Ok(Report::of(verdict).with_fields(ClusterFields {
        url: Some(external.url.clone()),
        database_id,
        secrets,
        ..Default::default()
    }))
}

/// Those that `external` names and that exist.
async fn read_secrets(
    context: &Context,
    cluster: &Cluster,
    external: &External,
) -> kube::Result<Result<Vec<Secret>, Fault>> {
    let api = Api::<Secret>::namespaced(context.runtime.kube.clone(), cluster.own_namespace());
    let mut secrets = Vec::new();
    for reference in external.token_secret_ref.iter().chain(&external.ca_secret_ref) {
        match api.get_opt(&reference.name).await {
            Ok(secret) => secrets.extend(secret),
            Err(kube::Error::Api(status)) if status.is_forbidden() => {
                let name = &reference.name;
                let message = format!("The operator may not read Secret {name}; allow it");
                return Ok(Err(Fault::new(Reason::UNAUTHORIZED, message)));
            }
            Err(error) => return Err(error),
        }
    }
    Ok(Ok(secrets))
}

fn external_endpoint(external: &External, secrets: &[Secret]) -> Result<Endpoint, Fault> {
    let named = |name: &str| secrets.iter().find(|it| it.metadata.name.as_deref() == Some(name));
    let token = external.token_secret_ref.as_ref().map(|it| token_in(named(&it.name), it));
    let roots = external.ca_secret_ref.as_ref();
    let roots = roots.map(|it| certificates(named(&it.name), &it.name, &it.key));
    let (token, roots) = (token.transpose()?, roots.transpose()?);
    Ok(Endpoint { url: external.url.clone(), token, roots, ..Endpoint::default() })
}

/// The cluster is ready once its rollout has ended. Its topics and groups need only one broker,
/// and are not told of the gaps in a rollout.
async fn reconcile_managed(
    context: &Context,
    cluster: &Cluster,
    fleet: Fleet,
) -> Report<ClusterSpec> {
    let Fleet { mut progress, fresh_for, endpoint, mut fields } = fleet;
    let is_fresh = fresh_for.is_some();
    let is_rolling = progress.as_ref().is_err_and(|fault| fault.reason == Reason::ROLLING_OUT);
    let has_served = !cluster.status.fields.secrets.is_empty();
    let is_recreating =
        is_rolling && cluster.spec.as_ref().is_ok_and(|spec| spec.database_ref().is_none());
    // Until the rollout ends there are brokers with the former token. Each new connection may reach
    // a pod of either authority, and still does for a moment afterwards.
    let former = context.clusters.links.last_working(cluster).map(|broker| broker.endpoint);
    let endpoint = endpoint.map(|new| match former.filter(|it| it.address == new.address) {
        Some(former) if progress.is_err() => former.also_trusting(new),
        Some(former) if is_fresh => new.also_trusting(former),
        _ => new,
    });
    let trusts_both = endpoint.as_ref().is_ok_and(|it| it.other_roots.is_some());
    let connection = match &progress {
        Err(fault) if is_recreating || fields.ready_replicas == Some(0) => Err(fault.clone()),
        _ => connect(context, cluster, endpoint).await,
    };
    fields.database_id = database::identify(context, cluster, connection.as_ref().ok()).await;
    let is_gap = connection.is_err() && (is_rolling || progress.is_ok() && is_fresh);
    let retries = connection.is_err() && fields.ready_replicas > Some(0);
    if let (Ok(()), Err(fault), true) = (&progress, &connection, is_gap) {
        progress = Err(Fault::new(Reason::ROLLING_OUT, fault.message.clone()));
    }
    let connected = match connection {
        Err(fault) if is_gap && has_served => Err(fault),
        connection => share(context, cluster, connection),
    };
    let report = Report::of(progress.and(connected)).with_fields(fields);
    // No watch sees the moment at which the former authority is to be dropped.
    let waits = retries.then_some(RECONNECT).into_iter().chain(fresh_for.filter(|_| trusts_both));
    waits.fold(report, Report::again_after)
}

async fn connect(
    context: &Context,
    cluster: &Cluster,
    endpoint: Result<Endpoint, Fault>,
) -> Result<Broker, Fault> {
    let endpoint = endpoint?;
    let broker = match context.clusters.links.last_working(cluster) {
        Some(broker) if broker.endpoint == endpoint => broker,
        _ => Broker::new(endpoint)?,
    };
    // This is also the health check, as it needs both the token and the database.
    context.topology.wake_drifted(cluster, &broker).await?;
    Ok(broker)
}

/// Hands the connection, or the want of one, to the cluster's users.
fn share(context: &Context, cluster: &Cluster, connection: Result<Broker, Fault>) -> Verdict {
    let verdict = connection.as_ref().map(|_| Success::connected()).map_err(Fault::clone);
    if context.clusters.links.set(cluster, connection) {
        context.topology.wake_users_of(&cluster.key());
    }
    verdict
}
