//! Keeps on disk what a producer cannot send, and resends it.
//!
//! A `Log` queues `Record`s in its `Files`. A `Window` turns the oldest into requests, which
//! `resend` makes one at a time.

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
use log::{Level, Log};
pub(crate) use record::Record;
use tokio::{
    sync::{Notify, watch},
    task::spawn_blocking,
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{Client, Error, brokers::lock};

pub(crate) struct Spool {
    /// How long a batch may stay unconfirmed before it comes here.
    pub after: Duration,
    disk: Arc<Disk>,
    resending: AbortOnDropHandle<()>,
    closed: CancellationToken,
}

impl Spool {
    pub async fn open(
        client: &Client,
        folder: PathBuf,
        most_bytes: u64,
        after: Duration,
    ) -> Result<Self, Error> {
        let open = move || {
            let fault = |error| fault(folder.clone(), &error);
            let files = Files::lock(&folder).map_err(fault)?;
            let files = files.ok_or_else(|| Error::SpoolInUse(folder.clone()))?;
            let log = Log::open(files, most_bytes).map_err(fault)?;
            let (level, appended) = (watch::Sender::new(log.level), Notify::new());
            Ok::<_, Error>(Disk { folder, log: Mutex::new(Some(log)), level, appended })
        };
        let disk = Arc::new(spawn_blocking(open).await.map_err(|_| Error::Stopped)??);
        let resending = tokio::spawn(resend::run(client.clone(), disk.clone()));
        let resending = AbortOnDropHandle::new(resending);
        Ok(Self { after, disk, resending, closed: CancellationToken::new() })
    }

    pub async fn append(&self, record: Record) -> Result<(), Error> {
        let had_room = self.disk.with(move |log| log.append(&record)).await?;
        self.disk.appended.notify_one();
        if had_room { Ok(()) } else { Err(Error::SpoolFull(self.disk.folder.clone())) }
    }

    pub fn level(&self) -> Level {
        *self.disk.level.borrow()
    }

    pub async fn drained(&self) -> Result<(), Error> {
        let mut level = self.disk.level.subscribe();
        tokio::select! {
            biased;
            _ = level.wait_for(|level| level.waiting == 0) => Ok(()),
            () = self.closed.cancelled() => Err(Error::Closed),
        }
    }

    /// A request that this cuts off is repeated by the next producer, under the same key.
    pub async fn close(&self) {
        self.resending.abort();
        let disk = self.disk.clone();
        let _ = spawn_blocking(move || *lock(&disk.log) = None).await;
        self.closed.cancel();
    }
}

/// The log, for use from tasks.
struct Disk {
    folder: PathBuf,
    /// Gone once the spool is closed.
    log: Mutex<Option<Log>>,
    level: watch::Sender<Level>,
    appended: Notify,
}

impl Disk {
    async fn with<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Log) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let disk = self.clone();
        let work = move || {
            let mut log = lock(&disk.log);
            let log = log.as_mut().ok_or(Error::Closed)?;
            let outcome = work(log);
            disk.level.send_replace(log.level);
            outcome.map_err(|error| fault(disk.folder.clone(), &error))
        };
        spawn_blocking(work).await.map_err(|_| Error::Stopped)?
    }
}

fn fault(folder: PathBuf, error: &io::Error) -> Error {
    Error::Spool { folder, reason: error.to_string() }
}
