//! When audits run: soon after each change, one at a time for a cluster, and again after a failure.

use std::{collections::HashSet, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use super::audit::audit;
use crate::{cluster::ClusterSpec, kinds::Key, operator::Context};

/// Clusters that are audited at once.
const CONCURRENCY: usize = 16;
/// Lets changes that come together share an audit.
const GATHER: Duration = Duration::from_millis(100);
/// The most that an audit rests, and what it rests after a failure.
const LONGEST_REST: Duration = Duration::from_secs(2);
const DEADLINE: Duration = Duration::from_secs(120);

/// The clusters whose audit is due.
#[derive(Default)]
pub struct Audits {
    due: Mutex<HashSet<Key<ClusterSpec>>>,
    added: Notify,
}

impl Audits {
    pub fn request(&self, clusters: impl IntoIterator<Item = Key<ClusterSpec>>) {
        self.due.lock().extend(clusters);
        self.added.notify_one();
    }

    /// Starts once the caches are filled, and ends when the operator stops.
    pub async fn run(&self, context: &Context) {
        if !context.runtime.warmed_up().await {
            return;
        }
        let (mut running, mut busy) = (FuturesUnordered::new(), HashSet::new());
        loop {
            let room = CONCURRENCY - busy.len();
            let next: Vec<_> =
                self.due.lock().extract_if(|key| !busy.contains(key)).take(room).collect();
            busy.extend(next.iter().cloned());
            running.extend(next.into_iter().map(|key| self.audit_and_rest(context, key)));
            tokio::select! {
                () = self.added.notified() => {}
                Some(key) = running.next() => { busy.remove(&key); }
                () = context.runtime.shutdown.cancelled() => return,
            }
        }
    }

    async fn audit_and_rest(&self, context: &Context, key: Key<ClusterSpec>) -> Key<ClusterSpec> {
        sleep(GATHER).await;
        // A cluster that is not connected asks for an audit when it is.
        let Some(cluster) = context.clusters.tracker.store.get(&key) else { return key };
        let Some(broker) = context.clusters.broker(&cluster) else { return key };
        let started = Instant::now();
        match timeout(DEADLINE, audit(context, &cluster, &broker)).await {
            // While changes keep coming, audits take a small share of the broker's time.
            Ok(Ok(())) => sleep((started.elapsed() * 10).min(LONGEST_REST)).await,
            failure => {
                tracing::warn!(cluster = %key, ?failure, "an audit will be repeated");
                // Its reconciler finds out whether the broker is away, which ends these retries.
                context.clusters.tracker.wake(key.clone());
                sleep(LONGEST_REST).await;
                self.request([key.clone()]);
            }
        }
        key
    }
}
