//! A group's figures, and the scaling of its consumers.
//!
//! No watch sees a backlog change, so this works in rounds: it measures every group, scales their
//! workloads, and then writes the figures that have changed.

mod decide;
mod figures;
mod group;
mod workload;

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

pub use figures::{GroupFigures, define_figures};
use futures::{StreamExt, stream};
use group::Followed;
use tokio::time::MissedTickBehavior;
use workload::{Obstacle, Workload};

use crate::{
    operator::Context,
    runtime::{EventType, Runtime},
};

/// Calls that are under way at once.
const CONCURRENCY: usize = 16;
/// For one call. A round waits for all of its calls.
const DEADLINE: Duration = Duration::from_secs(10);

/// Makes a round at each `interval`, for ever.
pub async fn follow(context: &Context, interval: Duration) {
    context.runtime.warmed_up().await;
    let mut ticks = tokio::time::interval(interval);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut groups = Vec::new();
    loop {
        ticks.tick().await;
        refresh(context, &mut groups);
        stream::iter(&mut groups)
            .for_each_concurrent(CONCURRENCY, |group| group.measure(context))
            .await;
        // Measuring takes a while, and a group that was paused meanwhile must not be scaled.
        refresh(context, &mut groups);
        stream::iter(by_workload(&mut groups))
            .for_each_concurrent(CONCURRENCY, |(workload, groups)| {
                scale(&context.runtime, workload, groups)
            })
            .await;
        stream::iter(&mut groups)
            .for_each_concurrent(CONCURRENCY, |group| group.show(context))
            .await;
    }
}

/// Makes `groups` those of the cache, each with what is remembered about it.
fn refresh(context: &Context, groups: &mut Vec<Followed>) {
    let mut known: HashMap<_, _> =
        groups.drain(..).map(|old| (old.group.metadata.uid.clone(), old)).collect();
    for group in context.topology.groups.users.store.state() {
        let mut followed =
            known.remove(&group.metadata.uid).unwrap_or_else(|| Followed::new(group.clone()));
        followed.group = group;
        groups.push(followed);
    }
}

fn by_workload(groups: &mut [Followed]) -> HashMap<Workload, Vec<&mut Followed>> {
    let mut workloads = HashMap::<_, Vec<_>>::new();
    for group in groups {
        if let Some(workload) = group.workload() {
            workloads.entry(workload).or_default().push(group);
        }
    }
    workloads
}

async fn scale(runtime: &Runtime, workload: Workload, mut groups: Vec<&mut Followed>) {
    let obstacle = resize(runtime, &workload, &mut groups).await.err();
    for group in groups {
        group.note(runtime, obstacle.as_ref());
    }
}

/// A workload that serves several groups follows the one that asks for most, so they never fight.
async fn resize(
    runtime: &Runtime,
    workload: &Workload,
    groups: &mut [&mut Followed],
) -> Result<(), Obstacle> {
    let (current, now) = (workload.replicas(&runtime.kube).await?, Instant::now());
    let wishes = groups.iter_mut().map(|followed| (followed.wish(current, now), &followed.group));
    if let Some((wanted, group)) = wishes.max_by_key(|(wish, _)| *wish)
        && wanted != current
    {
        workload.scale(&runtime.kube, wanted).await?;
        let note = format!("Scaled {workload} from {current} to {wanted} replicas");
        runtime.publish(group, EventType::Normal, "ConsumersScaled", &note);
    }
    Ok(())
}

async fn in_time<T>(call: impl Future<Output = T>) -> Option<T> {
    tokio::time::timeout(DEADLINE, call).await.ok()
}
