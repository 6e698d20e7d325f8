//! Takes a topic or a consumer group one step further.

use std::sync::Arc;

use kube::ResourceExt;
use rowmq_api::Name;

use super::{
    Family,
    access::Rights,
    claim::{Claim, claim},
    declared::{Declared, DeclaredFields},
    inventory::{Peers, is_held},
    placed::Placed,
    plan::{Known, Step, next_step, wants_finalizer},
    routes::Routes,
};
use crate::{
    cluster::{Broker, ClusterSpec},
    kinds::{Kind, Object},
    operator::Context,
    runtime::{EventType, Outcome, Report, api_of, set_finalizer},
    status::{Fault, Reason, Success},
};

/// A policy has nothing in a broker: its users carry its values there.
pub async fn reconcile_policy<S: Kind>(policy: Arc<Object<S>>) -> Outcome<S> {
    Ok(Report::of(policy.valid_spec().map(|_| Success::valid())))
}

pub async fn reconcile_placed<S: Placed + Routes>(
    context: &Context,
    family: &Family<S>,
    mut object: Arc<Object<S>>,
) -> Outcome<S> {
    let kube = &context.runtime.kube;
    if object.is_deleted() && object.has_finalizer() {
        // Data is never destroyed on the word of a cache.
        object = Arc::new(api_of(kube, &object).get(&object.name_any()).await?);
    }
    set_finalizer(kube, &object, wants_finalizer(&object)).await?;

    let cluster = context.clusters.tracker.get(object.cluster_key());
    let policy = family.policies.get(object.policy_key());
    let connection = cluster.as_ref().and_then(|cluster| context.clusters.links.get(cluster));
    let known = Known { cluster: cluster.as_deref(), connection, policy: policy.as_deref() };
    match next_step(&object, known) {
        Step::Wait => return Ok(Report::nothing()),
        Step::Report(fault) => return Ok(fault.into()),
        Step::Apply { broker, name, spec } => {
            let Some(cluster) = &cluster else { return Ok(Report::nothing()) };
            let applied = apply(context, family, &object, cluster, &broker, &name, &spec).await;
            return Ok(applied.map_or_else(refused, |()| holding(name, Ok(()))));
        }
        Step::Destroy { broker, name } => {
            if let Err(fault) = broker.destroy::<S>(&object.manager(), &name).await {
                return Ok(fault.into());
            }
        }
        Step::Release(why) => {
            let note = format!("Nothing is deleted from the broker: {why}");
            context.runtime.publish(&object, EventType::Warning, "Retained", &note);
        }
    }
    set_finalizer(kube, &object, false).await?;
    Ok(Report::nothing())
}

async fn apply<S: Placed + Routes>(
    context: &Context,
    family: &Family<S>,
    object: &Object<S>,
    cluster: &Object<ClusterSpec>,
    broker: &Broker,
    name: &Name,
    spec: &S::Stored,
) -> Result<(), Fault> {
    let entry = broker.look_up::<S>(name).await?;
    let claim = claim(object, name, entry.as_ref(), &Peers::of(&family.users, cluster))?;
    if let subscriptions @ [_, ..] = S::subscriptions(spec) {
        let names: Vec<_> = subscriptions.iter().map(|to| to.topic.clone()).collect();
        let inventory = &broker.inventory(&names, &[]).await?;
        let topics = &Peers::of(&context.topology.topics.users, cluster);
        Rights { namespace: object.own_namespace(), inventory, topics }
            .to_subscribe(subscriptions)?;
    }
    if !is_held(object, entry.as_ref(), spec) {
        put(context, object, broker, &claim, name, spec).await?;
    }
    Ok(())
}

/// Stores a resource's configuration, which may change what others are allowed.
pub async fn put<S: Routes>(
    context: &Context,
    object: &Object<S>,
    broker: &Broker,
    claim: &Claim,
    name: &Name,
    spec: &S::Stored,
) -> Result<(), Fault> {
    broker.put::<S>(&object.manager(), claim, name, spec).await?;
    context.topology.audits.request(object.cluster_key());
    if *claim != Claim::Own {
        let note = format!("Took over the existing {} {name}", S::STORED_AS);
        context.runtime.publish(object, EventType::Normal, "Adopted", &note);
    }
    Ok(())
}

/// The report of a resource that has `name` in the broker.
pub fn holding<S: Declared>(name: Name, verdict: Result<(), Fault>) -> Report<S> {
    let fields = DeclaredFields { applied_name: Some(name) };
    Report::of(verdict.map(|()| Success::applied())).with_fields(fields)
}

/// A resource that has lost its name forgets it, so that it cannot claim it back after a wipe.
pub fn refused<S: Declared>(fault: Fault) -> Report<S> {
    let is_lost = Reason::OF_OWNERSHIP.contains(&fault.reason);
    let report = Report::from(fault);
    if is_lost { report.with_fields(DeclaredFields::default()) } else { report }
}
