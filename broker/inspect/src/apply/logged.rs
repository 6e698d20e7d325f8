//! Changes messages that are in the log, or that have copies.
//!
//! The transaction locks the partition and then all its cursors, in the order that a commit batch
//! uses, and then the partition's maintenance row. So neither a message's status nor its segment
//! can change before the commit. The transaction raises the partition's edition, which makes every
//! broker drop its cached segments before the next lease.

use std::collections::{BTreeMap, HashMap};

use rowmq_api::{Code, Invalid, Problem};
use rowmq_commit::Result;
use rowmq_engine::{Offset, next_serial};
use rowmq_store::{
    CursorId, Error as StoreError, LogRow, PartitionId, Segment, Session, Store, StoredMessage,
    TombstoneRun,
};

use super::{Applied, EditTarget, MAX_BYTES_PER_TRANSACTION, frees_dedup_id};
use crate::{
    cursor_edit::{CursorEdit, PlannedMessage, edit_cursor},
    message::Location,
    partition::PartitionView,
    plan::AdminCommand,
};

pub(super) async fn apply(
    tx: &mut Session,
    mut view: PartitionView,
    targets: &[EditTarget],
    command: &AdminCommand<'_>,
    store: &Store,
) -> Result<Applied> {
    let ids = tx.list_cursor_ids_of_partition(view.partition.id).await?;
    let mut cursors = tx.lock_cursors(ids.clone()).await?;
    tx.lock_maintenance_state(view.partition.id).await?;
    // Read the clock again, because the locks may have taken long.
    view.now = tx.read_clock().await?.now;

    let Loaded { handled, messages, rows } = load(tx, &view, &ids, targets).await?;
    let (mut applied, mut planned, mut freed) = (Applied::of(handled), Vec::new(), Vec::new());
    for inspected in view.inspect(tx, messages).await? {
        let Some(plan) = applied.plan(command, &inspected, view.now)? else { continue };
        if command.removes_everywhere(&inspected, &plan) && frees_dedup_id(&inspected)? {
            freed.push(inspected.message.id);
        }
        let amendments = command.amendments(&plan, view.now);
        let message = PlannedMessage::new(inspected, plan, amendments)?;
        check_size(&message, store)?;
        planned.push(message);
    }
    if planned.is_empty() {
        return Ok(applied);
    }

    rewrite_log(tx, view.partition.id, rows, &planned, store.segment_bytes()).await?;
    let mut by_cursor = HashMap::<CursorId, Vec<CursorEdit>>::new();
    for edit in planned.iter().flat_map(PlannedMessage::edits) {
        by_cursor.entry(edit.in_group.reader.cursor).or_default().push(edit);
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
    Ok(applied)
}

/// Refuses a copy whose new body and headers together are more than a row may hold.
fn check_size(planned: &PlannedMessage, store: &Store) -> Result<()> {
    let change = planned.plan.copy_rewrite;
    if (change.body.is_some() || change.headers.is_some())
        && !store.can_store_edited(&planned.amended.record.amended(&[], change)?)
    {
        let reason = format!("makes message {} larger than the database takes", planned.amended.id);
        return Err(Problem::of_field(Code::TooLarge, Invalid::new("body", reason)).into());
    }
    Ok(())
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

/// Writes the amended messages into their rows, and records where the new tombstones are.
async fn rewrite_log(
    tx: &mut Session,
    partition: PartitionId,
    rows: Vec<LogRow>,
    planned: &[PlannedMessage<'_>],
    row_bytes: usize,
) -> Result<()> {
    let by_offset = planned.iter().filter_map(|it| Some((it.inspected.location.offset()?, it)));
    let by_offset: BTreeMap<Offset, _> = by_offset.collect();
    let (mut encoded, mut tombstones) = (Vec::new(), Vec::new());
    for mut row in rows.into_iter().filter(|row| by_offset.range(row.offsets()).next().is_some()) {
        for (position, message) in row.positions() {
            if by_offset.get(&position.offset).is_some_and(|it| it.plan.rewrite.erase) {
                tombstones.push(TombstoneRun::one(position, message.record.size()));
            }
        }
        for (offset, planned) in by_offset.range(row.offsets()) {
            if let Some(message) = row.get_mut(*offset) {
                message.clone_from(&planned.amended);
            }
        }
        encoded.extend(row.encode(row_bytes)?);
    }
    tx.update_tombstones(partition, tombstones).await?;
    Ok(tx.replace_log_rows(&encoded).await?)
}
