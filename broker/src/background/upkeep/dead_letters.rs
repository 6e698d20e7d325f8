//! Removes the dead letters of groups that give them a retention.

use std::time::Duration;

use rowmq_engine::{Millis, next_serial};
use rowmq_store::CursorId;

use crate::{
    background::{Chore, Pace},
    failure::Result,
    service::Broker,
    storage::transact,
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
                    due.push((survey.cursor, time));
                }
            }
        }
        drop(session);
        let mut result = Ok(Pace::hurry_if(!due.is_empty()));
        for (cursor, time) in due {
            result = remove(broker, cursor, time).await.and(result);
        }
        result
    }
}

async fn remove(broker: &Broker, cursor: CursorId, died_by: Millis) -> Result<()> {
    transact!(broker.storage, |tx| {
        let Some(mut row) = tx.lock_cursors([cursor]).await?.pop() else { return Ok(()) };
        let offsets = tx.dead_before(cursor, died_by, STEP).await?;
        row.progress.dead -= offsets.len() as i64;
        row.revision = next_serial(row.revision, tx.moment().await?.now);
        tx.forget_dead(cursor, offsets).await?;
        Ok(tx.save_cursors(&[row]).await?)
    })
    .await
}
