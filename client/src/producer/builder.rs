//! A producer's settings.

use std::{path::PathBuf, time::Duration};

use rowmq_api::Invalid;

use super::{Producer, tracker::MessageTracker};
use crate::{Client, Error, spool::Spool};

/// The most permits that a semaphore can have on every platform.
const MAX_CAPACITY: usize = (1 << 29) - 1;

impl Client {
    /// A producer, to set up and then [`open`](ProducerBuilder::open). It sends without making
    /// its caller wait, and can keep messages on disk through an outage.
    ///
    /// ```no_run
    /// # use rowmq_client::{Client, Sent};
    /// # async fn run(client: Client) -> Result<(), rowmq_client::Error> {
    /// let producer = client.producer().spool("/var/lib/shop/spool").open().await?;
    /// match producer.send("orders", "paid").await? {
    ///     Sent::Confirmed(id) => println!("stored as {id}"),
    ///     Sent::Spooled => println!("kept on disk for now"),
    /// }
    /// producer.close().await
    /// # }
    /// ```
    pub fn producer(&self) -> ProducerBuilder {
        ProducerBuilder {
            client: self.clone(),
            capacity: 10_000,
            capacity_bytes: 32 << 20,
            spool: None,
            spool_bytes: 256 << 20,
            spool_after: Duration::from_secs(3),
        }
    }
}

/// The settings of a [`Producer`].
#[derive(Clone, Debug)]
#[must_use]
pub struct ProducerBuilder {
    client: Client,
    capacity: usize,
    capacity_bytes: usize,
    spool: Option<PathBuf>,
    spool_bytes: u64,
    spool_after: Duration,
}

impl ProducerBuilder {
    /// The most messages in memory that await their outcome. By default 10,000.
    pub fn capacity(self, messages: usize) -> Self {
        Self { capacity: messages, ..self }
    }

    /// The most bytes in memory that await their outcome. A larger message waits until the queue is
    /// empty. By default 32 MiB.
    pub fn capacity_bytes(self, bytes: usize) -> Self {
        Self { capacity_bytes: bytes, ..self }
    }

    /// Writes messages that cannot be sent to `folder`, and resends them in the background,
    /// together with any messages that an earlier producer left there. The folder is created if it
    /// is missing.
    pub fn spool(self, folder: impl Into<PathBuf>) -> Self {
        Self { spool: Some(folder.into()), ..self }
    }

    /// The size at which the spool is full. By default 256 MiB.
    pub fn spool_bytes(self, bytes: u64) -> Self {
        Self { spool_bytes: bytes, ..self }
    }

    /// How long a batch may stay unconfirmed before it is spooled. By default 3 s.
    pub fn spool_after(self, limit: Duration) -> Self {
        Self { spool_after: limit, ..self }
    }

    /// Checks the settings and locks the spool, if there is one. It needs no broker.
    pub async fn open(self) -> Result<Producer, Error> {
        for (field, value) in [("capacity", self.capacity), ("capacity_bytes", self.capacity_bytes)]
        {
            if !(1..=MAX_CAPACITY).contains(&value) {
                return Err(Invalid::new(field, format!("must be from 1 to {MAX_CAPACITY}")).into());
            }
        }
        if self.spool_bytes == 0 {
            return Err(Invalid::new("spool_bytes", "must be at least 1").into());
        }
        let spool = match self.spool {
            Some(folder) => {
                Some(Spool::open(&self.client, folder, self.spool_bytes, self.spool_after).await?)
            }
            None => None,
        };
        Ok(Producer::new(
            self.client,
            MessageTracker::new(self.capacity, self.capacity_bytes),
            spool,
        ))
    }
}
