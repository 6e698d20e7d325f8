//! Reconciles one `BrokerCluster`: syncs its children, connects to its brokers, and requests an
//! audit.

use std::{sync::Arc, time::Duration};

use k8s_openapi::api::core::v1::Secret;
use kube::Api;
use rowmq_api::resource::TokenResource;

use super::{
    database,
    managed::{ObservedBrokers, Scalers, sync_children},
};
use crate::{
    broker::{Broker, Endpoint},
    context::Context,
    kinds::Object,
    resources::cluster::{AppliedSecret, ClusterFields, ClusterSpec, External},
    runtime::{ReconcileResult, Report},
    secrets::{certificates, token_in},
    status::{Fault, Readiness, Ready, Reason},
};

type Cluster = Object<ClusterSpec>;

/// How soon to connect again while pods are ready. No watch reports when a Service starts to route
/// to its pods, or when ready pods start to reply.
const RECONNECT_DELAY: Duration = Duration::from_secs(2);

pub async fn reconcile_cluster(
    context: Arc<Context>,
    scalers: Arc<Scalers>,
    cluster: Arc<Cluster>,
) -> ReconcileResult<ClusterSpec> {
    let report = match cluster.valid_spec() {
        Ok(ClusterSpec { external: Some(external), .. }) => {
            reconcile_external(&context, &cluster, external).await?
        }
        Ok(_) => match sync_children(&context, &scalers, &cluster).await? {
            Ok(observed) => reconcile_managed(&context, &cluster, observed).await,
            Err(fault) => Report::of(store_connection(&context, &cluster, Err(fault))),
        },
        Err(fault) => Report::of(store_connection(&context, &cluster, Err(fault))),
    };
    Ok(report.requeue_after(context.drift_interval))
}

async fn reconcile_external(
    context: &Context,
    cluster: &Cluster,
    external: &External,
) -> ReconcileResult<ClusterSpec> {
    let (endpoint, mut secrets) = match read_secrets(context, cluster, external).await? {
        Ok(read) => (external_endpoint(external, &read), AppliedSecret::list(&read)),
        Err(fault) => (Err(fault), Vec::new()),
    };
    let connection = connect(context, cluster, endpoint).await;
    let database_id = database::check_database_id(context, cluster, connection.as_ref().ok()).await;
    let readiness = store_connection(context, cluster, connection);
    // The status lists the Secrets that were in use when the cluster was last ready.
    if readiness.is_err() {
        secrets.clone_from(&cluster.status.fields.secrets);
    }
    Ok(Report::of(readiness).with_fields(ClusterFields {
        url: Some(external.url.clone()),
        database_id,
        secrets,
        ..Default::default()
    }))
}

/// Reads the Secrets that `external` names. A missing Secret is left out.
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

/// Connects to a managed cluster. The cluster is ready only after its rollout has ended. Its topics
/// and groups need only one broker, and do not see the short outages during a rollout.
async fn reconcile_managed(
    context: &Context,
    cluster: &Cluster,
    observed: ObservedBrokers,
) -> Report<ClusterSpec> {
    let ObservedBrokers { mut progress, routing_delay_left, endpoint, mut fields } = observed;
    let is_routing_delayed = routing_delay_left.is_some();
    let is_rolling = progress.as_ref().is_err_and(|fault| fault.reason == Reason::ROLLING_OUT);
    let was_ready_before = !cluster.status.fields.secrets.is_empty();
    let is_recreating =
        is_rolling && cluster.spec.as_ref().is_ok_and(|spec| spec.database_ref().is_none());
    // Some brokers have the previous token until the rollout ends, so the previous endpoint stays
    // in use. Both certificate authorities are trusted, because a new connection may reach an old
    // or a new pod, even for a short time after the rollout.
    let previous = context.clusters.connections.last_working(cluster).map(|broker| broker.endpoint);
    let endpoint = endpoint.map(|new| match previous.filter(|it| it.address == new.address) {
        Some(previous) if progress.is_err() => previous.also_trusting(new),
        Some(previous) if is_routing_delayed => new.also_trusting(previous),
        _ => new,
    });
    let trusts_both = endpoint.as_ref().is_ok_and(|it| it.other_roots.is_some());
    let connection = match &progress {
        Err(fault) if is_recreating || fields.ready_replicas == Some(0) => Err(fault.clone()),
        _ => connect(context, cluster, endpoint).await,
    };
    fields.database_id =
        database::check_database_id(context, cluster, connection.as_ref().ok()).await;
    // A failed connection is expected during a rollout, and until the Service routes to the new
    // pods.
    let is_rollout_outage =
        connection.is_err() && (is_rolling || progress.is_ok() && is_routing_delayed);
    let should_reconnect = connection.is_err() && fields.ready_replicas > Some(0);
    if let (Ok(()), Err(fault), true) = (&progress, &connection, is_rollout_outage) {
        progress = Err(Fault::new(Reason::ROLLING_OUT, fault.message.clone()));
    }
    let connected = match connection {
        // Keep the last connection, so that the cluster's resources stay ready through the rollout.
        Err(fault) if is_rollout_outage && was_ready_before => Err(fault),
        connection => store_connection(context, cluster, connection),
    };
    let report = Report::of(progress.and(connected)).with_fields(fields);
    // Requeue when it is time to stop trusting the previous authority, because no watch reports
    // that.
    let waits = should_reconnect
        .then_some(RECONNECT_DELAY)
        .into_iter()
        .chain(routing_delay_left.filter(|_| trusts_both));
    waits.fold(report, Report::requeue_after)
}

async fn connect(
    context: &Context,
    cluster: &Cluster,
    endpoint: Result<Endpoint, Fault>,
) -> Result<Broker, Fault> {
    let endpoint = endpoint?;
    let broker = match context.clusters.connections.last_working(cluster) {
        Some(broker) if broker.endpoint == endpoint => broker,
        _ => Broker::new(endpoint)?,
    };
    // Listing the tokens is the health check, because it needs both the admin token and the
    // database.
    broker.list::<TokenResource>().await?;
    context.topology.audits.request([cluster.key()]);
    Ok(broker)
}

/// Stores the result of connecting, and enqueues the cluster's resources if the result has changed.
fn store_connection(
    context: &Context,
    cluster: &Cluster,
    connection: Result<Broker, Fault>,
) -> Readiness {
    let readiness = connection.as_ref().map(|_| Ready::connected()).map_err(Fault::clone);
    if context.clusters.connections.set(cluster, connection) {
        context.topology.enqueue_users_of(&cluster.key());
    }
    readiness
}
