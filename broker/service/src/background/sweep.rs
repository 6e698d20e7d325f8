//! Appends due messages and expires leases, in topics and groups where no waiting receive does it.

use std::time::Duration;

use rowmq_commit::{Failure, Result, Target};
use rowmq_store::Error as StoreError;

use super::{BackgroundJob, NextStep};
use crate::broker::Broker;

/// The result of this job also tells whether the database can be read, so that the health check
/// needs no statement of its own.
pub(super) struct TimerSweep;

impl BackgroundJob for TimerSweep {
    const NAME: &str = "sweep";
    const INTERVAL: Duration = Duration::from_millis(250);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        let result = sweep(broker).await;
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

async fn sweep(broker: &Broker) -> Result<NextStep> {
    let mut session = broker.storage.store.read().await?;
    let now = session.read_clock().await?.now;
    let topics = session.list_topics_with_due_messages(now).await?.into_iter().map(Target::Topic);
    let groups = session.list_groups_with_expired_leases(now).await?.into_iter().map(Target::Group);
    topics.chain(groups).for_each(|target| broker.dispatcher.process_timers(target));
    Ok(NextStep::AfterInterval)
}
