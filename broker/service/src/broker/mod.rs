//! The operations behind [`Handle`](crate::Handle) and the background jobs.
//!
//! The handle has already validated the input and checked the caller's right. An operation that
//! takes the caller limits its work to what that caller may see. It checks the right again if the
//! right must still hold at the time of the commit.
//!
//! | Modules | Job |
//! |---|---|
//! | `publish`, `consume`, `receipt` | Publishing, receiving and settling |
//! | `pipeline`, `push`, `sequential` | Pipelined requests, push subscribers and sequential consumers |
//! | `transactions`, `outbox` | Producer transactions, and the outbox table |
//! | `registry`, `broadcast`, `producers`, `cluster` | Who consumes, publishes and serves |
//! | `configure`, `changes`, `subscription_edit` | Changing topics, groups and tokens |
//! | `rules`, `ownership` | Which changes are allowed |
//! | `lists`, `paging` | Reading the catalog, and paging by id |
//! | `access`, `accounts`, `sign_in`, `audit`, `audit_search` | Rights, users, sessions and the audit log |
//! | `seek`, `messages`, `dead_letters`, `reasons` | Finding stored messages, and changing them by hand |
//! | `stats`, `activity`, `overview`, `incidents` | Monitoring |

mod access;
mod accounts;
mod activity;
mod audit;
mod audit_search;
mod broadcast;
mod changes;
mod cluster;
mod configure;
mod consume;
mod dead_letters;
mod incidents;
mod lists;
mod messages;
mod outbox;
mod overview;
mod ownership;
mod paging;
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
mod subscription_edit;
mod transactions;

use std::sync::Arc;

use rowmq_alerts::Channels;
use rowmq_api::Problem;
use rowmq_commit::{Dispatcher, Joins, Result, Snapshot, Storage};
use rowmq_forward::{Forwarder, Forwarding};
use rowmq_store::{ActivePartitions, PartitionSet, PartitionWindows};

use crate::{health::Health, remotes::Remotes};

pub use self::{
    access::Right,
    activity::{Activity, Minute, StatsScope},
    overview::{
        GroupState, GroupSummary, HungConsumer, Overview, PartitionSummary, RECENT_MINUTES,
        TopicSummary,
    },
    pipeline::Command,
    producers::MAX_PRODUCERS,
    push::{EndReason, FlowControl, Subscriber},
    sequential::{SequentialConsumer, Settlement},
    stats::MAX_BLOCKERS,
};
pub(crate) use self::{
    access::{Caller, Scope},
    cluster::random_name,
    configure::Terms,
    messages::MessageRequest,
    pipeline::CommandSender,
    publish::RequestId,
    registry::{BROKER_TTL, versions},
};

/// Called with a response's approximate size in bytes. Returns an error while too many other
/// responses are waiting for slow clients.
pub type ResponseLimit = Box<dyn Fn(usize) -> Result<(), Problem> + Send + Sync>;

pub(crate) struct Broker {
    pub(crate) storage: Arc<Storage>,
    pub(crate) dispatcher: Arc<Dispatcher>,
    /// Takes the jobs of requests, and gives each to this dispatcher or to another broker's.
    pub(crate) forwarder: Forwarder,
    pub(crate) channels: Channels,
    pub(crate) remotes: Remotes,
    pub(crate) health: Health,
    response_limit: ResponseLimit,
    /// Whether using a topic or a group that does not exist creates it.
    auto_create: bool,
    /// Taken before a transaction that edits the catalog. This broker's edits then queue here, and
    /// do not each hold a database connection while they wait for the catalog's lock.
    catalog_edit_lock: tokio::sync::Mutex<()>,
    joins: Joins,
    pub(crate) active_partitions: ActivePartitions,
    producers: producers::RecentProducers,
    passwords: sign_in::PasswordHashing,
}

impl Broker {
    pub fn new(
        storage: Storage,
        auto_create: bool,
        channels: Channels,
        remotes: Remotes,
        response_limit: ResponseLimit,
        forwarding: Option<Forwarding>,
    ) -> Arc<Self> {
        let storage = Arc::new(storage);
        let dispatcher = Dispatcher::new(storage.clone());
        Arc::new(Self {
            forwarder: Forwarder::new(storage.clone(), dispatcher.clone(), forwarding),
            storage,
            dispatcher,
            channels,
            remotes,
            response_limit,
            health: Health::new(),
            auto_create,
            catalog_edit_lock: Default::default(),
            joins: Default::default(),
            active_partitions: Default::default(),
            producers: Default::default(),
            passwords: Default::default(),
        })
    }

    /// Reads the current catalog and the database's time.
    pub async fn snapshot(&self) -> Result<Snapshot> {
        Ok(self.storage.read().await?.1)
    }

    /// The partitions that a background job examines in its next step.
    pub fn next_partitions(&self, windows: &PartitionWindows) -> PartitionSet {
        self.active_partitions.add_to(windows.next(&self.storage.cached_catalog()))
    }
}
