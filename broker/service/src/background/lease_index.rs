//! Turns the lease index on, once a cursor wants it and every broker can read it. Older brokers
//! cannot start afterwards, so a database in which no cursor has many open leases never gets it.

use std::time::{Duration, Instant};

use rowmq_commit::{Result, transact};
use rowmq_engine::Millis;
use rowmq_store::Feature;

use super::{BackgroundJob, NextStep};
use crate::broker::{Broker, versions};

/// A broker that was cut off from the database has this long to send a heartbeat again.
const RECONNECT_TIME: Duration = Duration::from_secs(15);
const FEATURE: Feature = Feature::LEASE_INDEX;

pub(super) struct LeaseIndexSwitch {
    pub started_at: Instant,
}

impl BackgroundJob for LeaseIndexSwitch {
    const NAME: &str = "lease index";
    const INTERVAL: Duration = Duration::from_secs(1);

    async fn wait_for_work(&self, broker: &Broker) {
        broker.storage.lease_index_wanted.notified().await;
    }

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        // After an outage of the database, a broker that is running looks like one that has crashed.
        let failed_at = broker.health.read_failed_at();
        if failed_at.is_some_and(|at| at.elapsed() < RECONNECT_TIME) {
            return Ok(NextStep::AfterInterval);
        }
        let (mut session, snapshot) = broker.storage.read().await?;
        // There may also have been an outage just before this broker started.
        let is_new = session.is_shared() && self.started_at.elapsed() < RECONNECT_TIME;
        let can_read = |reads: &[String]| reads.iter().any(|it| it == FEATURE.name);
        if snapshot.catalog.max_listed_leases().is_some()
            || (is_new
                && !session.list_brokers(Millis(0)).await?.iter().all(|it| can_read(&it.reads)))
        {
            return Ok(NextStep::AfterInterval);
        }
        drop(session);
        // While an older broker is live, this fails, and the log names that broker once.
        let catalog = transact!(broker.storage, |tx| {
            let mut edit = tx.lock_catalog(broker.storage.cached_catalog()).await?;
            versions::require(tx, &mut edit, FEATURE, "a partition with many open leases").await?;
            Ok(tx.update_catalog(edit).await?)
        })
        .await?;
        broker.storage.cache_catalog(catalog);
        tracing::warn!(feature = FEATURE.name, "brokers without this feature can no longer start");
        Ok(NextStep::AfterInterval)
    }
}
