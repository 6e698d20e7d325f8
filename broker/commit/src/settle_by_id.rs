//! Settles messages that a consumer names by id, without receipts.

use std::collections::HashMap;

use rowmq_api::Name;
use rowmq_engine::{SequentialPosition, SequentialTimeouts};
use rowmq_store::{Feed, Group, Result};

use crate::{
    batch_tx::BatchTx,
    cursors::{FeedCursor, LockedCursor},
    job::SettleById,
};

/// Applies the verdicts on the messages that the consumer holds, and ignores the other verdicts.
/// Then restarts the timeouts of the messages that a sequential consumer has next.
pub(crate) async fn apply(
    batch: &mut BatchTx<'_>,
    group: &Group,
    cursors: &mut [FeedCursor<'_>],
    request: &SettleById,
) -> Result<()> {
    let now = batch.now;
    let mut cursors: Vec<_> = cursors.iter_mut().filter(|it| request.covers(it.feed)).collect();
    let mut done_by_topic: HashMap<Name, Option<SequentialPosition>> =
        request.topics.iter().map(|topic| (topic.clone(), None)).collect();
    for FeedCursor { feed, locked } in cursors.iter_mut().map(|it| &mut **it) {
        let last = settle(batch, group, feed, locked, request).await?;
        if last.is_some() && request.sequential {
            let done = done_by_topic.entry(feed.topic.clone()).or_default();
            *done = last.max(*done);
        }
    }
    // The consumer has one list for all partitions of a topic, so its position is known only after
    // every cursor has been settled.
    let timeouts = SequentialTimeouts::new(group.spec.lease);
    for FeedCursor { feed, locked } in cursors {
        let Some(&done) = done_by_topic.get(&feed.topic) else { continue };
        let timeout = group.timeout(&feed.topic);
        locked
            .run(batch, |cursor| {
                cursor.restart_sequential_timeouts(&request.consumer, done, timeouts, timeout, now)
            })
            .await?;
    }
    Ok(())
}

/// Applies the verdicts in one cursor. Returns the position of the last message that had a verdict.
async fn settle(
    batch: &mut BatchTx<'_>,
    group: &Group,
    feed: &Feed,
    locked: &mut LockedCursor,
    request: &SettleById,
) -> Result<Option<SequentialPosition>> {
    let now = batch.now;
    let retry = group.retry(&feed.topic);
    let held = locked.run(batch, |cursor| cursor.sequential_deliveries(&request.consumer)).await?;
    // A lease has no message ids, so the messages must be read.
    let pending: Vec<_> = held.iter().map(|delivery| delivery.message).collect();
    let messages = locked.messages(batch, &pending).await?;
    let mut last = None;
    // Go from last to first, so that few messages are still held behind each failure.
    for (delivery, message) in held.iter().zip(messages).rev() {
        if let Some(verdict) = request.verdicts.get(&message.id) {
            let id = delivery.delivery_id;
            locked.run(batch, |cursor| cursor.settle_sequential(id, verdict, retry, now)).await?;
            last = last.or(Some(delivery.position));
        }
    }
    locked.cursor.restore_lane_order(&held, now);
    Ok(last)
}
