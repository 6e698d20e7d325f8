//! The connection to each cluster. The cluster's reconciler stores it, and the other controllers
//! use it.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
};

use super::Broker;
use crate::{
    kinds::{Key, Object, Uid},
    resources::cluster::ClusterSpec,
    status::Fault,
};

type Cluster = Object<ClusterSpec>;
type Connection = Result<Broker, Fault>;

#[derive(Default)]
pub struct Connections(Mutex<HashMap<Key<ClusterSpec>, Entry>>);

struct Entry {
    /// After a cluster is edited or recreated, its old connection may lead to the wrong broker.
    version: Version,
    connection: Connection,
}

#[derive(PartialEq)]
struct Version {
    uid: Uid,
    generation: i64,
}

fn version(cluster: &Cluster) -> Version {
    Version { uid: cluster.own_uid(), generation: cluster.generation() }
}

impl Entry {
    fn compared_fields(&self) -> impl PartialEq {
        let connection = self.connection.as_ref();
        (&self.version, connection.map(|broker| &broker.endpoint).map_err(|fault| fault.reason))
    }
}

impl Connections {
    /// Returns the latest result of connecting to exactly this version of the cluster.
    pub fn get(&self, cluster: &Cluster) -> Option<Connection> {
        let entries = self.entries();
        let entry =
            entries.get(&cluster.key()).filter(|entry| entry.version == version(cluster))?;
        Some(entry.connection.clone())
    }

    /// Returns the latest connection to any generation of the cluster, unless that connection
    /// failed.
    pub fn last_working(&self, cluster: &Cluster) -> Option<Broker> {
        let entries = self.entries();
        let entry =
            entries.get(&cluster.key()).filter(|entry| entry.version.uid == cluster.own_uid())?;
        entry.connection.clone().ok()
    }

    /// Stores the result of connecting. Returns whether the result has changed in a way that
    /// affects the cluster's resources.
    pub fn set(&self, cluster: &Cluster, connection: Connection) -> bool {
        let (mut entries, entry) =
            (self.entries(), Entry { version: version(cluster), connection });
        let changed = entries
            .get(&cluster.key())
            .is_none_or(|old| old.compared_fields() != entry.compared_fields());
        entries.insert(cluster.key(), entry);
        changed
    }

    pub fn retain(&self, exists: impl Fn(&Key<ClusterSpec>) -> bool) {
        self.entries().retain(|key, _| exists(key));
    }

    fn entries(&self) -> MutexGuard<'_, HashMap<Key<ClusterSpec>, Entry>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{broker::Endpoint, kinds::fixture};

    #[test]
    fn a_connection_belongs_to_one_version_and_one_token() {
        let broker = |token: &str| {
            let (url, token) = ("http://mq".to_owned(), Some(token.to_owned()));
            Broker::new(Endpoint { url, token, ..Endpoint::default() })
        };
        let (entries, mut cluster) = (Connections::default(), fixture("rowmq", json!({})));
        let changed = ["old", "old", "new"].map(|token| entries.set(&cluster, broker(token)));
        assert_eq!(changed, [true, false, true]);
        assert!(entries.get(&cluster).is_some_and(|connection| connection.is_ok()));
        cluster.metadata.generation = Some(2);
        assert!(entries.get(&cluster).is_none());
    }
}
