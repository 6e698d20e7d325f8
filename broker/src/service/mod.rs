//! What the broker can do, whatever protocol asks for it. Input is valid by the time it gets here.

mod access;
mod accounts;
mod activity;
mod audit;
mod board;
mod broadcast;
mod changes;
mod configure;
mod consume;
mod dead_letters;
mod inspect;
mod lists;
mod members;
mod outbox;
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
mod unsent;
mod wiring;

use std::sync::Arc;

use jiff::Timestamp;
use rowmq_commit::{Dispatcher, Result, Snapshot, Storage};
use rowmq_engine::Millis;

use crate::{alerts::Channels, health::Health, mirror::Remotes};

pub(crate) use self::{
    access::{Caller, Right, Rights, Scope},
    activity::{Activity, Subject},
    board::{Board, GroupRow, RECENT_MINUTES, TopicRow},
    outbox::COUNTED_REJECTIONS,
    pipeline::{Client, Command},
    publish::RequestId,
    push::{Flow, Parting, Subscriber},
    sequential::{Finding, Instance},
    unsent::{Sending, Unsent},
};

pub(crate) struct Broker {
    pub storage: Arc<Storage>,
    pub dispatcher: Arc<Dispatcher>,
    pub channels: Channels,
    pub remotes: Remotes,
    pub unsent: Unsent,
    pub health: Health,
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
    ) -> Arc<Self> {
        let storage = Arc::new(storage);
        let dispatcher = Dispatcher::new(storage.clone());
        Arc::new(Self {
            storage,
            dispatcher,
            channels,
            remotes,
            unsent: Default::default(),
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

pub(crate) fn timestamp(time: Millis) -> Timestamp {
    Timestamp::from_millisecond(time).unwrap_or(Timestamp::MAX)
}
