//! Keeps what only people read: who has published, how backlogs change, sessions and the audit log.

use std::time::Duration;

use rowmq_commit::{Result, transact};

use crate::{
    background::{Chore, Pace},
    broker::Broker,
};

pub(super) struct Notes;

impl Chore for Notes {
    const NAME: &str = "notes";
    const PAUSE: Duration = Duration::from_secs(5);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        broker.save_producers().await?;
        let has_changed = broker.storage.store.read().await?.have_backlogs_changed().await?;
        if has_changed {
            transact!(broker.storage, |tx| Ok(tx.note_backlogs().await?)).await?;
        }
        Ok(Pace::Rest)
    }
}

pub(super) struct Expiry;

impl Chore for Expiry {
    const NAME: &str = "expiry of records";
    const PAUSE: Duration = Duration::from_secs(60);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        transact!(broker.storage, |tx| {
            let now = tx.moment().await?.now;
            Ok(Pace::hurry_if(tx.collect_records(now).await?))
        })
        .await
    }
}
