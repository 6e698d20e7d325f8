//! Keeps this broker, and its load, in the registry.

use std::{sync::Arc, time::Duration};

use rowmq_api::BrokerInfo;
use rowmq_commit::{Result, transact};
use rowmq_store::Feature;
use tokio::sync::Mutex;

use super::{
    Chore, Pace,
    load::{Pulse, Reading},
};
use crate::{broker::Broker, time::timestamp};

pub(crate) struct Heartbeat {
    /// Absent once the broker has withdrawn. Held while it is written, so no beat comes after that.
    info: Mutex<Option<(BrokerInfo, Reading)>>,
    pub(super) pulse: Arc<Pulse>,
}

impl Heartbeat {
    /// Adds this broker to the registry.
    pub async fn start(broker: &Broker, url: Option<String>) -> Result<Self> {
        let id = format!("{:016x}", rand::random::<u64>());
        let started_at = timestamp(broker.snapshot().await?.now);
        let mut info = BrokerInfo::new(id, url, env!("CARGO_PKG_VERSION").to_owned(), started_at);
        info.reads = Feature::readable();
        broker.enter_registry(&info).await?;
        let pulse = Arc::default();
        let reading = Reading::take(&broker.storage.store, &pulse);
        Ok(Self { info: Mutex::new(Some((info, reading))), pulse })
    }

    /// Takes this broker out of the registry, so that clients stop choosing it.
    pub async fn withdraw(&self, broker: &Broker) -> Result<()> {
        let Some((info, _)) = self.info.lock().await.take() else { return Ok(()) };
        transact!(broker.storage, |tx| Ok(tx.withdraw(&info.id).await?)).await
    }
}

impl Chore for Heartbeat {
    const NAME: &str = "heartbeat";
    const PAUSE: Duration = Duration::from_secs(5);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        let Some((info, earlier)) = &mut *self.info.lock().await else { return Ok(Pace::Rest) };
        let reading = Reading::take(&broker.storage.store, &self.pulse);
        if let Some(mut load) = reading.load_since(earlier) {
            (load.connections, load.max_connections) = broker.storage.store.connections();
            (info.load, *earlier) = (Some(load), reading);
        }
        transact!(broker.storage, |tx| {
            let mut info = info.clone();
            info.last_seen_at = timestamp(tx.moment().await?.now);
            tx.announce(&info).await?;
            Ok(Pace::Rest)
        })
        .await
    }
}
