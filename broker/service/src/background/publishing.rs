//! Relays the outbox, and cleans up after `dedupId`s and transactions. Each chore looks before it
//! writes, so an idle broker writes nothing.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rowmq_commit::{Result, transact};
use rowmq_engine::{Millis, NEVER};
use rowmq_store::Session;

use super::{Background, Chore, Pace};
use crate::broker::Broker;

/// A decision is remembered for as long as the `Idempotency-Key` of its prepare can be.
const DECISIONS_KEPT_FOR: Millis = 3_600_000;

pub(super) fn start(all: &mut Background, broker: &Arc<Broker>) {
    all.spawn(broker, Arc::new(Relay::default()));
    all.spawn(broker, Arc::new(Expiry));
    all.spawn(broker, Arc::new(DeletedTopics));
}

#[derive(Default)]
struct Relay {
    looked_at: Mutex<Option<Instant>>,
    found_at: Mutex<Option<Instant>>,
}

impl Relay {
    /// An outbox that has been empty for this long is looked at only every `IDLE_PAUSE`.
    const IDLE_AFTER: Duration = Duration::from_secs(60);
    const IDLE_PAUSE: Duration = Duration::from_secs(1);
}

impl Chore for Relay {
    const NAME: &str = "outbox";
    const PAUSE: Duration = Duration::from_millis(50);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        let within =
            |at: &Mutex<Option<Instant>>, time| at.lock().is_some_and(|at| at.elapsed() < time);
        if !within(&self.found_at, Self::IDLE_AFTER) && within(&self.looked_at, Self::IDLE_PAUSE) {
            return Ok(Pace::Rest);
        }
        let found = broker.relay_outbox().await?;
        *self.looked_at.lock() = Some(Instant::now());
        if found {
            *self.found_at.lock() = Some(Instant::now());
        }
        Ok(Pace::hurry_if(found))
    }
}

/// Forgets what has been remembered for long enough.
struct Expiry;

impl Chore for Expiry {
    const NAME: &str = "expiry";
    const PAUSE: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        let mut session = broker.storage.store.read().await?;
        let now = session.moment().await?.now;
        let keys = session.expired_originals(now).await?;
        let decided = session.transactions_decided_by(now - DECISIONS_KEPT_FOR).await?;
        if !decided.is_empty() {
            session.moment().await?.check_reading(now)?;
        }
        drop(session);
        if !keys.is_empty() {
            transact!(broker.storage, |tx| {
                let now = tx.moment().await?.now;
                tx.forget_originals(keys.clone(), now).await?;
                Ok(tx.moment().await?.check_reading(now)?)
            })
            .await?;
        }
        if !decided.is_empty() {
            transact!(broker.storage, |tx| Ok(tx.forget_transactions(&decided).await?)).await?;
        }
        // A trickle waits for the next turn, which spares the database a commit for each row.
        Ok(Pace::hurry_if(keys.len().max(decided.len()) >= 1000))
    }
}

/// Deletes the half messages and the `dedupId`s of deleted topics.
struct DeletedTopics;

impl Chore for DeletedTopics {
    const NAME: &str = "deleted topics";
    const PAUSE: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        let Some(topic) = broker.storage.store.read().await?.deleted_topic().await? else {
            return Ok(Pace::Rest);
        };
        transact!(broker.storage, |tx| clean_up(broker, tx, topic).await).await?;
        Ok(Pace::Hurry)
    }
}

async fn clean_up(broker: &Broker, tx: &mut Session, topic: i64) -> Result<()> {
    let (halves, ids): (Vec<_>, Vec<_>) = tx.halves_of_topic(topic).await?.into_iter().unzip();
    let keys = tx.originals_of_topic(topic).await?;
    if halves.is_empty() && keys.is_empty() {
        return Ok(tx.forget_deleted_topic(topic).await?);
    }
    let mut rows = tx.lock_transactions(ids).await?;
    let snapshot = broker.storage.snapshot(tx).await?;
    // These have no topic left.
    rows.retain(|row| {
        row.decided_at == NEVER && row.status(&snapshot.catalog, snapshot.now).is_decided()
    });
    rows.iter_mut().for_each(|row| row.decide(false, snapshot.now));
    tx.save_transactions(&rows).await?;
    tx.delete_halves(halves).await?;
    Ok(tx.forget_originals(keys, NEVER).await?)
}
