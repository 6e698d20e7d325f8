//! Has due messages appended and lapsed leases taken back where no consumer is waiting to do it.

use std::time::Duration;

use rowmq_commit::{Failure, Result, Target};
use rowmq_store::Error as StoreError;

use super::{Chore, Pace};
use crate::broker::Broker;

/// Its result also says whether the database can be read, so that needs no statement of its own.
pub(super) struct Sweep;

impl Chore for Sweep {
    const NAME: &str = "sweep";
    const PAUSE: Duration = Duration::from_millis(250);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        let result = sweep(broker).await;
        broker.health.note_read(result.is_ok());
        if let Err(Failure::Store(StoreError::TableMissing(reason))) = &result {
            broker.health.note_missing_table(reason);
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

async fn sweep(broker: &Broker) -> Result<Pace> {
    let mut session = broker.storage.store.read().await?;
    let now = session.moment().await?.now;
    let topics = session.topics_with_due_messages(now).await?.into_iter().map(Target::Topic);
    let groups = session.groups_with_lapsed_leases(now).await?.into_iter().map(Target::Group);
    topics.chain(groups).for_each(|target| broker.dispatcher.tend(target));
    Ok(Pace::Rest)
}
