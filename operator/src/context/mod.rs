//! The state that the controllers share.
//!
//! The controllers never call each other. They read each other's caches here, and pass on work by
//! enqueueing resources and requesting audits.

mod audit_queue;

use std::{collections::HashMap, time::Duration};

use audit_queue::AuditQueue;
use parking_lot::Mutex;
use rowmq_api::resource::{GroupResource, TokenResource, TopicResource};

use crate::{
    broker::{Broker, Connections},
    kinds::{Key, Object},
    resources::{TopicOrGroup, cluster::ClusterSpec},
    runtime::{Informer, Runtime},
};

/// The state that all controllers share.
pub struct Context {
    pub runtime: Runtime,
    /// How often each cluster's configuration is compared with its manifests.
    pub drift_interval: Duration,
    /// The brokers' image for a cluster whose spec names no image.
    pub default_image: String,
    pub clusters: Clusters,
    pub topology: Topology,
}

/// The known clusters, and the connections to them.
pub struct Clusters {
    pub informer: Informer<ClusterSpec>,
    pub connections: Connections,
}

impl Clusters {
    pub fn new(runtime: &Runtime) -> Self {
        Self { informer: Informer::new(runtime), connections: Connections::default() }
    }

    /// Returns the working connection to a cluster, if there is one.
    pub fn broker(&self, cluster: &Object<ClusterSpec>) -> Option<Broker> {
        self.connections.get(cluster)?.ok()
    }
}

/// The known resources that configure a broker.
pub struct Topology {
    pub topics: Informers<TopicResource>,
    pub groups: Informers<GroupResource>,
    pub tokens: Informer<TokenResource>,
    /// The hash of the token in each `AccessToken`'s Secret. An audit compares it with the broker's
    /// hash to find a stale token.
    pub token_hashes: Mutex<HashMap<Key<TokenResource>, String>>,
    pub audits: AuditQueue,
}

impl Topology {
    pub fn new(runtime: &Runtime) -> Self {
        Self {
            topics: Informers::new(runtime),
            groups: Informers::new(runtime),
            tokens: Informer::new(runtime),
            token_hashes: Mutex::default(),
            audits: AuditQueue::default(),
        }
    }

    /// Enqueues every resource that uses `cluster`, and requests an audit of the cluster.
    pub fn enqueue_users_of(&self, cluster: &Key<ClusterSpec>) {
        self.topics.resources.enqueue_where(|topic| topic.cluster_key().as_ref() == Some(cluster));
        self.groups.resources.enqueue_where(|group| group.cluster_key().as_ref() == Some(cluster));
        self.tokens.enqueue_where(|token| token.cluster_key().as_ref() == Some(cluster));
        self.audits.request([cluster.clone()]);
    }
}

/// The informers of a topic or group kind, and of the kind of policy that it refers to.
pub struct Informers<S: TopicOrGroup> {
    pub resources: Informer<S>,
    pub policies: Informer<S::Policy>,
}

impl<S: TopicOrGroup> Informers<S> {
    fn new(runtime: &Runtime) -> Self {
        Self { resources: Informer::new(runtime), policies: Informer::new(runtime) }
    }
}
