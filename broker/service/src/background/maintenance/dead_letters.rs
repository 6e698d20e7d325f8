//! Deletes old dead letters in groups that set a `deadLetterRetention`.

use std::time::Duration;

use rowmq_api::Name;
use rowmq_commit::{Result, Snapshot, transact};
use rowmq_engine::next_serial;
use rowmq_store::{CursorId, PartitionWindows};

use crate::{
    background::{BackgroundJob, NextStep},
    broker::Broker,
};

/// The number of dead letters that one transaction deletes.
const DEAD_LETTERS_PER_TRANSACTION: usize = 512;

#[derive(Default)]
pub(super) struct DeadLetterRetention(PartitionWindows);

impl BackgroundJob for DeadLetterRetention {
    const NAME: &str = "dead letters";
    const INTERVAL: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        let (mut session, Snapshot { now, catalog, .. }) = broker.storage.read().await?;
        if catalog.groups.values().all(|group| group.spec.dead_letter_retention.is_none()) {
            return Ok(NextStep::AfterInterval);
        }
        let oldest =
            session.list_oldest_dead_letter_times(&broker.next_partitions(&self.0)).await?;
        let due = Vec::from_iter(oldest.into_iter().filter_map(|(cursor, group, dead_at)| {
            let group = catalog.group_with_id(group).filter(|it| it.feed_of(cursor).is_some())?;
            (dead_at <= now - group.spec.dead_letter_retention?).then_some((&group.name, cursor))
        }));
        drop(session);
        let mut result = Ok(NextStep::immediately_if(!due.is_empty()));
        for (group, cursor) in due {
            result = remove(broker, group, cursor).await.and(result);
        }
        result
    }
}

async fn remove(broker: &Broker, group: &Name, cursor: CursorId) -> Result<()> {
    transact!(broker.storage, |tx| {
        let Some(mut row) = tx.lock_cursors([cursor]).await?.pop() else { return Ok(()) };
        // Read the catalog again under the lock, because the retention may have been raised or
        // removed since the step began.
        let Snapshot { now, catalog, .. } = broker.storage.snapshot(tx).await?;
        let retention = catalog.groups.get(group).and_then(|it| it.spec.dead_letter_retention);
        let Some(retention) = retention else { return Ok(()) };
        let offsets = tx
            .list_old_dead_letter_offsets(cursor, now - retention, DEAD_LETTERS_PER_TRANSACTION)
            .await?;
        row.progress.dead -= offsets.len() as i64;
        row.revision = next_serial(row.revision, now);
        tx.delete_dead_letters(cursor, offsets).await?;
        Ok(tx.upsert_cursors(&[row]).await?)
    })
    .await
}
