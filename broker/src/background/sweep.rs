//! Has due messages appended and lapsed leases taken back where no consumer is waiting to do it.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rowmq_store::Error as StoreError;

use super::{Chore, Pace};
use crate::{
    commit::Target,
    failure::{Failure, Result},
    service::Broker,
};

/// A database that neither answers nor fails counts as away after this.
const SILENCE: Duration = Duration::from_secs(5);

/// The sweep's result doubles as the readiness check, so that probes cost the database nothing.
pub(crate) struct Health {
    answered_at: Mutex<Option<Instant>>,
}

impl Health {
    /// For a database that has just answered.
    pub fn new() -> Self {
        Self { answered_at: Mutex::new(Some(Instant::now())) }
    }

    pub fn database_answers(&self) -> bool {
        self.answered_at.lock().is_some_and(|at| at.elapsed() < SILENCE)
    }
}

impl Chore for Health {
    const NAME: &str = "sweep";
    const PAUSE: Duration = Duration::from_millis(250);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        let result = sweep(broker).await;
        let before =
            std::mem::replace(&mut *self.answered_at.lock(), result.is_ok().then(Instant::now));
        match &result {
            Ok(_) if before.is_none() => tracing::info!("the database is back"),
            Err(Failure::Store(StoreError::TableMissing(_))) => {
                if let Err(error) = broker.storage.store.migrate().await {
                    tracing::debug!(
                        error = error.to_string(),
                        "the tables cannot be created again yet"
                    );
                }
            }
            _ => {}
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
