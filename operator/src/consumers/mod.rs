//! The stats in a group's status, and the autoscaling of its consumers.
//!
//! No watch reports a change of backlog, so this module polls. Each pass reads the stats of every
//! group, scales the workloads, and then writes the stats that have changed. The write comes last
//! because it includes the result of the scaling.

mod decide;
mod group;
mod workload;

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use group::GroupState;
use tokio::time::MissedTickBehavior;
use workload::{ScaleError, Workload};

use crate::{
    context::Context,
    runtime::{EventType, Runtime},
};

/// How many calls run at once.
const CONCURRENCY: usize = 16;
/// The timeout of one call. A pass waits for all of its calls.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// Runs a pass at each `interval`, forever.
pub async fn run(context: &Context, interval: Duration) {
    context.runtime.wait_for_cache_sync().await;
    let mut ticks = tokio::time::interval(interval);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut groups = Vec::new();
    loop {
        ticks.tick().await;
        refresh(context, &mut groups);
        stream::iter(&mut groups)
            .for_each_concurrent(CONCURRENCY, |group| group.read_stats(context))
            .await;
        // Refresh again: reading the stats takes time, and a group that was paused meanwhile must
        // not be scaled.
        refresh(context, &mut groups);
        stream::iter(by_workload(&mut groups))
            .for_each_concurrent(CONCURRENCY, |(workload, groups)| {
                scale(&context.runtime, workload, groups)
            })
            .await;
        stream::iter(&mut groups)
            .for_each_concurrent(CONCURRENCY, |group| group.update_status(context))
            .await;
    }
}

/// Updates `groups` from the cache. A group that still exists keeps its state.
fn refresh(context: &Context, groups: &mut Vec<GroupState>) {
    let mut known: HashMap<_, _> = groups.drain(..).map(|old| (old.group.own_uid(), old)).collect();
    for group in context.topology.groups.resources.store.state() {
        let mut state =
            known.remove(&group.own_uid()).unwrap_or_else(|| GroupState::new(group.clone()));
        state.group = group;
        groups.push(state);
    }
}

fn by_workload(groups: &mut [GroupState]) -> HashMap<Workload, Vec<&mut GroupState>> {
    let mut workloads = HashMap::<_, Vec<_>>::new();
    for group in groups {
        if let Some(workload) = group.workload() {
            workloads.entry(workload).or_default().push(group);
        }
    }
    workloads
}

async fn scale(runtime: &Runtime, workload: Workload, mut groups: Vec<&mut GroupState>) {
    let scale_error = try_scale(runtime, &workload, &mut groups).await.err();
    for group in groups {
        group.record_scaling(runtime, scale_error.as_ref());
    }
}

/// Scales a workload to the largest count that any of its groups needs, so that groups which share
/// a workload do not undo each other's scaling.
async fn try_scale(
    runtime: &Runtime,
    workload: &Workload,
    groups: &mut [&mut GroupState],
) -> Result<(), ScaleError> {
    let (current, now) = (workload.replicas(&runtime.kube).await?, Instant::now());
    let desired =
        groups.iter_mut().map(|state| (state.desired_replicas(current, now), &state.group));
    if let Some((wanted, group)) = desired.max_by_key(|(replicas, _)| *replicas)
        && wanted != current
    {
        workload.scale(&runtime.kube, wanted).await?;
        let note = format!("Scaled {workload} from {current} to {wanted} replicas");
        runtime.record_event(group, EventType::Normal, "ConsumersScaled", &note);
    }
    Ok(())
}

async fn with_timeout<T>(call: impl Future<Output = T>) -> Option<T> {
    tokio::time::timeout(CALL_TIMEOUT, call).await.ok()
}
