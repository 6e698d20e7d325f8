//! What the broker can do, whatever protocol asks for it. Input is valid by the time it gets here.

mod access;
mod broadcast;
mod changes;
mod configure;
mod consume;
mod dead_letters;
mod inspect;
mod outbox;
mod ownership;
mod publish;
mod receipt;
mod registry;
mod rules;
mod seek;
mod stats;
mod transactions;
mod wiring;

use std::sync::Arc;

use jiff::Timestamp;
use rowmq_engine::Millis;

pub(crate) use self::{
    access::{Caller, Right},
    publish::RequestId,
};
use crate::{
    alerts::Channels,
    commit::Dispatcher,
    failure::Result,
    mirror::Remotes,
    storage::{Snapshot, Storage},
};

pub(crate) struct Broker {
    pub storage: Arc<Storage>,
    pub dispatcher: Arc<Dispatcher>,
    pub channels: Channels,
    pub remotes: Remotes,
    /// Whether using a topic or a group that does not exist creates it.
    auto_create: bool,
    /// This broker's changes to the catalog wait here, not on a lock with a connection in hand.
    editing: tokio::sync::Mutex<()>,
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
            auto_create,
            editing: Default::default(),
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
