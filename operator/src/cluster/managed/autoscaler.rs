//! Asks each autoscaled cluster's brokers for their load, and wakes it when the count should change.
//!
//! It writes nothing itself: the reconciler stays the one writer of the Deployment.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use parking_lot::Mutex;
use rowmq_api::{BrokerInfo, Load};
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::scaling::{Choice, Scaler};
use crate::{cluster::ClusterSpec, kinds::Object, operator::Context, runtime::EventType};

/// Brokers report this often.
const HEARTBEAT: Duration = Duration::from_secs(5);
const CLUSTERS_AT_ONCE: usize = 16;

type Cluster = Object<ClusterSpec>;

/// The scaler of each cluster that has `autoscaling`, by its uid.
#[derive(Default)]
pub struct Scalers(Mutex<HashMap<Option<String>, Scaler>>);

impl Scalers {
    /// How many brokers to run. A scaler starts from the `last` count, so that neither a restart
    /// of the operator nor turning autoscaling on moves it.
    pub(super) fn choice(
        &self,
        cluster: &Cluster,
        spec: &ClusterSpec,
        last: Option<u32>,
    ) -> Choice {
        let (mut scalers, uid) = (self.0.lock(), cluster.metadata.uid.clone());
        let Some(policy) = &spec.autoscaling else {
            scalers.remove(&uid);
            return Choice { replicas: spec.replicas, limit: None };
        };
        let scaler = scalers.entry(uid).or_insert_with(|| {
            let limit = cluster.status.fields.limited_by;
            Scaler::new(Choice { replicas: last.unwrap_or(spec.replicas), limit })
        });
        scaler.choice.replicas = policy.clamp(scaler.choice.replicas);
        scaler.choice
    }
}

/// Runs until the operator stops.
pub async fn autoscale(context: &Context) {
    let forever = async {
        let mut ticks = interval(HEARTBEAT);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let clusters = context.clusters.tracker.store.state();
            let exists = |uid: &Option<String>| clusters.iter().any(|it| it.metadata.uid == *uid);
            context.clusters.scalers.0.lock().retain(|uid, _| exists(uid));
            let samples = stream::iter(&clusters);
            samples.for_each_concurrent(CLUSTERS_AT_ONCE, |it| sample(context, it)).await;
        }
    };
    context.runtime.shutdown.run_until_cancelled(forever).await;
}

async fn sample(context: &Context, cluster: &Cluster) {
    let Ok(ClusterSpec { autoscaling: Some(policy), .. }) = cluster.valid_spec() else { return };
    let reports = reports(context, cluster).await;
    let mut scalers = context.clusters.scalers.0.lock();
    let Some(scaler) = scalers.get_mut(&cluster.metadata.uid) else { return };
    let before = scaler.choice;
    scaler.observe(policy, reports.as_deref(), Instant::now());
    if scaler.choice != before {
        context.clusters.tracker.wake(cluster.key());
    }
    if let Some(reports) = reports.filter(|_| scaler.choice.replicas != before.replicas) {
        let cpu: u64 = reports.iter().map(|report| u64::from(report.cpu_millis)).sum();
        let (from, to) = (before.replicas, scaler.choice.replicas);
        let note = format!("From {from} to {to} brokers, as together they use {cpu}m of CPU");
        context.runtime.publish(cluster, EventType::Normal, "Scaled", &note);
    }
}

/// The load of every live broker, or `None` if that of any is unknown.
async fn reports(context: &Context, cluster: &Cluster) -> Option<Vec<Load>> {
    let broker = context.clusters.broker(cluster).filter(|_| !cluster.is_paused())?;
    let brokers = timeout(HEARTBEAT, broker.client.brokers()).await.ok()?.ok()?;
    // A killed broker stays listed for a while, with a load that others now carry.
    let newest = brokers.iter().map(|broker| broker.last_seen_at).max()?;
    let is_live =
        |it: &&BrokerInfo| newest.duration_since(it.last_seen_at).unsigned_abs() < 2 * HEARTBEAT;
    let reports: Vec<_> =
        brokers.iter().filter(is_live).map(|it| it.load).collect::<Option<_>>()?;
    (reports.len() >= cluster.status.fields.ready_replicas? as usize).then_some(reports)
}
