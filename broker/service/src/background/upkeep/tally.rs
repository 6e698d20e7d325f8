//! Keeps the counts by minute and by day up to date.

use std::time::Duration;

use rowmq_commit::{Result, transact};

use crate::{
    background::{Chore, Pace},
    broker::Broker,
};

pub(super) struct Tallies;

impl Chore for Tallies {
    const NAME: &str = "tallies";
    const PAUSE: Duration = Duration::from_secs(5);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        if !broker.storage.store.read().await?.has_untallied().await? {
            return Ok(Pace::Rest);
        }
        transact!(broker.storage, |tx| Ok(Pace::hurry_if(tx.tally().await?))).await
    }
}
