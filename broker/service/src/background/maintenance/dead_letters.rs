//! Deletes old dead letters in groups that set a `deadLetterRetention`.

use std::time::Duration;

use rowmq_api::Name;
use rowmq_commit::{Result, Snapshot, transact};
use rowmq_engine::next_serial;
use rowmq_store::CursorId;

use crate::{
    background::{BackgroundJob, NextStep},
    broker::Broker,
};

/// The number of dead letters that one transaction deletes.
const DEAD_LETTERS_PER_TRANSACTION: usize = 512;

pub(super) struct DeadLetterRetention;

impl BackgroundJob for DeadLetterRetention {
    const NAME: &str = "dead letters";
    const INTERVAL: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        let (mut session, snapshot) = broker.storage.read().await?;
        let mut due = Vec::new();
        for group in snapshot.catalog.groups.values() {
            let Some(retention) = group.spec.dead_letter_retention else { continue };
            let time = snapshot.now - retention;
            for cursor in session.list_cursor_snapshots(group.cursors().collect()).await? {
                if cursor.progress.dead > 0
                    && !session
                        .list_old_dead_letter_offsets(cursor.cursor, time, 1)
                        .await?
                        .is_empty()
                {
                    due.push((&group.name, cursor.cursor));
                }
            }
        }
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
