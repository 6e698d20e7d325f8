//! Deletes the rows that are no longer needed.

use std::time::{Duration, Instant};

use rowmq_commit::Result;
use rowmq_engine::Millis;
use rowmq_store::{QueuedGarbage, Session};

use super::{BackgroundJob, NextStep};
use crate::broker::Broker;

/// A transaction takes no more items after this time, because on SQLite every request waits for it.
const TRANSACTION_TIME: Duration = Duration::from_millis(10);

pub(super) struct GarbageCollector;

impl BackgroundJob for GarbageCollector {
    const NAME: &str = "garbage";
    const INTERVAL: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        let store = &broker.storage.store;
        let mut tx = store.begin().await?;
        let found = expire_and_list(&mut tx).await;
        let (now, expired_left, due) = tx.finish(found).await?;

        let mut result = Ok(NextStep::immediately_if(expired_left || !due.is_empty()));
        let mut due = due.into_iter();
        while due.len() > 0 {
            // If this transaction fails, its few items wait for the next step, and the other items
            // go on.
            let mut tx = store.begin().await?;
            let collected = collect(&mut tx, &mut due, now).await;
            result = tx.finish(collected).await.and(result);
        }
        result
    }
}

/// Deletes expired rows. Returns the time, whether expired rows are left, and the due garbage.
async fn expire_and_list(tx: &mut Session) -> Result<(Millis, bool, Vec<QueuedGarbage>)> {
    let now = tx.read_clock().await?.now;
    Ok((now, tx.delete_expired_rows(now).await?, tx.list_due_garbage(now).await?))
}

async fn collect(
    tx: &mut Session,
    due: &mut std::vec::IntoIter<QueuedGarbage>,
    now: Millis,
) -> Result<()> {
    let started = Instant::now();
    while started.elapsed() < TRANSACTION_TIME
        && let Some(queued) = due.next()
    {
        tx.collect_garbage(queued, now).await?;
    }
    // Fail if the clock has stepped back since `now`, because the garbage may then not be due yet.
    Ok(tx.read_clock().await?.check_not_before(now)?)
}
