//! What the connections of both pools have learnt about the server.

use std::{
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
    time::Instant,
};

use xxhash_rust::xxh3::xxh3_64;

use crate::variables::{UnsafeSetting, Variables};

#[derive(Default)]
pub struct Status {
    /// A connection is used again only in the epoch in which it was opened.
    epoch: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The identity of the server that the newest connection has reached.
    identity: Option<String>,
    /// A hash of the identity of the server whose settings were read last, also through a pooler.
    server_hash: u64,
    unsafe_settings: Vec<UnsafeSetting>,
    /// When a write was last committed, and the epoch of its connection.
    last_commit: Option<(Instant, u64)>,
}

impl Status {
    pub fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::Relaxed)
    }

    /// Stops all open connections from being used again. When one connection has broken or may no
    /// longer write, the others are usually broken too, or lead to a server that is no longer the
    /// primary.
    pub fn start_epoch(&self) {
        self.epoch.fetch_add(1, Ordering::Relaxed);
    }

    /// Records which server a new connection has reached, and returns that connection's epoch.
    pub fn record_server(&self, variables: &Variables) -> u64 {
        let (mut state, identity) = (self.state(), variables.identity());
        if state.identity.is_some() && state.identity != identity {
            tracing::info!("the database's address leads to another server, or to a restarted one");
            self.start_epoch();
        }
        state.identity = identity;
        self.epoch()
    }

    /// Records the durability settings, and warns once about each setting that has become unsafe.
    pub fn record_settings(&self, variables: &Variables) {
        let (mut state, found) = (self.state(), variables.unsafe_settings());
        for new in found.iter().filter(|it| !state.unsafe_settings.contains(it)) {
            let UnsafeSetting { name, value, safe } = new;
            tracing::warn!(setting = name, value, safe, "a power cut can lose confirmed messages");
        }
        if found.is_empty() && !state.unsafe_settings.is_empty() {
            tracing::info!("the database's settings are safe again");
        }
        state.unsafe_settings = found;
        state.server_hash = xxh3_64(variables.identity().unwrap_or_default().as_bytes());
    }

    pub fn server_hash(&self) -> u64 {
        self.state().server_hash
    }

    pub fn unsafe_settings(&self) -> Vec<UnsafeSetting> {
        self.state().unsafe_settings.clone()
    }

    pub fn record_commit(&self, epoch: u64) {
        self.state().last_commit = Some((Instant::now(), epoch));
    }

    /// When a write was last committed, unless a connection has failed since.
    pub fn committed_at(&self) -> Option<Instant> {
        let last = self.state().last_commit;
        last.filter(|(_, epoch)| *epoch == self.epoch()).map(|(at, _)| at)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
