//! Reconciles one topic, consumer group or policy.

use std::sync::Arc;

use kube::ResourceExt;
use rowmq_api::Name;

use super::{
    access::AccessCheck,
    ownership::check_ownership,
    peers::Peers,
    plan::{References, Step, next_step, wants_finalizer},
};
use crate::{
    broker::{Broker, Ownership, Routes, is_applied},
    context::{Context, Informers},
    kinds::{Kind, Object},
    resources::{BrokerResource, BrokerResourceFields, TopicOrGroup, cluster::ClusterSpec},
    runtime::{EventType, ReconcileResult, Report, api_of, set_finalizer},
    status::{Fault, Ready, Reason},
};

/// Only validates the policy. Its values reach the broker with the topics or groups that use it.
pub async fn reconcile_policy<S: Kind>(policy: Arc<Object<S>>) -> ReconcileResult<S> {
    Ok(Report::of(policy.valid_spec().map(|_| Ready::valid())))
}

pub async fn reconcile_topic_or_group<S: TopicOrGroup + Routes>(
    context: &Context,
    informers: &Informers<S>,
    mut object: Arc<Object<S>>,
) -> ReconcileResult<S> {
    let kube = &context.runtime.kube;
    if object.is_deleted() && object.has_finalizer() {
        // Read the resource from the API server, so that a stale cache never causes data to be
        // deleted.
        object = Arc::new(api_of(kube, &object).get(&object.name_any()).await?);
    }
    // Set the finalizer before the broker is changed, so that a deletion cannot miss the new
    // object.
    set_finalizer(kube, &object, wants_finalizer(&object)).await?;

    let cluster = context.clusters.informer.get(object.cluster_key());
    let policy = informers.policies.get(object.policy_key());
    let connection = cluster.as_ref().and_then(|cluster| context.clusters.connections.get(cluster));
    let references =
        References { cluster: cluster.as_deref(), connection, policy: policy.as_deref() };
    match next_step(&object, references) {
        Step::Wait => return Ok(Report::nothing()),
        Step::Report(fault) => return Ok(fault.into()),
        Step::Apply { broker, name, spec } => {
            let Some(cluster) = &cluster else { return Ok(Report::nothing()) };
            let applied = apply(context, informers, &object, cluster, &broker, &name, &spec).await;
            return Ok(applied.map_or_else(fault_report, |()| applied_report(name, Ok(()))));
        }
        Step::Delete { broker, name } => {
            if let Err(fault) = broker.delete::<S>(&object.manager(), &name).await {
                return Ok(fault.into());
            }
        }
        Step::Retain(why) => {
            let note = format!("Nothing is deleted from the broker: {why}");
            context.runtime.record_event(&object, EventType::Warning, "Retained", &note);
        }
    }
    set_finalizer(kube, &object, false).await?;
    Ok(Report::nothing())
}

async fn apply<S: TopicOrGroup + Routes>(
    context: &Context,
    informers: &Informers<S>,
    object: &Object<S>,
    cluster: &Object<ClusterSpec>,
    broker: &Broker,
    name: &Name,
    spec: &S::Stored,
) -> Result<(), Fault> {
    let entry = broker.look_up::<S>(name).await?;
    let ownership =
        check_ownership(object, name, entry.as_ref(), &Peers::of(&informers.resources, cluster))?;
    if let subscriptions @ [_, ..] = S::subscriptions(spec) {
        let names: Vec<_> = subscriptions.iter().map(|to| to.topic.clone()).collect();
        let inventory = &broker.inventory(&names, &[]).await?;
        let topics = &Peers::of(&context.topology.topics.resources, cluster);
        AccessCheck { namespace: object.own_namespace(), inventory, topics }
            .check_subscriptions(subscriptions)?;
    }
    if !is_applied(object, entry.as_ref(), spec) {
        put(context, object, broker, &ownership, name, spec).await?;
    }
    Ok(())
}

/// Stores a resource's configuration. Then requests an audit, because the change may affect what
/// other resources are allowed.
pub async fn put<S: Routes>(
    context: &Context,
    object: &Object<S>,
    broker: &Broker,
    ownership: &Ownership,
    name: &Name,
    spec: &S::Stored,
) -> Result<(), Fault> {
    broker.put::<S>(&object.manager(), ownership, name, spec).await?;
    context.topology.audits.request(object.cluster_key());
    if *ownership != Ownership::Own {
        let note = format!("Took over the existing {} {name}", S::STORED_AS);
        context.runtime.record_event(object, EventType::Normal, "Adopted", &note);
    }
    Ok(())
}

/// The report of a resource that owns `name` in the broker.
pub fn applied_report<S: BrokerResource>(name: Name, allowed: Result<(), Fault>) -> Report<S> {
    let fields = BrokerResourceFields { applied_name: Some(name) };
    Report::of(allowed.map(|()| Ready::applied())).with_fields(fields)
}

/// The report of a failed apply. A resource that has lost its name clears `appliedName`, so that it
/// cannot take the name back after the database is emptied.
pub fn fault_report<S: BrokerResource>(fault: Fault) -> Report<S> {
    let is_lost = Reason::OWNERSHIP_REASONS.contains(&fault.reason);
    let report = Report::from(fault);
    if is_lost { report.with_fields(BrokerResourceFields::default()) } else { report }
}
