//! Looking after what is stored: none of it is urgent, and all of it gives way to live messages.

mod compact;
mod dead_letters;
mod records;
mod summarise;
mod tally;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rand::seq::SliceRandom;
use rowmq_commit::Result;
use rowmq_store::PartitionId;

use super::{Background, Chore, Pace};
use crate::broker::Broker;

/// The longest that one step goes on starting pieces of work.
const STEP_TIME: Duration = Duration::from_millis(50);
/// A busy broker rests for this many times as long as the work took.
const BUSY_REST: u32 = 19;

pub(super) fn start(all: &mut Background, broker: &Arc<Broker>) {
    all.spawn(broker, Arc::new(Logs::default()));
    all.spawn(broker, Arc::new(dead_letters::Retention));
    all.spawn(broker, Arc::new(tally::Tallies));
    all.spawn(broker, Arc::new(records::Notes));
    all.spawn(broker, Arc::new(records::Expiry));
}

#[derive(Clone, Copy)]
enum Task {
    Summarise(PartitionId),
    Compact(PartitionId),
}

/// Summarises and compacts the logs.
#[derive(Default)]
struct Logs {
    /// What was due at the last look, in no order, so that brokers seldom meet.
    due: Mutex<Vec<Task>>,
}

impl Chore for Logs {
    const NAME: &str = "upkeep";
    const PAUSE: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        if self.due.lock().is_empty() {
            let due = due(broker).await?;
            *self.due.lock() = due;
        }
        let (started, mut result) = (Instant::now(), Ok(Pace::Rest));
        let next = || self.due.lock().pop();
        while started.elapsed() < STEP_TIME
            && let Some(task) = next()
        {
            let done = match task {
                Task::Summarise(partition) => summarise::step(broker, partition).await,
                Task::Compact(partition) => compact::step(broker, partition).await,
            };
            // A damaged partition does not stop the others.
            result = result.and(done.map(|()| Pace::Hurry));
        }
        match result? {
            Pace::Hurry => Ok(give_way(broker, started.elapsed()).await),
            pace => Ok(pace),
        }
    }
}

async fn due(broker: &Broker) -> Result<Vec<Task>> {
    let (mut session, snapshot) = broker.storage.read().await?;
    let mut due = Vec::new();
    due.extend(
        session.partitions_to_summarise(snapshot.now).await?.into_iter().map(Task::Summarise),
    );
    due.extend(session.partitions_to_compact(snapshot.now).await?.into_iter().map(Task::Compact));
    due.shuffle(&mut rand::rng());
    Ok(due)
}

/// Rests for as long as the work took, and much longer if transactions keep running meanwhile.
async fn give_way(broker: &Broker, worked: Duration) -> Pace {
    let (worked, (_, before)) = (worked.min(4 * STEP_TIME), broker.storage.store.usage());
    tokio::time::sleep(worked).await;
    let is_busy = broker.storage.store.usage().1.saturating_sub(before) > worked / 10;
    if is_busy { Pace::Wait(worked * (BUSY_REST - 1)) } else { Pace::Hurry }
}
