//! Keeps the messages that a producer cannot send on disk, and resends them.
//!
//! A `Log` queues `Record`s in its `Files`. A `Window` turns the oldest records into requests, and
//! `resend` sends those one at a time.

mod files;
mod log;
mod record;
mod resend;
#[cfg(test)]
mod tests;
mod window;

use std::{
    io,
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

use files::Files;
use log::{Log, SpoolStats};
pub(crate) use record::Record;
use tokio::{
    sync::{Notify, watch},
    task::spawn_blocking,
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{Client, Error, brokers::lock};

pub(crate) struct Spool {
    /// How long a batch may stay unconfirmed before it is spooled.
    pub after: Duration,
    shared: Arc<SharedLog>,
    resending: AbortOnDropHandle<()>,
    closed: CancellationToken,
}

impl Spool {
    pub async fn open(
        client: &Client,
        folder: PathBuf,
        max_bytes: u64,
        after: Duration,
    ) -> Result<Self, Error> {
        let open = move || {
            let spool_error = |error| spool_error(folder.clone(), &error);
            let files = Files::lock(&folder).map_err(spool_error)?;
            let files = files.ok_or_else(|| Error::SpoolInUse(folder.clone()))?;
            let log = Log::open(files, max_bytes).map_err(spool_error)?;
            let (stats, appended) = (watch::Sender::new(log.stats), Notify::new());
            Ok::<_, Error>(SharedLog { folder, log: Mutex::new(Some(log)), stats, appended })
        };
        let shared = Arc::new(spawn_blocking(open).await.map_err(|_| Error::Stopped)??);
        let resending = tokio::spawn(resend::run(client.clone(), shared.clone()));
        let resending = AbortOnDropHandle::new(resending);
        Ok(Self { after, shared, resending, closed: CancellationToken::new() })
    }

    pub async fn append(&self, record: Record) -> Result<(), Error> {
        let had_room = self.shared.with(move |log| log.append(&record)).await?;
        self.shared.appended.notify_one();
        if had_room { Ok(()) } else { Err(Error::SpoolFull(self.shared.folder.clone())) }
    }

    pub fn stats(&self) -> SpoolStats {
        *self.shared.stats.borrow()
    }

    pub async fn drained(&self) -> Result<(), Error> {
        let mut stats = self.shared.stats.subscribe();
        tokio::select! {
            biased;
            _ = stats.wait_for(|stats| stats.waiting == 0) => Ok(()),
            () = self.closed.cancelled() => Err(Error::Closed),
        }
    }

    /// Stops resending, and unlocks the folder. The next producer repeats an interrupted request
    /// with the same idempotency key.
    pub async fn close(&self) {
        self.resending.abort();
        let shared = self.shared.clone();
        let _ = spawn_blocking(move || *lock(&shared.log) = None).await;
        self.closed.cancel();
    }
}

/// Shares the log between tasks. Its calls block, so they run on Tokio's blocking threads.
struct SharedLog {
    folder: PathBuf,
    /// `None` after the spool is closed.
    log: Mutex<Option<Log>>,
    stats: watch::Sender<SpoolStats>,
    appended: Notify,
}

impl SharedLog {
    async fn with<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Log) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let shared = self.clone();
        let work = move || {
            let mut log = lock(&shared.log);
            let log = log.as_mut().ok_or(Error::Closed)?;
            let outcome = work(log);
            shared.stats.send_replace(log.stats);
            outcome.map_err(|error| spool_error(shared.folder.clone(), &error))
        };
        spawn_blocking(work).await.map_err(|_| Error::Stopped)?
    }
}

fn spool_error(folder: PathBuf, error: &io::Error) -> Error {
    Error::Spool { folder, reason: error.to_string() }
}
