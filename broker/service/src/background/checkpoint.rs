//! Keeps SQLite's write-ahead log short, beside the rounds rather than in them.

use std::time::Duration;

use rowmq_commit::Result;

use super::{Chore, Pace};
use crate::broker::Broker;

pub(super) struct Checkpoint;

impl Chore for Checkpoint {
    const NAME: &str = "checkpoint";
    const PAUSE: Duration = Duration::from_millis(100);

    async fn reason(&self, broker: &Broker) {
        broker.dispatcher.news().await;
    }

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        broker.storage.store.checkpoint().await?;
        Ok(Pace::Rest)
    }
}
