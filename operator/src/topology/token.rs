//! Reconciles one `AccessToken`.

use std::sync::Arc;

use k8s_openapi::api::core::v1::Secret;
use kube::{Api, ResourceExt, api::PostParams};
use rowmq_api::resource::TokenResource;

use super::{
    access::AccessCheck,
    ownership::check_ownership,
    peers::Peers,
    plan::resolve_broker,
    reconcile::{applied_report, fault_report, put},
    token_secret::desired_secret,
};
use crate::{
    broker::{Broker, is_applied},
    context::Context,
    kinds::Object,
    resources::cluster::ClusterSpec,
    runtime::{EventType, FIELD_MANAGER, ReconcileResult, Report, set_finalizer},
    status::{Fault, Reason},
};

type Token = Object<TokenResource>;

pub async fn reconcile_token(
    context: Arc<Context>,
    token: Arc<Token>,
) -> ReconcileResult<TokenResource> {
    let kube = &context.runtime.kube;
    let cluster = context.clusters.informer.get(token.cluster_key());
    let connection = cluster.as_ref().and_then(|cluster| context.clusters.connections.get(cluster));
    if token.is_deleted() {
        // The finalizer never waits for a broker. When the broker is back, an audit revokes the
        // token.
        if let Some(Ok(broker)) = &connection
            && let Err(fault) = revoke(&token, broker).await
        {
            tracing::warn!(fault.message, "the token will be revoked later");
        }
        set_finalizer(kube, &token, false).await?;
        return Ok(Report::nothing());
    }
    let resolved =
        token.valid_spec().and_then(|_| resolve_broker(&token, cluster.as_deref(), connection));
    let (broker, cluster) = match (resolved, cluster) {
        (Ok(Some(broker)), Some(cluster)) => (broker, cluster),
        (Err(fault), _) => return Ok(fault.into()),
        _ => return Ok(Report::nothing()),
    };
    // Add the finalizer first, so that no token exists in the broker without it. Then write the
    // Secret before the broker gets the hash, because the Secret is the only copy of the token.
    set_finalizer(kube, &token, true).await?;
    let applied = match ensure_secret(&context, &token, &broker).await? {
        Ok(sha256) => apply_token(&context, &token, &cluster, &broker, sha256).await,
        // Any token that the broker has for this resource is from a Secret that no longer exists.
        Err(fault) if fault.reason == Reason::SECRET_TAKEN => {
            revoke(&token, &broker).await.and(Err(fault))
        }
        Err(fault) => Err(fault),
    };
    Ok(applied.unwrap_or_else(fault_report))
}

async fn revoke(token: &Token, broker: &Broker) -> Result<(), Fault> {
    broker.delete::<TokenResource>(&token.manager(), &token.broker_name()?).await
}

/// Creates or updates the Secret, and returns the hash of its token. The outer error is transient.
async fn ensure_secret(
    context: &Context,
    token: &Token,
    broker: &Broker,
) -> kube::Result<Result<String, Fault>> {
    let secrets = Api::<Secret>::namespaced(context.runtime.kube.clone(), token.own_namespace());
    let name = token.secret_name();
    let (url, roots) = (&broker.endpoint.url, broker.endpoint.roots.as_deref());
    let ensure = async {
        let desired =
            desired_secret(token, secrets.get_opt(&name).await?, url, roots, rand::random());
        if let Some(secret) = desired.as_ref().ok().and_then(|desired| desired.write.as_ref()) {
            // Unlike a server-side apply, both calls fail if another writer's Secret has appeared
            // meanwhile.
            let params =
                PostParams { field_manager: Some(FIELD_MANAGER.to_owned()), dry_run: false };
            match secret.resource_version() {
                None => secrets.create(&params, secret).await?,
                Some(_) => secrets.replace(&name, &params, secret).await?,
            };
            let note = format!("Wrote Secret {name}. Pods see it once they restart");
            context.runtime.record_event(token, EventType::Normal, "SecretWritten", &note);
        }
        Ok(desired.map(|desired| desired.sha256))
    };
    match ensure.await {
        Err(kube::Error::Api(status)) if status.is_forbidden() || status.is_invalid() => {
            let message = format!("Kubernetes refuses Secret {name}: {}", status.message);
            Ok(Err(Fault::new(Reason::KUBERNETES_REFUSED, message)))
        }
        result => result,
    }
}

/// Stores the token in the broker with the allowed part of its scope, so that one refused
/// permission does not block the others.
async fn apply_token(
    context: &Context,
    token: &Token,
    cluster: &Object<ClusterSpec>,
    broker: &Broker,
    sha256: String,
) -> Result<Report<TokenResource>, Fault> {
    let (topology, spec, name) = (&context.topology, token.valid_spec()?, token.broker_name()?);
    topology.token_hashes.lock().insert(token.key(), sha256.clone());
    let entry = broker.look_up::<TokenResource>(&name).await?;
    let ownership =
        check_ownership(token, &name, entry.as_ref(), &Peers::of(&topology.tokens, cluster))?;
    let inventory = &broker.inventory(&spec.publish, &spec.consume).await?;
    let topics = &Peers::of(&topology.topics.resources, cluster);
    let access_check = AccessCheck { namespace: token.own_namespace(), inventory, topics };
    let (mut granted, allowed) =
        access_check.allowed_scope(&spec.publish, &spec.consume, spec.read);
    (granted.sha256, granted.application) = (Some(sha256), spec.application.clone());
    if !is_applied(token, entry.as_ref(), &granted) {
        put(context, token, broker, &ownership, &name, &granted).await?;
    }
    Ok(applied_report(name, allowed))
}
