//! Deletes the rows that nothing reads any more.

use std::time::{Duration, Instant};

use rowmq_commit::Result;
use rowmq_engine::Millis;
use rowmq_store::{Garbage, Session};

use super::{Chore, Pace};
use crate::broker::Broker;

/// A transaction takes on no more garbage after this, because on SQLite every request waits for it.
const TRANSACTION_TIME: Duration = Duration::from_millis(10);

pub(super) struct Collector;

impl Chore for Collector {
    const NAME: &str = "garbage";
    const PAUSE: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        let store = &broker.storage.store;
        let mut tx = store.begin().await?;
        let found = expire_and_list(&mut tx).await;
        let (now, expired_left, due) = tx.finish(found).await?;

        let mut result = Ok(Pace::hurry_if(expired_left || !due.is_empty()));
        let mut due = due.into_iter();
        while due.len() > 0 {
            // A failure loses this transaction's few items until the next step, and no others.
            let mut tx = store.begin().await?;
            let collected = collect(&mut tx, &mut due, now).await;
            result = tx.finish(collected).await.and(result);
        }
        result
    }
}

async fn expire_and_list(tx: &mut Session) -> Result<(Millis, bool, Vec<(Millis, Garbage)>)> {
    let now = tx.moment().await?.now;
    Ok((now, tx.collect_expired(now).await?, tx.garbage(now).await?))
}

async fn collect(
    tx: &mut Session,
    due: &mut std::vec::IntoIter<(Millis, Garbage)>,
    now: Millis,
) -> Result<()> {
    let started = Instant::now();
    while started.elapsed() < TRANSACTION_TIME
        && let Some((queued_at, garbage)) = due.next()
    {
        tx.collect(queued_at, garbage, now).await?;
    }
    Ok(tx.moment().await?.check_reading(now)?)
}
