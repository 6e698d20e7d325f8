//! Relays the outbox, and deletes old dedup records and producer transactions. Each job reads
//! before it writes, so an idle broker writes nothing.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rowmq_api::Span;
use rowmq_commit::{Result, transact};
use rowmq_engine::Millis;
use rowmq_store::{Session, TopicId};

use super::{Background, BackgroundJob, NextStep};
use crate::broker::Broker;

/// A transaction's decision is kept for as long as the idempotency record of its prepare can last.
const DECISION_RETENTION: Span = Span::from_secs(3600);

pub(super) fn start(background: &mut Background, broker: &Arc<Broker>) {
    background.spawn(broker, Arc::new(OutboxRelay::default()));
    background.spawn(broker, Arc::new(PublishRecordExpiry));
    background.spawn(broker, Arc::new(DeletedTopicCleanup));
}

#[derive(Default)]
struct OutboxRelay {
    polled_at: Mutex<Option<Instant>>,
    found_at: Mutex<Option<Instant>>,
}

impl OutboxRelay {
    /// An outbox that has been empty for this long is polled only every `IDLE_INTERVAL`.
    const IDLE_AFTER: Duration = Duration::from_secs(60);
    const IDLE_INTERVAL: Duration = Duration::from_secs(1);
}

impl BackgroundJob for OutboxRelay {
    const NAME: &str = "outbox";
    const INTERVAL: Duration = Duration::from_millis(50);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        let within =
            |at: &Mutex<Option<Instant>>, time| at.lock().is_some_and(|at| at.elapsed() < time);
        if !within(&self.found_at, Self::IDLE_AFTER) && within(&self.polled_at, Self::IDLE_INTERVAL)
        {
            return Ok(NextStep::AfterInterval);
        }
        let found = broker.relay_outbox().await?;
        *self.polled_at.lock() = Some(Instant::now());
        if found {
            *self.found_at.lock() = Some(Instant::now());
        }
        Ok(NextStep::immediately_if(found))
    }
}

/// Deletes expired dedup records, and transactions that were decided long enough ago.
struct PublishRecordExpiry;

impl BackgroundJob for PublishRecordExpiry {
    const NAME: &str = "expiry";
    const INTERVAL: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        let mut session = broker.storage.store.read().await?;
        let now = session.read_clock().await?.now;
        let keys = session.list_expired_dedup_keys(now).await?;
        let decided = session.list_decided_transaction_ids(now - DECISION_RETENTION).await?;
        if !decided.is_empty() {
            // Fail if the clock has stepped back since `now`, because the rows may then not be old
            // enough.
            session.read_clock().await?.check_not_before(now)?;
        }
        drop(session);
        if !keys.is_empty() {
            transact!(broker.storage, |tx| {
                let now = tx.read_clock().await?.now;
                tx.delete_dedup_records(keys.clone(), now).await?;
                Ok(tx.read_clock().await?.check_not_before(now)?)
            })
            .await?;
        }
        if !decided.is_empty() {
            transact!(broker.storage, |tx| Ok(tx.delete_transactions(&decided).await?)).await?;
        }
        // A few remaining rows wait for the next interval, which avoids a commit for each row.
        Ok(NextStep::immediately_if(keys.len().max(decided.len()) >= 1000))
    }
}

/// Deletes the prepared messages and the dedup records of deleted topics.
struct DeletedTopicCleanup;

impl BackgroundJob for DeletedTopicCleanup {
    const NAME: &str = "deleted topics";
    const INTERVAL: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        let Some(topic) = broker.storage.store.read().await?.get_first_deleted_topic().await?
        else {
            return Ok(NextStep::AfterInterval);
        };
        transact!(broker.storage, |tx| clean_up(broker, tx, topic).await).await?;
        Ok(NextStep::Immediately)
    }
}

async fn clean_up(broker: &Broker, tx: &mut Session, topic: TopicId) -> Result<()> {
    let (prepared, ids): (Vec<_>, Vec<_>) =
        tx.list_prepared_message_ids(topic).await?.into_iter().unzip();
    let keys = tx.list_dedup_keys_of_topic(topic).await?;
    if prepared.is_empty() && keys.is_empty() {
        return Ok(tx.delete_deleted_topic(topic).await?);
    }
    let mut rows = tx.lock_transactions(ids).await?;
    let snapshot = broker.storage.snapshot(tx).await?;
    // Roll back the undecided transactions whose topics have all been deleted.
    rows.retain(|row| {
        row.is_undecided() && row.status(&snapshot.catalog, snapshot.now).is_decided()
    });
    rows.iter_mut().for_each(|row| row.decide(false, snapshot.now));
    tx.upsert_transactions(&rows).await?;
    tx.delete_prepared_messages(prepared).await?;
    Ok(tx.delete_dedup_records(keys, Millis::NEVER).await?)
}
