//! The shell around [`crate::decide`]: it gathers what is known and carries decisions out.

mod broker;
mod cluster;
mod links;
mod placed;

use std::sync::Arc;

pub use cluster::reconcile_cluster;
pub use links::Links;
pub use placed::reconcile_placed;
use rowmq_api::resource::{GroupResource, TopicResource};

use crate::{
    kinds::{ClusterSpec, Key, Kind, Object, Placed},
    runtime::{Outcome, Tracker},
    status::Success,
};

/// All that reconcilers share.
pub struct Context {
    pub kube: kube::Client,
    pub links: Links,
    pub clusters: Tracker<ClusterSpec>,
    pub topics: Family<TopicResource>,
    pub groups: Family<GroupResource>,
}

/// A kind that lives in a broker, and the policies that it refers to.
pub struct Family<S: Placed> {
    pub users: Tracker<S>,
    pub policies: Tracker<S::Policy>,
}

impl Context {
    pub async fn wake_users_of(&self, cluster: &Key<ClusterSpec>) {
        self.topics.users.wake_where(|topic| topic.cluster_key().as_ref() == Some(cluster)).await;
        self.groups.users.wake_where(|group| group.cluster_key().as_ref() == Some(cluster)).await;
    }
}

impl<S: Placed> Family<S> {
    pub async fn wake_users_of(&self, policy: &Key<S::Policy>) {
        self.users.wake_where(|user| user.policy_key().as_ref() == Some(policy)).await;
    }
}

/// A policy has nothing in a broker: its users carry its values there.
pub async fn reconcile_policy<S: Kind>(policy: Arc<Object<S>>) -> Outcome {
    Ok(Some(policy.valid_spec().map(|_| Success::Valid)))
}
