//! Checks that the database still takes writes, keeps them safe, and is the same database.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rowmq_commit::Result;
use rowmq_store::{Error as StoreError, Store};

use super::{Background, Chore, Pace};
use crate::broker::Broker;

pub(super) fn start(all: &mut Background, broker: &Arc<Broker>) {
    all.spawn(broker, Arc::new(Writes));
    all.spawn(broker, Arc::new(Database::default()));
    if broker.storage.store.is_server() {
        all.spawn(broker, Arc::new(Address));
    }
}

/// Finds out whether a publish would work.
struct Writes;

impl Writes {
    /// Longer than the pause between heartbeats, so that a healthy broker makes no extra commit.
    const COMMIT_EVERY: Duration = Duration::from_secs(7);

    /// Only a real commit shows a full disk, or a synchronous standby that has gone.
    async fn probe(store: &Store) -> Result<(), StoreError> {
        store.probe_rights().await?;
        if store.committed_at().is_none_or(|at| at.elapsed() > Self::COMMIT_EVERY) {
            store.probe_commit(rand::random()).await?;
        }
        Ok(())
    }
}

impl Chore for Writes {
    const NAME: &str = "write probe";
    const PAUSE: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        let result = Self::probe(&broker.storage.store).await;
        // A lock shows nothing. If it lasts, the last good result grows too old to count.
        if !matches!(result, Err(StoreError::Contended(_))) {
            broker.health.note_write(result.is_ok());
        }
        result?;
        Ok(Pace::Rest)
    }
}

/// Reads the database's id and its durability settings, at intervals and after a lost connection.
#[derive(Default)]
struct Database {
    /// The time and the store's epoch of the last check.
    checked: Mutex<Option<(Instant, u64)>>,
}

impl Database {
    const CHECK_EVERY: Duration = Duration::from_secs(5);
}

impl Chore for Database {
    const NAME: &str = "database check";
    const PAUSE: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        let (store, checked) = (&broker.storage.store, *self.checked.lock());
        let epoch = store.epoch();
        if checked.is_none_or(|(at, then)| then != epoch || at.elapsed() >= Self::CHECK_EVERY) {
            store.check_settings().await?;
            identify(broker).await?;
            *self.checked.lock() = Some((Instant::now(), epoch));
        }
        Ok(Pace::Rest)
    }
}

/// Reads the database's id. A database that has none is given a new one.
pub(crate) async fn identify(broker: &Broker) -> Result<()> {
    let id = broker.cluster().await?.id;
    if !broker.health.is_known_database(&id) {
        let now = broker.storage.store.read().await?.moment().await?.now;
        broker.health.note_database(id, now);
    }
    Ok(())
}

/// Follows the database's address to another server while the old one still answers.
struct Address;

impl Chore for Address {
    const NAME: &str = "address check";
    const PAUSE: Duration = Duration::from_secs(15);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        broker.storage.store.check_address().await?;
        Ok(Pace::Rest)
    }
}
