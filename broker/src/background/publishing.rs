//! Cleans up after `dedupId`s.

use std::{sync::Arc, time::Duration};

use super::{Background, Chore, Pace};
use crate::{failure::Result, service::Broker, storage::transact};

pub(super) fn start(all: &mut Background, broker: &Arc<Broker>) {
    all.spawn(broker, Arc::new(Expiry));
}

/// Forgets what has been remembered for long enough. It looks first, so an idle broker writes nothing.
struct Expiry;

impl Chore for Expiry {
    const NAME: &str = "expiry";
    const PAUSE: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        let mut session = broker.storage.store.read().await?;
        let now = session.moment().await?.now;
        let keys = session.expired_originals(now).await?;
        drop(session);
        if !keys.is_empty() {
            transact!(broker.storage, |tx| Ok(tx.forget_originals(keys.clone(), now).await?))
                .await?;
        }
        Ok(Pace::hurry_if(keys.len() >= 1000))
    }
}
