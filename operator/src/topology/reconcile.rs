//! Takes a topic or a consumer group one step further.

use std::sync::Arc;

use kube::ResourceExt;

use super::{
    Family,
    placed::PlacedFields,
    plan::{Known, Step, next_step, wants_finalizer},
    routes::Routes,
};
use crate::{
    kinds::{Kind, Object},
    operator::Context,
    runtime::{Outcome, Report, api_of, set_finalizer},
    status::Success,
};

/// A policy has nothing in a broker: its users carry its values there.
pub async fn reconcile_policy<S: Kind>(policy: Arc<Object<S>>) -> Outcome<S> {
    Ok(Report::of(policy.valid_spec().map(|_| Success::valid())))
}

pub async fn reconcile_placed<S: Routes>(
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
            return Ok(match broker.apply::<S>(&name, &spec).await {
                Ok(()) => Report::of(Ok(Success::applied()))
                    .with_fields(PlacedFields { applied_name: Some(name) }),
                Err(fault) => fault.into(),
            });
        }
        Step::Destroy { broker, name } => {
            if let Err(fault) = broker.destroy::<S>(&name).await {
                return Ok(fault.into());
            }
        }
        Step::Release(why) => tracing::warn!(why, "its data stays in the broker"),
    }
    set_finalizer(kube, &object, false).await?;
    Ok(Report::nothing())
}
