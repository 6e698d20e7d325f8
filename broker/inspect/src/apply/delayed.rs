//! Changes delayed messages, under the lock of their partition.

use rowmq_commit::Result;
use rowmq_engine::Millis;
use rowmq_store::{DelayedMessage, Session, StoredMessage};

use super::{Applied, EditTarget, frees_dedup_id};
use crate::{
    message::{InspectedMessage, Location},
    partition::PartitionView,
    plan::AdminCommand,
};

pub(super) async fn apply(
    tx: &mut Session,
    mut view: PartitionView,
    targets: &[EditTarget],
    command: &AdminCommand<'_>,
) -> Result<Applied> {
    let ids: Vec<_> = targets.iter().map(|target| target.id).collect();
    let (mut stored, mut moved) = (tx.list_delayed(&ids).await?, Vec::new());
    // A target that is no longer delayed may have been appended to a log.
    for target in targets.iter().filter(|target| stored.iter().all(|it| it.message.id != target.id))
    {
        if let Some((partition, offset)) = tx.locate_message(target.id).await? {
            moved.push(EditTarget { partition, offset: Some(offset), due: None, ..*target });
        }
    }
    // A change of routing may have moved delayed messages to partitions that are not locked here.
    for delayed in stored.extract_if(.., |it| it.partition != view.partition.id) {
        let target = EditTarget::new(&view, Location::of_delayed(&delayed), &delayed.message);
        moved.push(EditTarget { partition: delayed.partition, ..target });
    }
    let mut applied = Applied { moved, ..Applied::of(targets.len()) };
    let (mut old, mut new, mut freed) = (Vec::new(), Vec::new(), Vec::new());
    for delayed in stored {
        let inspected =
            InspectedMessage::new(&view, Location::of_delayed(&delayed), delayed.message.clone())?;
        let Some(plan) = applied.plan(command, &inspected, view.now)? else { continue };
        if plan.rewrite.erase {
            freed.extend(frees_dedup_id(&inspected)?.then_some(inspected.message.id));
        } else {
            let record = inspected
                .message
                .record
                .amended(&command.amendments(&plan, view.now), plan.rewrite)?;
            let mut amended = DelayedMessage {
                message: StoredMessage { record, ..inspected.message },
                ..delayed
            };
            // An overdue message that is to become due now also keeps its place in the order.
            let is_move = |to: &Millis| *to != delayed.due_at && delayed.due_at.max(*to) > view.now;
            if let Some(due_at) = plan.rewrite.due_at.filter(is_move) {
                (amended.due_at, amended.arrival) = (due_at, view.partition.next_arrival());
            }
            new.push(amended);
        }
        old.push(delayed);
    }
    if !old.is_empty() {
        tx.replace_delayed(&mut view.partition, &old, &new).await?;
        tx.delete_dedup_records_of_messages(view.topic.id, freed, view.now).await?;
        tx.upsert_partitions(&[view.partition]).await?;
    }
    Ok(applied)
}
