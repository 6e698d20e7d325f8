//! Detects that the database's clock has stepped back, and corrects the stored times. Without this,
//! timers would be late by the length of the step. A commit batch itself corrects the cursors that
//! it locks.

use std::{
    sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed},
    time::Duration,
};

use rowmq_api::TransactionId;
use rowmq_commit::{Result, transact};
use rowmq_engine::{Millis, clock_step};
use rowmq_store::{
    CursorId, DelayedMessage, DelayedPosition, PartitionId, PartitionWindows, Session,
};

use super::{BackgroundJob, NextStep};
use crate::broker::Broker;

/// The number of delayed messages that one transaction checks.
const DELAYED_PER_TRANSACTION: usize = 1000;
/// The number of partitions that one transaction locks. Publishes to them wait for that
/// transaction.
const PARTITIONS_PER_TRANSACTION: usize = 16;

#[derive(Default)]
pub(super) struct ClockCheck {
    last_reading: AtomicI64,
    /// Whether a step has been detected and some of its corrections are still to be made.
    is_pending: AtomicBool,
    windows: PartitionWindows,
}

impl BackgroundJob for ClockCheck {
    const NAME: &str = "clock";
    const INTERVAL: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        let mut session = broker.storage.store.read().await?;
        let now = session.read_clock().await?.now;
        if let Some(step) = clock_step(Millis(self.last_reading.swap(now.0, Relaxed)), now) {
            tracing::warn!(millis = step.millis(), "the database's clock has stepped back");
            self.is_pending.store(true, Relaxed);
        }
        // Stored times in the future reveal a step that happened while this broker was not running.
        let partitions = broker.next_partitions(&self.windows);
        if !self.is_pending.load(Relaxed) && !session.has_future_times(&partitions).await? {
            return Ok(NextStep::AfterInterval);
        }
        self.is_pending.store(true, Relaxed);
        let cursors = session.list_future_cursor_ids(now).await?;
        let partitions = session.list_partitions_with_future_checkpoints(now).await?;
        drop(session);

        // Go on after an error, so that a locked or damaged row does not stop the other
        // corrections.
        let mut result = rewind_registry(broker).await;
        for id in &cursors {
            result = rewind_cursor(broker, *id).await.and(result);
        }
        for id in &partitions {
            result = rewind_checkpoints(broker, *id).await.and(result);
        }
        result = wait_for_publishes(broker).await.and(result);
        result = rewind_transactions(broker, now).await.and(result);
        rewind_delays(broker, now).await.and(result)?;
        self.is_pending.store(false, Relaxed);
        Ok(NextStep::immediately_if(!cursors.is_empty() || !partitions.is_empty()))
    }
}

async fn rewind_registry(broker: &Broker) -> Result<()> {
    transact!(broker.storage, |tx| Ok(tx.rewind_heartbeats_and_backoffs().await?)).await
}

async fn rewind_cursor(broker: &Broker, id: CursorId) -> Result<()> {
    transact!(broker.storage, |tx| {
        let Some(mut row) = tx.lock_cursors([id]).await?.pop() else { return Ok(()) };
        let now = tx.read_clock().await?.now;
        Ok(tx.rewind_cursor(&mut row, now).await?)
    })
    .await
}

async fn rewind_checkpoints(broker: &Broker, id: PartitionId) -> Result<()> {
    transact!(broker.storage, |tx| {
        let Some(mut partition) = tx.lock_partitions([id]).await?.pop() else { return Ok(()) };
        let now = tx.read_clock().await?.now;
        tx.rewind_retention_checkpoints(&mut partition, now).await?;
        Ok(tx.upsert_partitions(&[partition]).await?)
    })
    .await
}

/// Waits for the publishes that were running at the time of the step, by locking every partition
/// once. Those publishes may still commit times from before the step. A commit batch that gets its
/// locks later detects the step by itself, and starts again.
async fn wait_for_publishes(broker: &Broker) -> Result<()> {
    let catalog = broker.snapshot().await?.catalog;
    let mut ids = Vec::from_iter(catalog.topics.values().flat_map(|topic| topic.partitions()));
    ids.sort_unstable();
    let mut result = Ok(());
    for ids in ids.chunks(PARTITIONS_PER_TRANSACTION) {
        let locked = transact!(broker.storage, |tx| Ok(tx.lock_partitions(ids.to_vec()).await?));
        result = locked.await.map(drop).and(result);
    }
    result
}

/// Restarts the delays that began in the future. Messages are processed in the order of their due
/// times, so messages with equal delays keep their order.
async fn rewind_delays(broker: &Broker, now: Millis) -> Result<()> {
    let (mut session, snapshot) = broker.storage.read().await?;
    let ids = snapshot.catalog.topics.values().flat_map(|topic| topic.partitions()).collect();
    let partitions = session.list_partitions(ids).await?;
    drop(session);
    for partition in partitions.iter().filter(|partition| partition.delayed_count > 0) {
        let mut after = DelayedPosition::before(now);
        loop {
            let (permit, mut session, _) = broker.storage.bulk_read().await?;
            let page =
                session.list_delayed_after(partition.id, after, DELAYED_PER_TRANSACTION).await?;
            drop((permit, session));
            let Some(last) = page.last() else { break };
            after = last.position();
            if page.iter().any(|it| matches!(it.rewound_to(now), Ok(Some(_)))) {
                transact!(broker.storage, |tx| rewind_page(tx, partition.id, &page).await).await?;
            }
        }
    }
    Ok(())
}

async fn rewind_page(tx: &mut Session, id: PartitionId, page: &[DelayedMessage]) -> Result<()> {
    let Some(mut partition) = tx.lock_partitions([id]).await?.pop() else { return Ok(()) };
    let (now, mut old, mut new) = (tx.read_clock().await?.now, Vec::new(), Vec::new());
    // Read the messages again, because they may have changed before the partition was locked.
    let ids: Vec<_> = page.iter().map(|delayed| delayed.message.id).collect();
    for delayed in tx.list_delayed(&ids).await?.into_iter().filter(|it| it.partition == id) {
        if let Some(rewound) = delayed.rewound_to(now)? {
            old.push(delayed);
            new.push(rewound);
        }
    }
    tx.replace_delayed(&mut partition, &old, &new).await?;
    Ok(tx.upsert_partitions(&[partition]).await?)
}

/// Moves the check-backs earlier for undecided transactions that were prepared or last checked in
/// the future.
async fn rewind_transactions(broker: &Broker, now: Millis) -> Result<()> {
    let mut after = TransactionId(0);
    loop {
        let mut rows = broker.storage.store.read().await?.list_transactions(after, true).await?;
        let Some(last) = rows.last() else { return Ok(()) };
        after = last.id;
        rows.retain_mut(|row| row.rewind_to(now));
        if rows.is_empty() {
            continue;
        }
        transact!(broker.storage, |tx| {
            let mut locked = tx.lock_transactions(rows.iter().map(|row| row.id).collect()).await?;
            let now = tx.read_clock().await?.now;
            locked.retain_mut(|row| row.rewind_to(now));
            Ok(tx.upsert_transactions(&locked).await?)
        })
        .await?;
    }
}
