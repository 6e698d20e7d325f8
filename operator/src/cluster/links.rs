//! The connection to each cluster. Its reconciler makes it, and its topics and groups use it.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
};

use super::{Broker, ClusterSpec};
use crate::{
    kinds::{Key, Object},
    status::Fault,
};

type Cluster = Object<ClusterSpec>;
type Connection = Result<Broker, Fault>;

#[derive(Default)]
pub struct Links(Mutex<HashMap<Key<ClusterSpec>, Link>>);

struct Link {
    /// Once a cluster is edited or recreated, its old connection may lead to the wrong broker.
    version: (Option<String>, i64),
    connection: Connection,
}

fn version(cluster: &Cluster) -> (Option<String>, i64) {
    (cluster.metadata.uid.clone(), cluster.generation())
}

impl Link {
    fn essence(&self) -> impl PartialEq {
        let connection = self.connection.as_ref();
        (&self.version, connection.map(|broker| &broker.endpoint).map_err(|fault| fault.reason))
    }
}

impl Links {
    /// The latest result of connecting to this very version of the cluster.
    pub fn get(&self, cluster: &Cluster) -> Option<Connection> {
        let links = self.links();
        let link = links.get(&cluster.key()).filter(|link| link.version == version(cluster))?;
        Some(link.connection.clone())
    }

    /// The latest connection to any version of the cluster, if that worked.
    pub(super) fn last_working(&self, cluster: &Cluster) -> Option<Broker> {
        let links = self.links();
        let link =
            links.get(&cluster.key()).filter(|link| link.version.0 == cluster.metadata.uid)?;
        link.connection.clone().ok()
    }

    /// Returns whether this is news to the cluster's users.
    pub(super) fn set(&self, cluster: &Cluster, connection: Connection) -> bool {
        let (mut links, link) = (self.links(), Link { version: version(cluster), connection });
        let news = links.get(&cluster.key()).is_none_or(|old| old.essence() != link.essence());
        links.insert(cluster.key(), link);
        news
    }

    pub fn retain(&self, exists: impl Fn(&Key<ClusterSpec>) -> bool) {
        self.links().retain(|key, _| exists(key));
    }

    fn links(&self) -> MutexGuard<'_, HashMap<Key<ClusterSpec>, Link>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{cluster::broker::Endpoint, kinds::fixture};

    #[test]
    fn a_link_belongs_to_one_version_and_one_token() {
        let broker = |token: &str| {
            let (url, token) = ("http://mq".to_owned(), Some(token.to_owned()));
            Broker::new(Endpoint { url, token, ..Endpoint::default() })
        };
        let (links, mut cluster) = (Links::default(), fixture("rowmq", json!({})));
        let news = ["old", "old", "new"].map(|token| links.set(&cluster, broker(token)));
        assert_eq!(news, [true, false, true]);
        assert!(links.get(&cluster).is_some_and(|connection| connection.is_ok()));
        cluster.metadata.generation = Some(2);
        assert!(links.get(&cluster).is_none());
    }
}
