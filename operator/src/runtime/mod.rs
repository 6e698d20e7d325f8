//! The machinery that is the same for every kind.

mod backoff;
mod cache;
mod control;
mod election;
mod events;
mod metrics;
mod probes;
mod report;
mod scope;
mod tracker;
mod write;

use std::sync::Arc;

use cache::Cache;
pub use election::Candidate;
use events::Events;
use kube::Client;
pub use kube::runtime::events::EventType;
use metrics::Metrics;
pub use probes::Vitals;
pub use report::{Outcome, Report};
pub use scope::{Scope, Watched};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
pub use tracker::Tracker;
pub use write::{MANAGER, api_of, remove_finalizers, set_finalizer, write_figures};

/// The operator's access to Kubernetes.
#[derive(Clone)]
pub struct Runtime {
    pub kube: Client,
    pub scope: Scope,
    pub shutdown: CancellationToken,
    pub vitals: Arc<Vitals>,
    events: Events,
    /// The number of caches that still wait for their first list.
    cold_caches: watch::Sender<usize>,
}

impl Runtime {
    pub fn new(kube: Client, scope: Scope, shutdown: CancellationToken) -> Self {
        let events = Events::start(kube.clone());
        Self {
            kube,
            scope,
            shutdown,
            vitals: Arc::default(),
            events,
            cold_caches: watch::Sender::new(0),
        }
    }

    /// Waits until every cache is filled, as a cold one would look like missing objects. Returns
    /// false if the operator stops first.
    pub async fn warmed_up(&self) -> bool {
        let mut cold_caches = self.cold_caches.subscribe();
        let filled = cold_caches.wait_for(|cold| *cold == 0);
        self.shutdown.run_until_cancelled(filled).await.is_some()
    }
}
