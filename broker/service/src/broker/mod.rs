//! The operations behind [`Handle`](crate::Handle) and the background jobs.
//!
//! Input is valid by the time it gets here, and the caller has the right to the operation. An
//! operation that takes the caller narrows its work to what that caller may see, and checks the
//! right again where it must hold at the time of a commit.

mod access;
mod accounts;
mod activity;
mod audit;
mod broadcast;
mod changes;
mod cluster;
mod configure;
mod consume;
mod dead_letters;
mod incidents;
mod inspect;
mod lists;
mod members;
mod outbox;
mod overview;
mod ownership;
mod pipeline;
mod producers;
mod publish;
mod push;
mod reasons;
mod receipt;
mod registry;
mod rules;
mod seek;
mod sequential;
mod sign_in;
mod stats;
mod transactions;
mod wiring;

use std::sync::Arc;

use rowmq_api::Problem;
use rowmq_commit::{Dispatcher, Result, Snapshot, Storage};

pub use self::{
    access::Right,
    activity::{Activity, Minute, StatsScope},
    overview::{GroupSummary, Overview, PartitionSummary, RECENT_MINUTES, TopicSummary},
    pipeline::Command,
    push::{EndReason, FlowControl, Subscriber},
    sequential::{SequentialConsumer, Settlement},
};
pub(crate) use self::{
    access::{Caller, Scope},
    cluster::random_name,
    pipeline::Client,
    publish::RequestId,
};
use crate::{alerts::Channels, health::Health, remotes::Remotes};

/// Refuses a response of about this many bytes while too many others wait for slow clients.
pub type ResponseLimit = Box<dyn Fn(usize) -> Result<(), Problem> + Send + Sync>;

pub(crate) struct Broker {
    pub(crate) storage: Arc<Storage>,
    pub(crate) dispatcher: Arc<Dispatcher>,
    pub(crate) channels: Channels,
    pub(crate) remotes: Remotes,
    pub(crate) health: Health,
    response_limit: ResponseLimit,
    /// Whether using a topic or a group that does not exist creates it.
    auto_create: bool,
    /// This broker's changes to the catalog wait here, not on a lock with a connection in hand.
    editing: tokio::sync::Mutex<()>,
    producers: producers::Seen,
    passwords: sign_in::Passwords,
}

impl Broker {
    pub fn new(
        storage: Storage,
        auto_create: bool,
        channels: Channels,
        remotes: Remotes,
        response_limit: ResponseLimit,
    ) -> Arc<Self> {
        let storage = Arc::new(storage);
        let dispatcher = Dispatcher::new(storage.clone());
        Arc::new(Self {
            storage,
            dispatcher,
            channels,
            remotes,
            response_limit,
            health: Health::new(),
            auto_create,
            editing: Default::default(),
            producers: Default::default(),
            passwords: Default::default(),
        })
    }

    /// The catalog as it is now.
    pub async fn snapshot(&self) -> Result<Snapshot> {
        Ok(self.storage.read().await?.1)
    }
}
