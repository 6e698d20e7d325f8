//! Runs audits: soon after each change, one at a time for each cluster, and again after a failure.

use std::{collections::HashSet, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, timeout};

use super::audit::audit;
use crate::{context::Context, kinds::Key, resources::cluster::ClusterSpec};

/// How many clusters are audited at once.
const CONCURRENCY: usize = 16;
/// The delay before an audit, so that changes which arrive together share one audit.
const DEBOUNCE: Duration = Duration::from_millis(100);
/// The longest pause after an audit, and the pause after a failed audit.
const MAX_PAUSE: Duration = Duration::from_secs(2);
const AUDIT_TIMEOUT: Duration = Duration::from_secs(120);

/// Runs the requested audits. Starts when the caches have synced, and returns when the operator
/// stops.
pub async fn run(context: &Context) {
    if !context.runtime.wait_for_cache_sync().await {
        return;
    }
    let audits = &context.topology.audits;
    let (mut running, mut busy) = (FuturesUnordered::new(), HashSet::new());
    loop {
        let next = audits.take(CONCURRENCY - busy.len(), &busy);
        busy.extend(next.iter().cloned());
        running.extend(next.into_iter().map(|key| audit_and_pause(context, key)));
        tokio::select! {
            () = audits.requested() => {}
            Some(key) = running.next() => { busy.remove(&key); }
            () = context.runtime.shutdown.cancelled() => return,
        }
    }
}

/// Audits one cluster, and returns its key when the next audit of that cluster may start.
async fn audit_and_pause(context: &Context, key: Key<ClusterSpec>) -> Key<ClusterSpec> {
    sleep(DEBOUNCE).await;
    // Skip a cluster that is not connected. Its reconciler requests an audit when it connects.
    let Some(cluster) = context.clusters.informer.store.get(&key) else { return key };
    let Some(broker) = context.clusters.broker(&cluster) else { return key };
    let started = Instant::now();
    match timeout(AUDIT_TIMEOUT, audit(context, &cluster, &broker)).await {
        // Pause in proportion to the audit's duration, so that constant changes do not keep the
        // broker busy with audits.
        Ok(Ok(())) => sleep((started.elapsed() * 10).min(MAX_PAUSE)).await,
        failure => {
            tracing::warn!(cluster = %key, ?failure, "an audit will be repeated");
            // If the broker is down, the cluster's reconciler drops the connection, which ends
            // these retries.
            context.clusters.informer.enqueue(key.clone());
            sleep(MAX_PAUSE).await;
            context.topology.audits.request([key.clone()]);
        }
    }
    key
}
