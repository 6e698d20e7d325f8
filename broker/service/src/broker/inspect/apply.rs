//! Applies an admin's command to some messages of one partition, in one transaction.
//!
//! The transaction locks the partition and then all its cursors, in the order that a commit batch
//! uses, and then the partition's maintenance row. So neither a message's status nor its segment
//! can change before the commit. The transaction raises the partition's edition, which makes every
//! broker drop its cached segments before the next lease.

use std::collections::HashMap;

use rowmq_api::{MIRROR_PATH, MessageId, Status};
use rowmq_commit::{Result, Storage};
use rowmq_engine::{Millis, Offset, next_serial};
use rowmq_store::{
    CursorId, DelayedMessage, Error as StoreError, LogRow, PartitionId, Segment, Session,
    StoredMessage,
};

use super::{
    cursor_edit::{CursorEdit, edit_cursor},
    message::{InspectedMessage, Location},
    partition::PartitionView,
    plan::{AdminCommand, CursorAction},
};

/// One transaction stops reading messages when it has this many bytes.
const MAX_BYTES_PER_TRANSACTION: usize = 8 << 20;

/// A message to edit, and where it was last seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct EditTarget {
    pub partition: PartitionId,
    /// `None` while the message is not in the log.
    pub offset: Option<Offset>,
    /// The due time and the arrival number of a delayed message. Targets are sorted by this field,
    /// so that messages which are moved in several transactions keep their order.
    pub due: Option<(Millis, i64)>,
    pub id: MessageId,
    pub size: usize,
}

impl EditTarget {
    pub fn new(view: &PartitionView, location: Location, message: &StoredMessage) -> Self {
        let (partition, size) = (view.partition.id, message.record.bytes().len());
        let due = match location {
            Location::Delayed { due_at, arrival } => Some((due_at, arrival)),
            _ => None,
        };
        Self { partition, offset: location.offset(), due, id: message.id, size }
    }
}

#[derive(Default)]
pub(super) struct Applied {
    /// How many targets, from the first, have been processed.
    pub handled: usize,
    pub changed: usize,
    /// The targets that have become due or moved to another partition since they were seen. The
    /// caller must try them again.
    pub moved: Vec<EditTarget>,
}

/// Processes the first of `targets`, which are sorted, and as many of the following as fit in the
/// transaction.
pub(super) async fn apply(
    storage: &Storage,
    tx: &mut Session,
    targets: &[EditTarget],
    command: &AdminCommand<'_>,
) -> Result<Applied> {
    let Some(first) = targets.first() else { return Ok(Applied::default()) };
    let mut bytes_left = MAX_BYTES_PER_TRANSACTION;
    let fitting = targets.iter().take_while(|it| {
        let fits = bytes_left > 0;
        bytes_left = bytes_left.saturating_sub(it.size);
        fits && (it.partition, it.offset.is_some()) == (first.partition, first.offset.is_some())
    });
    let targets = &targets[..fitting.count()];

    let partition = tx.lock_partitions([first.partition]).await?.pop();
    // Read the catalog after locking the partition. Adding or removing a cursor needs that lock, so
    // the catalog lists all cursors.
    let snapshot = storage.snapshot(tx).await?;
    let Some(view) = partition.and_then(|partition| PartitionView::new(&snapshot, partition))
    else {
        return Ok(Applied { handled: targets.len(), ..Applied::default() });
    };
    match first.offset {
        None => apply_to_delayed(tx, view, targets, command).await,
        Some(_) => apply_to_logged(tx, view, targets, command, storage.store.segment_bytes()).await,
    }
}

