//! Polls the load of each autoscaled cluster's brokers, and enqueues the cluster when its number of
//! brokers or its bottleneck should change.
//!
//! The autoscaler does not write the Deployment, so that the reconciler is its only writer.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use parking_lot::Mutex;
use rowmq_api::BrokerInfo;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::{
    bottleneck::Report,
    scaling::{ScaleDecision, Scaler},
};
use crate::{
    context::Context,
    kinds::{Object, Uid},
    resources::cluster::ClusterSpec,
    runtime::EventType,
};

/// How often brokers report their load.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);
const CONCURRENCY: usize = 16;

type Cluster = Object<ClusterSpec>;

/// The scaler of each cluster that has `autoscaling`, by its uid.
#[derive(Default)]
pub struct Scalers(Mutex<HashMap<Uid, Scaler>>);

impl Scalers {
    /// Returns how many brokers to run. A new scaler starts from the `last` count, so that the
    /// count does not change when the operator restarts or autoscaling is turned on.
    pub(super) fn decision(
        &self,
        cluster: &Cluster,
        spec: &ClusterSpec,
        last: Option<u32>,
    ) -> ScaleDecision {
        let (mut scalers, uid) = (self.0.lock(), cluster.own_uid());
        let Some(policy) = &spec.autoscaling else {
            scalers.remove(&uid);
            return ScaleDecision { replicas: spec.replicas, limit: None, bottleneck: None };
        };
        let scaler = scalers.entry(uid).or_insert_with(|| {
            let fields = &cluster.status.fields;
            let (limit, bottleneck) = (fields.limited_by, fields.bottleneck.clone());
            Scaler::new(ScaleDecision {
                replicas: last.unwrap_or(spec.replicas),
                limit,
                bottleneck,
            })
        });
        scaler.decision.replicas = policy.clamp(scaler.decision.replicas);
        scaler.decision.clone()
    }
}

/// Runs until the operator stops.
pub async fn autoscale(context: &Context, scalers: &Scalers) {
    let forever = async {
        let mut ticks = interval(HEARTBEAT_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let clusters = context.clusters.informer.store.state();
            let exists = |uid: &Uid| clusters.iter().any(|it| it.own_uid() == *uid);
            scalers.0.lock().retain(|uid, _| exists(uid));
            let samples = stream::iter(&clusters);
            samples.for_each_concurrent(CONCURRENCY, |it| sample(context, scalers, it)).await;
        }
    };
    context.runtime.shutdown.run_until_cancelled(forever).await;
}

async fn sample(context: &Context, scalers: &Scalers, cluster: &Cluster) {
    let Ok(ClusterSpec { autoscaling: Some(policy), .. }) = cluster.valid_spec() else { return };
    let reports = reports(context, cluster).await;
    // Lock only after the call to the broker: this blocking mutex must not be held across an await.
    let mut scalers = scalers.0.lock();
    let Some(scaler) = scalers.get_mut(&cluster.own_uid()) else { return };
    let before = scaler.decision.clone();
    scaler.observe(policy, reports.as_deref(), Instant::now());
    if scaler.decision != before {
        context.clusters.informer.enqueue(cluster.key());
    }
    if let Some(reports) = reports.filter(|_| scaler.decision.replicas != before.replicas) {
        let cpu: u64 = reports.iter().map(|report| u64::from(report.load.cpu_millis)).sum();
        let (from, to) = (before.replicas, scaler.decision.replicas);
        let note = format!("From {from} to {to} brokers, as together they use {cpu}m of CPU");
        context.runtime.record_event(cluster, EventType::Normal, "Scaled", &note);
    }
}

/// Returns the load of every live broker, or `None` if the load of any broker is unknown.
async fn reports(context: &Context, cluster: &Cluster) -> Option<Vec<Report>> {
    let broker = context.clusters.broker(cluster).filter(|_| !cluster.is_paused())?;
    let brokers = timeout(HEARTBEAT_INTERVAL, broker.client.brokers()).await.ok()?.ok()?;
    // Skip stale entries: a killed broker stays listed for a while, with a load that other brokers
    // have taken over.
    let newest = brokers.iter().map(|broker| broker.last_seen_at).max()?;
    let is_live = |it: &&BrokerInfo| {
        newest.duration_since(it.last_seen_at).unsigned_abs() < 2 * HEARTBEAT_INTERVAL
    };
    let report =
        |it: &BrokerInfo| Some(Report { load: it.load?, busiest_topic: it.busiest_topic.clone() });
    let reports: Vec<_> = brokers.iter().filter(is_live).map(report).collect::<Option<_>>()?;
    (reports.len() >= cluster.status.fields.ready_replicas? as usize).then_some(reports)
}
