//! Maintenance of stored data. None of it is urgent, and it gives way to publishes and receives.

mod compact;
mod dead_letters;
mod records;
mod rollup;
mod summarise;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rand::seq::SliceRandom;
use rowmq_commit::Result;
use rowmq_store::{PartitionId, PartitionSet, PartitionWindows};

use super::{Background, BackgroundJob, NextStep};
use crate::broker::Broker;

/// A step starts no new task after this time.
const STEP_TIME: Duration = Duration::from_millis(50);
/// A busy broker pauses for this many times as long as the step worked.
const BUSY_PAUSE_FACTOR: u32 = 19;

pub(super) fn start(background: &mut Background, broker: &Arc<Broker>) {
    background.spawn(broker, Arc::new(LogMaintenance::default()));
    background.spawn(broker, Arc::new(dead_letters::DeadLetterRetention::default()));
    background.spawn(broker, Arc::new(rollup::StatsRollup::default()));
    background.spawn(broker, Arc::new(records::RecordWriter::default()));
    background.spawn(broker, Arc::new(records::RecordExpiry));
}

#[derive(Clone, Copy)]
enum Task {
    Summarise(PartitionId),
    Compact(PartitionId),
}

/// Summarises and compacts the logs.
#[derive(Default)]
struct LogMaintenance {
    /// The tasks that were due at the last check. They are shuffled, so that two brokers seldom
    /// work on one partition at once.
    due: Mutex<Vec<Task>>,
    windows: PartitionWindows,
}

impl BackgroundJob for LogMaintenance {
    const NAME: &str = "upkeep";
    const INTERVAL: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        if self.due.lock().is_empty() {
            let due = due(broker, &broker.next_partitions(&self.windows)).await?;
            *self.due.lock() = due;
        }
        let (started, mut result) = (Instant::now(), Ok(NextStep::AfterInterval));
        let next = || self.due.lock().pop();
        while started.elapsed() < STEP_TIME
            && let Some(task) = next()
        {
            let done = match task {
                Task::Summarise(partition) => summarise::step(broker, partition).await,
                Task::Compact(partition) => compact::step(broker, partition).await,
            };
            // Go on after an error, so that a damaged partition does not stop the others.
            result = result.and(done.map(|()| NextStep::Immediately));
        }
        match result? {
            NextStep::Immediately => Ok(throttle(broker, started.elapsed()).await),
            next => Ok(next),
        }
    }
}

async fn due(broker: &Broker, partitions: &PartitionSet) -> Result<Vec<Task>> {
    let (mut session, snapshot) = broker.storage.read().await?;
    let to_summarise = session.list_partitions_to_summarise(partitions, snapshot.now).await?;
    let to_compact = session.list_partitions_to_compact(partitions, snapshot.now).await?;
    let mut due = Vec::from_iter(to_summarise.into_iter().map(Task::Summarise));
    due.extend(to_compact.into_iter().map(Task::Compact));
    due.shuffle(&mut rand::rng());
    Ok(due)
}

/// Sleeps for as long as the step worked. If the database was busy meanwhile, asks for a much
/// longer pause.
async fn throttle(broker: &Broker, worked: Duration) -> NextStep {
    let (worked, before) = (worked.min(4 * STEP_TIME), broker.storage.store.usage().waited);
    tokio::time::sleep(worked).await;
    let is_busy = broker.storage.store.usage().waited.saturating_sub(before) > worked / 10;
    if is_busy { NextStep::After(worked * (BUSY_PAUSE_FACTOR - 1)) } else { NextStep::Immediately }
}
