//! The controller runtime: watches, caches, work queues, Events and status writes, for any kind.

mod backoff;
mod cache;
mod controller;
mod election;
mod events;
mod informer;
mod metrics;
mod probes;
mod report;
mod scope;
mod write;

use std::sync::Arc;

use cache::Cache;
pub use election::Candidate;
use events::Events;
pub use informer::Informer;
use kube::Client;
pub use kube::runtime::events::EventType;
use metrics::Metrics;
pub use probes::Probes;
pub use report::{ReconcileResult, Report};
pub use scope::{Scope, Watched};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
pub use write::{FIELD_MANAGER, api_of, remove_finalizers, set_finalizer, write_stats};

/// The operator's access to Kubernetes.
#[derive(Clone)]
pub struct Runtime {
    pub kube: Client,
    pub scope: Scope,
    pub shutdown: CancellationToken,
    pub probes: Arc<Probes>,
    events: Events,
    /// How many watches of caches still wait for their first list.
    unsynced_caches: watch::Sender<usize>,
}

impl Runtime {
    pub fn new(kube: Client, scope: Scope, shutdown: CancellationToken) -> Self {
        let events = Events::start(kube.clone());
        Self {
            kube,
            scope,
            shutdown,
            probes: Arc::default(),
            events,
            unsynced_caches: watch::Sender::new(0),
        }
    }

    /// Waits until every cache has its first list, because objects would seem to be missing from an
    /// unsynced cache. Returns false if the operator stops first.
    pub async fn wait_for_cache_sync(&self) -> bool {
        let mut unsynced_caches = self.unsynced_caches.subscribe();
        let filled = unsynced_caches.wait_for(|cold| *cold == 0);
        self.shutdown.run_until_cancelled(filled).await.is_some()
    }
}
