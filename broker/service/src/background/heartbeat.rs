//! Keeps this broker and its load up to date in the registry.

use std::{sync::Arc, time::Duration};

use rowmq_api::BrokerInfo;
use rowmq_commit::{Result, transact};
use rowmq_engine::timestamp;
use rowmq_store::Feature;
use tokio::sync::Mutex;

use super::{
    BackgroundJob, NextStep,
    load::{LagProbe, LoadSample},
};
use crate::broker::Broker;

pub(crate) struct Heartbeat {
    /// `None` after the broker has deregistered. The lock is held during the write to the database,
    /// so that no heartbeat can register the broker again after `deregister`.
    info: Mutex<Option<(BrokerInfo, LoadSample)>>,
    pub(super) lag_probe: Arc<LagProbe>,
}

impl Heartbeat {
    /// Adds this broker to the registry.
    pub async fn start(broker: &Broker, url: Option<String>) -> Result<Self> {
        let id = broker.forwarder.id().to_owned();
        let started_at = timestamp(broker.snapshot().await?.now);
        let mut info = BrokerInfo::new(id, url, env!("CARGO_PKG_VERSION").to_owned(), started_at);
        info.reads = Feature::supported();
        info.forwarding = broker.forwarder.announcement().is_some();
        broker.register_broker(&info).await?;
        let lag_probe = Arc::default();
        let sample = LoadSample::take(&broker.storage.store, &lag_probe);
        Ok(Self { info: Mutex::new(Some((info, sample))), lag_probe })
    }

    /// Removes this broker from the registry, so that clients stop choosing it.
    pub async fn deregister(&self, broker: &Broker) -> Result<()> {
        let Some((info, _)) = self.info.lock().await.take() else { return Ok(()) };
        transact!(broker.storage, |tx| Ok(tx.delete_broker(&info.id).await?)).await
    }
}

impl BackgroundJob for Heartbeat {
    const NAME: &str = "heartbeat";
    const INTERVAL: Duration = Duration::from_secs(5);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        let Some((info, earlier)) = &mut *self.info.lock().await else {
            return Ok(NextStep::AfterInterval);
        };
        let sample = LoadSample::take(&broker.storage.store, &self.lag_probe);
        if let Some(period) = sample.period_since(earlier) {
            let workload = broker.dispatcher.take_workload();
            info.busiest_topic = workload.busiest_topic(&broker.storage.cached_catalog(), period);
            let mut load = sample.load_since(earlier, workload.mean_batch_time());
            let limits = broker.storage.store.connection_limits();
            (load.connections, load.max_connections) = (limits.broker, limits.server);
            (info.load, *earlier) = (Some(load), sample);
        }
        transact!(broker.storage, |tx| {
            let mut info = info.clone();
            info.last_seen_at = timestamp(tx.read_clock().await?.now);
            tx.upsert_broker(&info, broker.forwarder.announcement()).await?;
            Ok(NextStep::AfterInterval)
        })
        .await
    }
}
