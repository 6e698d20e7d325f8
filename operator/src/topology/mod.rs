//! The controllers of topics, consumer groups, their policies, and tokens.
//!
//! A reconciler applies one resource to its broker, if the resource is allowed to. An audit checks
//! a whole broker: it handles objects that have lost their resource or their access, and enqueues
//! the resources that have drifted.
//!
//! | Modules | Job |
//! |---|---|
//! | `topic`, `group`, `token`, `declared`, `placed` | The kinds, and what they share |
//! | `plan`, `claim`, `access`, `secret`, `drift` | Decisions, as pure functions of an `inventory` |
//! | `reconcile`, `issue`, `audit` | Gather what is known, and carry decisions out over `routes` |

mod access;
mod audit;
mod claim;
mod declared;
mod drift;
mod fault;
#[cfg(test)]
mod fixtures;
mod group;
mod inventory;
mod issue;
mod placed;
mod plan;
mod reasons;
mod reconcile;
mod routes;
mod schedule;
mod secret;
mod token;
mod topic;

use std::{collections::HashMap, sync::Arc};

use declared::BrokerResource;
pub use fault::fault_of;
use issue::reconcile_token;
use k8s_openapi::api::core::v1::Secret;
use kube::core::PartialObjectMeta;
use parking_lot::Mutex;
use placed::TopicOrGroup;
use reconcile::{reconcile_policy, reconcile_topic_or_group};
use routes::Routes;
use rowmq_api::{
    Archive, Retry,
    resource::{GroupResource, TokenResource, TopicResource},
};
use schedule::AuditQueue;

use crate::{
    cluster::{Broker, ClusterSpec},
    crd::Crd,
    kinds::{Key, Object},
    operator::Context,
    runtime::{Informer, Runtime},
    status::Fault,
};

pub fn crds() -> Vec<Crd> {
    vec![
        Crd::of::<TopicResource>(),
        Crd::of::<GroupResource>(),
        Crd::of::<TokenResource>(),
        Crd::of::<Retry>(),
        Crd::of::<Archive>(),
    ]
}

/// The known resources that configure a broker.
pub struct Topology {
    pub topics: Informers<TopicResource>,
    pub groups: Informers<GroupResource>,
    tokens: Informer<TokenResource>,
    /// The hash of the token in each `AccessToken`'s Secret. An audit compares it with the broker's
    /// hash to find a stale token.
    token_hashes: Mutex<HashMap<Key<TokenResource>, String>>,
    audits: AuditQueue,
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

    /// Checks that the broker's configuration can be read, and has it audited.
    pub async fn wake_drifted(
        &self,
        cluster: &Object<ClusterSpec>,
        broker: &Broker,
    ) -> Result<(), Fault> {
        broker.list::<TokenResource>().await?;
        self.audits.request([cluster.key()]);
        Ok(())
    }
}

/// Keeps the caches current, and watches the tokens' Secrets, forever.
pub async fn watch(context: &Context) {
    let Topology { topics, groups, tokens, token_hashes, .. } = &context.topology;
    let token_changed = |key: &Key<TokenResource>| {
        if tokens.store.get(key).is_none() {
            token_hashes.lock().remove(key);
        }
        request_audit_for(context, tokens, key);
    };
    let secret_changed = |secret: Option<&PartialObjectMeta<Secret>>| {
        tokens.enqueue_where(|token| {
            secret.is_none_or(|secret| {
                token.metadata.namespace == secret.metadata.namespace
                    && Some(token.secret_name()) == secret.metadata.name
            })
        });
    };
    tokio::join!(
        topics.watch(context),
        groups.watch(context),
        tokens.watch(token_changed),
        context.runtime.watch_uncached(None, secret_changed),
    );
}

/// Requests an audit of the changed resource's cluster. The cluster of a deleted resource is
/// unknown, so all clusters are then audited.
fn request_audit_for<S: BrokerResource>(
    context: &Context,
    informer: &Informer<S>,
    changed: &Key<S>,
) {
    let (audits, clusters) = (&context.topology.audits, &context.clusters.informer.store);
    match informer.store.get(changed) {
        Some(object) => audits.request(object.cluster_key()),
        None => audits.request(clusters.state().iter().map(|cluster| cluster.key())),
    }
}

/// Reconciles until the operator stops.
pub async fn control(context: &Arc<Context>) {
    let token = |token| reconcile_token(context.clone(), token);
    tokio::join!(
        control_with_policies(context, |all| &all.topics),
        control_with_policies(context, |all| &all.groups),
        context.runtime.run_controller(&context.topology.tokens, token),
        context.topology.audits.run(context),
    );
}

async fn control_with_policies<S: TopicOrGroup + Routes>(
    context: &Arc<Context>,
    informers: fn(&Topology) -> &Informers<S>,
) {
    let reconcile = |object| {
        let context = context.clone();
        async move { reconcile_topic_or_group(&context, informers(&context.topology), object).await }
    };
    let (runtime, Informers { resources, policies }) =
        (&context.runtime, informers(&context.topology));
    tokio::join!(
        runtime.run_controller(resources, reconcile),
        runtime.run_controller(policies, reconcile_policy)
    );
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

    async fn watch(&self, context: &Context) {
        let enqueue_users = |policy: &Key<S::Policy>| {
            self.resources.enqueue_where(|user| user.policy_key().as_ref() == Some(policy));
        };
        let audit = |user: &Key<S>| request_audit_for(context, &self.resources, user);
        tokio::join!(self.resources.watch(audit), self.policies.watch(enqueue_users));
    }
}
