//! The outcomes that have not been sent to a broker yet. The outcomes that finish during one round
//! trip are sent together in the next round trip.

use std::collections::HashMap;

use futures::{StreamExt, TryStreamExt, stream};
use rowmq_api::{Nack, Name, Receipt, limits};

use super::failure::{Failure, Next};
use crate::{Client, Error};

const CONCURRENT_NACKS: usize = 16;

#[derive(Default)]
pub struct SettleBuffer {
    acks: Vec<Receipt>,
    nacks: HashMap<Failure, Vec<Receipt>>,
    releases: Vec<Receipt>,
}

impl SettleBuffer {
    pub fn add(&mut self, receipt: Receipt, outcome: Result<(), Failure>) {
        match outcome {
            Ok(()) => self.acks.push(receipt),
            Err(Failure { next: Next::Release, .. }) => self.releases.push(receipt),
            Err(failure) => self.nacks.entry(failure).or_default().push(receipt),
        }
    }

    pub fn release(&mut self, receipts: Vec<Receipt>) {
        self.releases.extend(receipts);
    }

    pub fn len(&self) -> usize {
        self.acks.len() + self.releases.len() + self.nacks.values().map(Vec::len).sum::<usize>()
    }

    pub fn into_receipts(self) -> Vec<Receipt> {
        self.acks
            .into_iter()
            .chain(self.nacks.into_values().flatten())
            .chain(self.releases)
            .collect()
    }

    /// Sends the outcomes. This is safe to retry, because settling a message again changes nothing.
    ///
    /// Acks go first, then nacks, then releases. That is the order of the outcomes within one key:
    /// successes, then a failure, then the messages abandoned behind the failure.
    pub async fn send(&self, client: &Client, group: &Name) -> Result<(), Error> {
        for receipts in self.acks.chunks(limits::BATCH) {
            let late = client.ack(group, receipts.to_vec()).await?.len();
            if late > 0 {
                tracing::warn!(%group, late, "handled messages had lost their lease and may repeat");
            }
        }
        let mut nacks = Vec::new();
        for (failure, receipts) in &self.nacks {
            nacks.extend(receipts.chunks(limits::BATCH).map(|some| nack(failure, some)));
        }
        stream::iter(nacks)
            .map(Ok)
            .try_for_each_concurrent(CONCURRENT_NACKS, |nack| async move {
                client.nack(group, &nack).await.map(drop)
            })
            .await?;
        for receipts in self.releases.chunks(limits::BATCH) {
            client.release(group, receipts.to_vec()).await?;
        }
        Ok(())
    }
}

fn nack(failure: &Failure, receipts: &[Receipt]) -> Nack {
    let mut nack = Nack::new(receipts.to_vec());
    nack.reason = Some(failure.reason.clone());
    match failure.next {
        Next::Retry(delay) => nack.delay = delay,
        Next::Dead => nack.dead = true,
        Next::Release => {}
    }
    nack
}
