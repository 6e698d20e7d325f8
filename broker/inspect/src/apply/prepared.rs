//! Erases messages of undecided transactions, under the locks of those transactions.

use std::collections::HashSet;

use rowmq_commit::Result;
use rowmq_store::Session;

use super::{Applied, EditTarget};
use crate::{
    message::{InspectedMessage, Location},
    partition::PartitionView,
    plan::AdminCommand,
};

pub(super) async fn apply(
    tx: &mut Session,
    view: PartitionView,
    targets: &[EditTarget],
    command: &AdminCommand<'_>,
) -> Result<Applied> {
    let ids = Vec::from_iter(targets.iter().map(|target| target.id));
    let unlocked = tx.list_prepared_messages(ids.clone()).await?;
    let transactions =
        tx.lock_transactions(unlocked.into_iter().map(|it| it.transaction).collect()).await?;
    let stored = tx.list_prepared_messages(ids).await?;

    let mut applied = Applied::of(targets.len());
    // A target that is no longer prepared may have been committed.
    let found = HashSet::<_>::from_iter(stored.iter().map(|it| it.message.id));
    let decided = targets.iter().filter(|target| !found.contains(&target.id));
    applied.moved = decided.map(|target| EditTarget { is_prepared: false, ..*target }).collect();
    for prepared in stored {
        let inspected = InspectedMessage::new(&view, Location::Prepared, prepared.message)?;
        applied.plan(command, &inspected, view.now)?;
    }
    if applied.changed_ids.is_empty() {
        return Ok(applied);
    }
    tx.delete_prepared_messages(applied.changed_ids.clone()).await?;
    // A check-back without any message would tell its producer nothing, so roll those back.
    let mut emptied = Vec::new();
    for mut row in transactions {
        if row.is_undecided() && !tx.has_prepared_messages(&row).await? {
            row.decide(false, view.now);
            emptied.push(row);
        }
    }
    tx.upsert_transactions(&emptied).await?;
    Ok(applied)
}
