//! What a broker holds: topics and consumer groups with their policies, and tokens.
//!
//! A reconciler makes the broker hold what its one resource asks for, if it may. An audit looks at
//! a whole broker: it deals with what has lost its resource or its rights, and wakes the resources
//! that have something to do.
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

use declared::Declared;
pub use fault::fault_of;
use issue::reconcile_token;
use k8s_openapi::api::core::v1::Secret;
use kube::core::PartialObjectMeta;
use parking_lot::Mutex;
use placed::Placed;
use reconcile::{reconcile_placed, reconcile_policy};
use routes::Routes;
use rowmq_api::{
    Archive, Retry,
    resource::{GroupResource, TokenResource, TopicResource},
};
use schedule::Audits;

use crate::{
    cluster::{Broker, ClusterSpec},
    crd::Crd,
    kinds::{Key, Object},
    operator::Context,
    runtime::{Runtime, Tracker},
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

/// What is known about the resources that live in a broker.
pub struct Topology {
    pub topics: Family<TopicResource>,
    pub groups: Family<GroupResource>,
    tokens: Tracker<TokenResource>,
    /// The hash of the token in each one's Secret, by which an audit tells a stale one.
    hashes: Mutex<HashMap<Key<TokenResource>, String>>,
    audits: Audits,
}

impl Topology {
    pub fn new(runtime: &Runtime) -> Self {
        Self {
            topics: Family::new(runtime),
            groups: Family::new(runtime),
            tokens: Tracker::new(runtime),
            hashes: Mutex::default(),
            audits: Audits::default(),
        }
    }

    pub fn wake_users_of(&self, cluster: &Key<ClusterSpec>) {
        self.topics.users.wake_where(|topic| topic.cluster_key().as_ref() == Some(cluster));
        self.groups.users.wake_where(|group| group.cluster_key().as_ref() == Some(cluster));
        self.tokens.wake_where(|token| token.cluster_key().as_ref() == Some(cluster));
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

/// Keeps the caches current, for ever.
pub async fn watch(context: &Context) {
    let Topology { topics, groups, tokens, hashes, .. } = &context.topology;
    let token_changed = |key: &Key<TokenResource>| {
        if tokens.store.get(key).is_none() {
            hashes.lock().remove(key);
        }
        audit_after(context, tokens, key);
    };
    let secret_changed = |secret: Option<&PartialObjectMeta<Secret>>| {
        tokens.wake_where(|token| {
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
        context.runtime.notice(None, secret_changed),
    );
}

/// A resource that is gone no longer tells which cluster it used.
fn audit_after<S: Declared>(context: &Context, tracker: &Tracker<S>, changed: &Key<S>) {
    let (audits, clusters) = (&context.topology.audits, &context.clusters.tracker.store);
    match tracker.store.get(changed) {
        Some(object) => audits.request(object.cluster_key()),
        None => audits.request(clusters.state().iter().map(|cluster| cluster.key())),
    }
}

/// Reconciles until the operator stops.
pub async fn control(context: &Arc<Context>) {
    let token = |token| reconcile_token(context.clone(), token);
    tokio::join!(
        control_family(context, |all| &all.topics),
        control_family(context, |all| &all.groups),
        context.runtime.control(&context.topology.tokens, token),
        context.topology.audits.run(context),
    );
}

async fn control_family<S: Placed + Routes>(
    context: &Arc<Context>,
    family: fn(&Topology) -> &Family<S>,
) {
    let reconcile = |object| {
        let context = context.clone();
        async move { reconcile_placed(&context, family(&context.topology), object).await }
    };
    let (runtime, Family { users, policies }) = (&context.runtime, family(&context.topology));
    tokio::join!(runtime.control(users, reconcile), runtime.control(policies, reconcile_policy));
}

/// A kind that lives in a broker, and the policies that it refers to.
pub struct Family<S: Placed> {
    pub users: Tracker<S>,
    pub policies: Tracker<S::Policy>,
}

impl<S: Placed> Family<S> {
    fn new(runtime: &Runtime) -> Self {
        Self { users: Tracker::new(runtime), policies: Tracker::new(runtime) }
    }

    async fn watch(&self, context: &Context) {
        let wake_users = |policy: &Key<S::Policy>| {
            self.users.wake_where(|user| user.policy_key().as_ref() == Some(policy));
        };
        let audit = |user: &Key<S>| audit_after(context, &self.users, user);
        tokio::join!(self.users.watch(audit), self.policies.watch(wake_users));
    }
}
