//! Notices that the database's clock has stepped back, and corrects what would wait for the length
//! of the step. A round corrects the cursors that it locks by itself.

use std::{
    sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed},
    time::Duration,
};

use rowmq_commit::{Result, transact};
use rowmq_engine::{Millis, clock_step};
use rowmq_store::{CursorId, Delayed, PartitionId, Session};

use super::{Chore, Pace};
use crate::broker::Broker;

/// The delayed messages that one transaction looks at.
const DELAYED_STEP: usize = 1000;
/// The partitions that one transaction locks, and whose publishes wait for it.
const PARTITION_STEP: usize = 16;

#[derive(Default)]
pub(super) struct ClockSteps {
    last_reading: AtomicI64,
    /// A step has been noticed, and its corrections have not all been made.
    is_pending: AtomicBool,
}

impl Chore for ClockSteps {
    const NAME: &str = "clock";
    const PAUSE: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        let mut session = broker.storage.store.read().await?;
        let now = session.moment().await?.now;
        if let Some(millis) = clock_step(self.last_reading.swap(now, Relaxed), now) {
            tracing::warn!(millis, "the database's clock has stepped back");
            self.is_pending.store(true, Relaxed);
        }
        // The stored times also show a step that happened while this broker was not running.
        if !self.is_pending.load(Relaxed) && !session.has_future_times().await? {
            return Ok(Pace::Rest);
        }
        self.is_pending.store(true, Relaxed);
        let cursors = session.future_cursors(now).await?;
        let partitions = session.partitions_with_future_marks(now).await?;
        drop(session);

        // One row that is locked or damaged must not stop the others.
        let mut result = rewind_registry(broker).await;
        for id in &cursors {
            result = rewind_cursor(broker, *id).await.and(result);
        }
        for id in &partitions {
            result = rewind_marks(broker, *id).await.and(result);
        }
        result = wait_for_publishes(broker).await.and(result);
        result = rewind_transactions(broker, now).await.and(result);
        rewind_delays(broker, now).await.and(result)?;
        self.is_pending.store(false, Relaxed);
        Ok(Pace::hurry_if(!cursors.is_empty() || !partitions.is_empty()))
    }
}

async fn rewind_registry(broker: &Broker) -> Result<()> {
    transact!(broker.storage, |tx| Ok(tx.rewind_registry().await?)).await
}

async fn rewind_cursor(broker: &Broker, id: CursorId) -> Result<()> {
    transact!(broker.storage, |tx| {
        let Some(mut row) = tx.lock_cursors([id]).await?.pop() else { return Ok(()) };
        let now = tx.moment().await?.now;
        Ok(tx.rewind_cursor(&mut row, now).await?)
    })
    .await
}

async fn rewind_marks(broker: &Broker, id: PartitionId) -> Result<()> {
    transact!(broker.storage, |tx| {
        let Some(mut partition) = tx.lock_partitions([id]).await?.pop() else { return Ok(()) };
        let now = tx.moment().await?.now;
        tx.rewind_marks(&mut partition, now).await?;
        Ok(tx.save_partitions(&[partition]).await?)
    })
    .await
}

/// Returns once the publishes have ended that were open at the step, as they may still commit times
/// from before it. A round that gets its locks later finds the step by itself, and starts again.
async fn wait_for_publishes(broker: &Broker) -> Result<()> {
    let catalog = broker.snapshot().await?.catalog;
    let mut ids = Vec::from_iter(catalog.topics.values().flat_map(|topic| topic.partitions()));
    ids.sort_unstable();
    let mut result = Ok(());
    for ids in ids.chunks(PARTITION_STEP) {
        let locked = transact!(broker.storage, |tx| Ok(tx.lock_partitions(ids.to_vec()).await?));
        result = locked.await.map(drop).and(result);
    }
    result
}

/// Starts the delays again that began in the future. Messages are taken in the order in which they
/// fall due, so those with one delay keep their order.
async fn rewind_delays(broker: &Broker, now: Millis) -> Result<()> {
    let (mut session, snapshot) = broker.storage.read().await?;
    let ids = snapshot.catalog.topics.values().flat_map(|topic| topic.partitions()).collect();
    let partitions = session.partitions(ids).await?;
    drop(session);
    for partition in partitions.iter().filter(|partition| partition.delayed_count > 0) {
        let mut after = (now, 0, 0);
        loop {
            let (turn, mut session, _) = broker.storage.browse().await?;
            let page = session.delayed_after(partition.id, after, DELAYED_STEP).await?;
            drop((turn, session));
            let Some(last) = page.last() else { break };
            after = last.position();
            if page.iter().any(|it| matches!(it.rewound_to(now), Ok(Some(_)))) {
                transact!(broker.storage, |tx| rewind_page(tx, partition.id, &page).await).await?;
            }
        }
    }
    Ok(())
}

async fn rewind_page(tx: &mut Session, id: PartitionId, page: &[Delayed]) -> Result<()> {
    let Some(mut partition) = tx.lock_partitions([id]).await?.pop() else { return Ok(()) };
    let (now, mut old, mut new) = (tx.moment().await?.now, Vec::new(), Vec::new());
    let ids: Vec<_> = page.iter().map(|delayed| delayed.message.id).collect();
    for delayed in tx.delayed(&ids).await?.into_iter().filter(|it| it.partition == id) {
        if let Some(rewound) = delayed.rewound_to(now)? {
            old.push(delayed);
            new.push(rewound);
        }
    }
    tx.replace_delayed(&mut partition, &old, &new).await?;
    Ok(tx.save_partitions(&[partition]).await?)
}

/// Brings forward the check-backs of the undecided transactions that were prepared or last checked
/// in the future.
async fn rewind_transactions(broker: &Broker, now: Millis) -> Result<()> {
    let mut after = 0;
    loop {
        let mut rows = broker.storage.store.read().await?.transactions(after, true).await?;
        let Some(last) = rows.last() else { return Ok(()) };
        after = last.id.0;
        rows.retain_mut(|row| row.rewind_to(now));
        if rows.is_empty() {
            continue;
        }
        transact!(broker.storage, |tx| {
            let mut locked = tx.lock_transactions(rows.iter().map(|row| row.id).collect()).await?;
            let now = tx.moment().await?.now;
            locked.retain_mut(|row| row.rewind_to(now));
            Ok(tx.save_transactions(&locked).await?)
        })
        .await?;
    }
}
