//! Takes a topic or a consumer group one step further.

use std::sync::Arc;

use kube::ResourceExt;

use super::{Context, Family, broker::Routes};
use crate::{
    decide::{Known, Step, next_step, wants_finalizer},
    kinds::Object,
    runtime::{Outcome, api_of, set_finalizer},
    status::Success,
};

pub async fn reconcile_placed<S: Routes>(
    context: &Context,
    family: &Family<S>,
    mut object: Arc<Object<S>>,
) -> Outcome {
    let kube = &context.kube;
    if object.is_deleted() && object.has_finalizer() {
        // Data is never destroyed on the word of a cache.
        object = Arc::new(api_of(kube, &object).get(&object.name_any()).await?);
    }
    set_finalizer(kube, &object, wants_finalizer(&object)).await?;

    let cluster = context.clusters.get(object.cluster_key());
    let policy = family.policies.get(object.policy_key());
    let connection = cluster.as_ref().and_then(|cluster| context.links.get(cluster));
    let known = Known { cluster: cluster.as_deref(), connection, policy: policy.as_deref() };
    match next_step(&object, known) {
        Step::Wait => return Ok(None),
        Step::Report(fault) => return Ok(Some(Err(fault))),
        Step::Apply { broker, name, spec } => {
            let applied = broker.apply::<S>(&name, &spec).await;
            return Ok(Some(applied.map(|()| Success::Applied(name))));
        }
        Step::Destroy { broker, name } => {
            if let Err(fault) = broker.destroy::<S>(&name).await {
                return Ok(Some(Err(fault)));
            }
        }
        Step::Release(why) => tracing::warn!(why, "its data stays in the broker"),
    }
    set_finalizer(kube, &object, false).await?;
    Ok(None)
}
