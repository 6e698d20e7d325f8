//! The clusters that wait for an audit.

use std::collections::HashSet;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{kinds::Key, resources::cluster::ClusterSpec};

/// A set, so that several requests for one cluster lead to one audit.
#[derive(Default)]
pub struct AuditQueue {
    due: Mutex<HashSet<Key<ClusterSpec>>>,
    added: Notify,
}

impl AuditQueue {
    pub fn request(&self, clusters: impl IntoIterator<Item = Key<ClusterSpec>>) {
        self.due.lock().extend(clusters);
        self.added.notify_one();
    }

    /// Removes and returns up to `max` clusters. A cluster in `busy` stays in the queue, so that it
    /// is audited again after its running audit.
    pub fn take(&self, max: usize, busy: &HashSet<Key<ClusterSpec>>) -> Vec<Key<ClusterSpec>> {
        self.due.lock().extract_if(|key| !busy.contains(key)).take(max).collect()
    }

    /// Waits for the next request. A request that was made since the last wait is not missed.
    pub async fn requested(&self) {
        self.added.notified().await;
    }
}