async fn apply_to_delayed(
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
    let (mut old, mut new, mut freed) = (Vec::new(), Vec::new(), Vec::new());
    for delayed in stored {
        let inspected =
            InspectedMessage::new(&view, Location::of_delayed(&delayed), delayed.message.clone());
        let Some(plan) = command.plan(&inspected, view.now) else { continue };
        if plan.rewrite.erase {
            freed.extend(frees_dedup_id(&view, &inspected)?.then_some(inspected.message.id));
        } else {
            let record =
                inspected.message.record.amended(&[command.amendment(view.now)], plan.rewrite)?;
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
    Ok(Applied { handled: targets.len(), changed: old.len(), moved })
}

async fn apply_to_logged(
    tx: &mut Session,
    mut view: PartitionView,
    targets: &[EditTarget],
    command: &AdminCommand<'_>,
    row_bytes: usize,
) -> Result<Applied> {
    let ids = tx.list_cursor_ids_of_partition(view.partition.id).await?;
    let mut cursors = tx.lock_cursors(ids.clone()).await?;
    tx.lock_maintenance_state(view.partition.id).await?;
    // Read the clock again, because the locks may have taken long.
    view.now = tx.read_clock().await?.now;

    let Loaded { handled, messages, rows } = load(tx, &view, &ids, targets).await?;
    let (mut planned, mut freed) = (Vec::new(), Vec::new());
    for mut inspected in view.inspect(tx, messages).await? {
        if let Some(plan) = command.plan(&inspected, view.now) {
            if plan.rewrite.erase && frees_dedup_id(&view, &inspected)? {
                freed.push(inspected.message.id);
            }
            inspected.message.record =
                inspected.message.record.amended(&[command.amendment(view.now)], plan.rewrite)?;
            planned.push((inspected, plan.actions));
        }
    }
    if planned.is_empty() {
        return Ok(Applied { handled, ..Applied::default() });
    }

    rewrite_log(tx, rows, &planned, row_bytes).await?;
    let mut by_cursor = HashMap::<CursorId, Vec<CursorEdit>>::new();
    for (inspected, actions) in &planned {
        for (in_group, action) in inspected.statuses.iter().zip(actions) {
            by_cursor.entry(in_group.reader.cursor).or_default().push(CursorEdit {
                inspected,
                in_group,
                action: *action,
            });
        }
    }
    view.partition.edition = next_serial(view.partition.edition, view.now);
    for row in &mut cursors {
        edit_cursor(tx, row, &by_cursor.remove(&row.id).unwrap_or_default(), command, view.now)
            .await?;
        (row.revision, row.edition) = (next_serial(row.revision, view.now), view.partition.edition);
    }
    tx.upsert_cursors(&cursors).await?;
    tx.delete_dedup_records_of_messages(view.topic.id, freed, view.now).await?;
    tx.upsert_partitions(&[view.partition]).await?;
    Ok(Applied { handled, changed: planned.len(), moved: Vec::new() })
}

/// Whether a deleted message may be published again with its `dedupId`. That is not allowed for a
/// message that is done, which would be processed twice, or for a mirror's copy, which the mirror
/// would bring back.
fn frees_dedup_id(view: &PartitionView, inspected: &InspectedMessage) -> Result<bool> {
    let is_copy = view.topic.spec.mirror.is_some()
        && inspected.message.record.labels()?.headers.iter().any(|(name, _)| *name == MIRROR_PATH);
    Ok(!is_copy && inspected.status(None) != Status::Done)
}

struct Loaded {
    handled: usize,
    messages: Vec<(Location, StoredMessage)>,
    /// The segments that contain the messages, in ascending order.
    rows: Vec<LogRow>,
}

/// Reads the first of `targets`, up to [`MAX_BYTES_PER_TRANSACTION`]. A message below the log's
/// tail is read from its copies.
async fn load(
    tx: &mut Session,
    view: &PartitionView,
    cursors: &[CursorId],
    targets: &[EditTarget],
) -> Result<Loaded> {
    let offsets: Vec<_> = targets.iter().filter_map(|target| target.offset).collect();
    let mut handled = offsets.partition_point(|offset| *offset < view.partition.tail);
    let below_tail: Vec<_> = targets[..handled].iter().map(|target| target.id).collect();
    let mut found = tx.list_copied_messages_by_id(&below_tail, cursors).await?;

    let (mut rows, mut bytes) = (Vec::<LogRow>::new(), 0);
    while let Some(&first) = offsets.get(handled).filter(|_| bytes < MAX_BYTES_PER_TRANSACTION) {
        let near = offsets.partition_point(|offset| *offset < first + Segment::MAX_MESSAGES as i64);
        let before = handled;
        for mut row in tx.list_log_rows(view.partition.id, first..offsets[near - 1] + 1).await? {
            let inside = &offsets[handled..offsets.partition_point(|it| *it < row.offsets().end)];
            found.extend(inside.iter().filter_map(|&at| Some((at, row.get_mut(at)?.clone()))));
            (handled, bytes) = (handled + inside.len(), bytes + row.size());
            rows.push(row);
        }
        if handled == before {
            return Err(StoreError::Damaged("segment").into());
        }
    }
    let messages = found.into_iter().map(|(offset, message)| (Location::Log(offset), message));
    Ok(Loaded { handled, messages: messages.collect(), rows })
}

async fn rewrite_log(
    tx: &mut Session,
    mut rows: Vec<LogRow>,
    planned: &[(InspectedMessage, Vec<CursorAction>)],
    row_bytes: usize,
) -> Result<()> {
    let mut touched = vec![false; rows.len()];
    for (offset, inspected) in
        planned.iter().filter_map(|(inspected, _)| Some((inspected.location.offset()?, inspected)))
    {
        let index = rows.partition_point(|row| row.offsets().end <= offset);
        if let Some(message) = rows.get_mut(index).and_then(|row| row.get_mut(offset)) {
            (*message, touched[index]) = (inspected.message.clone(), true);
        }
    }
    let mut encoded = Vec::new();
    for (row, _) in rows.into_iter().zip(touched).filter(|(_, touched)| *touched) {
        encoded.extend(row.encode(row_bytes)?);
    }
    Ok(tx.replace_log_rows(&encoded).await?)
}
