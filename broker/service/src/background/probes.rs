//! Checks that the database accepts writes, has durable settings, and has not been replaced.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rowmq_commit::Result;
use rowmq_store::{Error as StoreError, Store};

use super::{Background, BackgroundJob, NextStep};
use crate::broker::Broker;

pub(super) fn start(background: &mut Background, broker: &Arc<Broker>) {
    background.spawn(broker, Arc::new(WriteProbe));
    background.spawn(broker, Arc::new(DatabaseCheck::default()));
    if broker.storage.store.is_server() {
        background.spawn(broker, Arc::new(AddressCheck));
    }
}

/// Checks whether a publish would work.
struct WriteProbe;

impl WriteProbe {
    /// Longer than the heartbeat interval, so that a healthy broker makes no extra commit.
    const COMMIT_EVERY: Duration = Duration::from_secs(7);

    /// Checks the write privileges, and commits if nothing else has committed recently. Only a real
    /// commit detects a full disk or a lost synchronous standby.
    async fn probe(store: &Store) -> Result<(), StoreError> {
        store.probe_write_access().await?;
        if store.committed_at().is_none_or(|at| at.elapsed() > Self::COMMIT_EVERY) {
            store.probe_commit(rand::random()).await?;
        }
        Ok(())
    }
}

impl BackgroundJob for WriteProbe {
    const NAME: &str = "write probe";
    const INTERVAL: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        let result = Self::probe(&broker.storage.store).await;
        // A lock conflict says nothing about health. If it lasts, the last success becomes too old
        // to count.
        if !matches!(result, Err(StoreError::Contended(_))) {
            broker.health.record_write(result.is_ok());
        }
        result?;
        Ok(NextStep::AfterInterval)
    }
}

/// Reads the database's id and durability settings, periodically and after a lost connection.
#[derive(Default)]
struct DatabaseCheck {
    /// The time and the store's epoch of the last check.
    checked: Mutex<Option<(Instant, u64)>>,
}

impl DatabaseCheck {
    const CHECK_EVERY: Duration = Duration::from_secs(5);
}

impl BackgroundJob for DatabaseCheck {
    const NAME: &str = "database check";
    const INTERVAL: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        let (store, checked) = (&broker.storage.store, *self.checked.lock());
        let epoch = store.epoch();
        if checked.is_none_or(|(at, then)| then != epoch || at.elapsed() >= Self::CHECK_EVERY) {
            store.check_settings().await?;
            check_database_id(broker).await?;
            *self.checked.lock() = Some((Instant::now(), epoch));
        }
        Ok(NextStep::AfterInterval)
    }
}

/// Reads the database's id and records it in the broker's health. A database without an id gets a
/// new one.
pub(crate) async fn check_database_id(broker: &Broker) -> Result<()> {
    let id = broker.cluster().await?.id;
    if !broker.health.is_known_database(&id) {
        let now = broker.storage.store.read().await?.read_clock().await?.now;
        broker.health.record_database_id(id, now);
    }
    Ok(())
}

/// Detects that the database's address leads to another server while the old server still responds.
struct AddressCheck;

impl BackgroundJob for AddressCheck {
    const NAME: &str = "address check";
    const INTERVAL: Duration = Duration::from_secs(15);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        broker.storage.store.check_address().await?;
        Ok(NextStep::AfterInterval)
    }
}
