//! Removes the dead letters of groups that give them a retention.

use std::time::Duration;

use rowmq_api::Name;
use rowmq_commit::{Result, Snapshot, transact};
use rowmq_engine::next_serial;
use rowmq_store::CursorId;

use crate::{
    background::{Chore, Pace},
    broker::Broker,
};

/// The dead letters that one transaction removes.
const STEP: usize = 512;

pub(super) struct Retention;

impl Chore for Retention {
    const NAME: &str = "dead letters";
    const PAUSE: Duration = Duration::from_secs(1);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        let (mut session, snapshot) = broker.storage.read().await?;
        let mut due = Vec::new();
        for group in snapshot.catalog.groups.values() {
            let Some(retention) = group.spec.dead_letter_retention else { continue };
            let time = snapshot.now - retention.millis();
            for survey in session.survey(group.cursors().collect()).await? {
                if survey.progress.dead > 0
                    && !session.dead_before(survey.cursor, time, 1).await?.is_empty()
                {
                    due.push((&group.name, survey.cursor));
                }
            }
        }
        drop(session);
        let mut result = Ok(Pace::hurry_if(!due.is_empty()));
        for (group, cursor) in due {
            result = remove(broker, group, cursor).await.and(result);
        }
        result
    }
}

async fn remove(broker: &Broker, group: &Name, cursor: CursorId) -> Result<()> {
    transact!(broker.storage, |tx| {
        let Some(mut row) = tx.lock_cursors([cursor]).await?.pop() else { return Ok(()) };
        // The retention may have been raised or removed since the step began.
        let Snapshot { now, catalog, .. } = broker.storage.snapshot(tx).await?;
        let retention = catalog.groups.get(group).and_then(|it| it.spec.dead_letter_retention);
        let Some(retention) = retention else { return Ok(()) };
        let offsets = tx.dead_before(cursor, now - retention.millis(), STEP).await?;
        row.progress.dead -= offsets.len() as i64;
        row.revision = next_serial(row.revision, now);
        tx.forget_dead(cursor, offsets).await?;
        Ok(tx.save_cursors(&[row]).await?)
    })
    .await
}
