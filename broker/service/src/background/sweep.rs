//! Appends due messages and expires leases, in topics and groups where no waiting receive does it.
//! Also finds the active partitions for all background jobs.

use std::{collections::HashSet, time::Duration};

use rowmq_api::Span;
use rowmq_commit::{Failure, Result, Snapshot, Target};
use rowmq_store::{Error as StoreError, PartitionWindows};

use super::{BackgroundJob, NextStep};
use crate::broker::Broker;

/// The shortest pause, so that timers which end close together share a commit.
const MIN_PAUSE: Duration = Duration::from_millis(50);

/// The result of this job also tells whether the database can be read, so that the health check
/// needs no statement of its own.
#[derive(Default)]
pub(super) struct TimerSweep(PartitionWindows);

impl BackgroundJob for TimerSweep {
    const NAME: &str = "sweep";
    const INTERVAL: Duration = Duration::from_millis(250);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        let result = sweep(broker, &self.0).await;
        broker.health.record_read(result.is_ok());
        if let Err(Failure::Store(StoreError::TableMissing(reason))) = &result {
            broker.health.record_missing_table(reason);
            if let Err(error) = broker.storage.store.migrate().await {
                tracing::debug!(
                    error = error.to_string(),
                    "the tables cannot be created again yet"
                );
            }
        }
        result
    }
}

async fn sweep(broker: &Broker, windows: &PartitionWindows) -> Result<NextStep> {
    let (mut session, Snapshot { now, catalog, .. }) = broker.storage.read().await?;
    let (mut partitions, active) = (windows.next(&catalog), &broker.active_partitions);
    if partitions.is_all() {
        active.update(&partitions, Vec::new());
    } else {
        active.update(&partitions, session.list_active_partitions(&partitions, now).await?);
        partitions = active.to_set();
    }
    let until = now + Span::from(TimerSweep::INTERVAL);
    let topics = session.list_due_times(&partitions, until).await?.into_iter();
    let topics = topics
        .filter_map(|(id, at)| Some((Target::Topic(catalog.topic_with_id(id)?.name.clone()), at)));
    let groups = session.list_lease_expiries(&partitions, until).await?.into_iter();
    let groups = groups
        .filter_map(|(id, at)| Some((Target::Group(catalog.group_with_id(id)?.name.clone()), at)));
    let (due, later): (Vec<_>, Vec<_>) = topics.chain(groups).partition(|(_, at)| *at <= now);
    let due: HashSet<_> = due.into_iter().map(|(target, _)| target).collect();
    due.into_iter().for_each(|target| broker.dispatcher.process_timers(target));
    let next = later.into_iter().map(|(_, at)| at.since(now).duration().max(MIN_PAUSE)).min();
    Ok(next.map_or(NextStep::AfterInterval, NextStep::After))
}
