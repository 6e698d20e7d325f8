//! What the connections of both pools have learnt about the server.

use std::{
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
    time::Instant,
};

use super::variables::{UnsafeSetting, Variables};

#[derive(Default)]
pub(crate) struct Status {
    /// A connection is used again only in the epoch in which it was opened.
    epoch: AtomicU64,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    /// Of the server that the newest connection has reached.
    identity: Option<String>,
    unsafe_settings: Vec<UnsafeSetting>,
    /// When a write was last committed, and the epoch of its connection.
    last_commit: Option<(Instant, u64)>,
}

impl Status {
    pub fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::Relaxed)
    }

    /// Retires all connections. When one has broken or may no longer write, the others are usually
    /// broken too, or lead to a server that is no longer the primary.
    pub fn start_epoch(&self) {
        self.epoch.fetch_add(1, Ordering::Relaxed);
    }

    /// Takes in what a new connection has found, and returns that connection's epoch.
    pub fn note_server(&self, variables: &Variables) -> u64 {
        let (mut known, identity) = (self.known(), variables.identity());
        if known.identity.is_some() && known.identity != identity {
            tracing::info!("the database's address leads to another server, or to a restarted one");
            self.start_epoch();
        }
        known.identity = identity;
        self.epoch()
    }

    /// Warns once of each setting that has become unsafe.
    pub fn note_settings(&self, variables: &Variables) {
        let (mut known, found) = (self.known(), variables.unsafe_settings());
        for new in found.iter().filter(|it| !known.unsafe_settings.contains(it)) {
            let UnsafeSetting { name, value, safe } = new;
            tracing::warn!(setting = name, value, safe, "a power cut can lose confirmed messages");
        }
        if found.is_empty() && !known.unsafe_settings.is_empty() {
            tracing::info!("the database's settings are safe again");
        }
        known.unsafe_settings = found;
    }

    pub fn unsafe_settings(&self) -> Vec<UnsafeSetting> {
        self.known().unsafe_settings.clone()
    }

    pub fn note_commit(&self, epoch: u64) {
        self.known().last_commit = Some((Instant::now(), epoch));
    }

    /// When a write was last committed, unless a connection has failed since.
    pub fn committed_at(&self) -> Option<Instant> {
        let last = self.known().last_commit;
        last.filter(|(_, epoch)| *epoch == self.epoch()).map(|(at, _)| at)
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
