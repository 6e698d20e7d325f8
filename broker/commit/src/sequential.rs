//! Renews and releases the leases of [sequential consumers](rowmq_engine::SequentialDelivery),
//! which send heartbeats instead of extending leases.

use rowmq_api::{Name, Span};
use rowmq_engine::{SequentialTimeouts, Verdict};
use rowmq_store::{ConsumerLiveness, ConsumerRow, Feed, Group, Result};

use crate::{
    batch_tx::BatchTx,
    cursors::{FeedCursor, LockedCursor},
};

/// How soon a consumer without heartbeats is checked again, while an outage of the brokers may be
/// the cause.
const RECHECK_AFTER: Span = Span::from_millis(500);

/// Marks a consumer as stopping. It may still report for a moment, so its leases end after a grace
/// period and not at once.
pub(crate) async fn retire(
    batch: &mut BatchTx<'_>,
    group: &Group,
    cursors: &mut [FeedCursor<'_>],
    consumer: &Name,
) -> Result<()> {
    let now = batch.now;
    let extend =
        Verdict::Extend { lease: SequentialTimeouts::new(group.spec.lease).shutdown_grace() };
    for FeedCursor { feed, locked } in cursors {
        let retry = group.retry(&feed.topic);
        locked.run(batch, |it| it.settle(&it.held_by(consumer)?, &extend, retry, now)).await?;
    }
    let retired = ConsumerLiveness { seen_at: now, ttl: Span::ZERO };
    batch.registrations.set((group.id, consumer.clone()), Some(retired));
    batch.tx.upsert_consumer(group.id, &ConsumerRow::retired(consumer.clone(), now)).await
}

/// Renews or releases the overdue leases of the cursor's sequential consumers. Leases are renewed
/// only when they are overdue, so that a heartbeat costs only one small write.
pub(crate) async fn renew_or_release(
    batch: &mut BatchTx<'_>,
    group: &Group,
    feed: &Feed,
    locked: &mut LockedCursor,
) -> Result<()> {
    let now = batch.now;
    let retry = group.retry(&feed.topic);
    let heartbeat_timeout = SequentialTimeouts::new(group.spec.lease).heartbeat();
    let names = locked.run(batch, |cursor| cursor.overdue_consumers(now)).await?;
    let mut deliveries = Vec::new();
    for row in batch.tx.list_sequential_consumers(group.id, &names).await? {
        deliveries
            .extend(locked.run(batch, |cursor| cursor.sequential_deliveries(&row.name)).await?);
        let mut alive_until = (!row.is_retired()).then_some(row.seen_at + heartbeat_timeout);
        if let Some(until) = alive_until.filter(|until| *until <= now) {
            let extended = batch.tx.get_consumer_extension(group.id, &row.name).await?;
            let until = until.max(extended.unwrap_or_default());
            // Missing heartbeats count only for the time in which some broker is known to have been
            // listening.
            let may_be_outage = until > batch.tx.get_listened_until().await?;
            alive_until = Some(if may_be_outage { until.max(now + RECHECK_AFTER) } else { until });
        }
        locked
            .run(batch, |cursor| {
                cursor.renew_or_release_sequential(&row.name, alive_until, retry, now)
            })
            .await?;
    }
    if !deliveries.is_empty() {
        locked.run(batch, |cursor| cursor.expire_leases(retry, now)).await?;
        locked.cursor.restore_lane_order(&deliveries, now);
    }
    Ok(())
}
