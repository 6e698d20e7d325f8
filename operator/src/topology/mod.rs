//! What a broker holds: topics and consumer groups, with their policies.

mod drift;
mod fault;
mod group;
mod placed;
mod plan;
mod reasons;
mod reconcile;
mod routes;
mod topic;

use std::sync::Arc;

use drift::has_drifted;
pub use fault::fault_of;
use placed::Placed;
use reconcile::{reconcile_placed, reconcile_policy};
use routes::Routes;
use rowmq_api::{
    Archive, Retry,
    resource::{GroupResource, TopicResource},
};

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
        Crd::of::<Retry>(),
        Crd::of::<Archive>(),
    ]
}

/// What is known about the resources that live in a broker.
pub struct Topology {
    pub topics: Family<TopicResource>,
    pub groups: Family<GroupResource>,
}

impl Topology {
    pub fn new(runtime: &Runtime) -> Self {
        Self { topics: Family::new(runtime), groups: Family::new(runtime) }
    }

    pub fn wake_users_of(&self, cluster: &Key<ClusterSpec>) {
        self.topics.users.wake_where(|topic| topic.cluster_key().as_ref() == Some(cluster));
        self.groups.users.wake_where(|group| group.cluster_key().as_ref() == Some(cluster));
    }

    /// Lists what the broker holds, and wakes the resources that differ from it.
    pub async fn wake_drifted(
        &self,
        cluster: &Object<ClusterSpec>,
        broker: &Broker,
    ) -> Result<(), Fault> {
        self.topics.wake_drifted(cluster, broker).await?;
        self.groups.wake_drifted(cluster, broker).await
    }
}

/// Keeps the caches current, for ever.
pub async fn watch(context: &Context) {
    tokio::join!(context.topology.topics.watch(), context.topology.groups.watch());
}

/// Reconciles until the operator stops.
pub async fn control(context: &Arc<Context>) {
    tokio::join!(
        control_family(context, |all| &all.topics),
        control_family(context, |all| &all.groups)
    );
}

async fn control_family<S: Routes>(context: &Arc<Context>, family: fn(&Topology) -> &Family<S>) {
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

impl<S: Routes> Family<S> {
    fn new(runtime: &Runtime) -> Self {
        Self { users: Tracker::new(runtime), policies: Tracker::new(runtime) }
    }

    async fn watch(&self) {
        let wake_users = |policy: &Key<S::Policy>| {
            self.users.wake_where(|user| user.policy_key().as_ref() == Some(policy));
        };
        tokio::join!(self.users.watch(|_| {}), self.policies.watch(wake_users));
    }

    async fn wake_drifted(
        &self,
        cluster: &Object<ClusterSpec>,
        broker: &Broker,
    ) -> Result<(), Fault> {
        let (in_broker, cluster) = (broker.list::<S>().await?, Some(cluster.key()));
        self.users.wake_where(|user| {
            user.cluster_key() == cluster
                && has_drifted(user, self.policies.get(user.policy_key()).as_deref(), &in_broker)
        });
        Ok(())
    }
}
