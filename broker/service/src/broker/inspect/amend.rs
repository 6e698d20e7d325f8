//! Carries out an admin's order on some messages of one partition.
//!
//! It holds the partition, all its cursors and its upkeep. So what it judges cannot change before it
//! commits, and every later lease sees the new edition and drops what its broker has cached.

use std::collections::HashMap;

use rowmq_api::{MIRROR_PATH, MessageId, Status};
use rowmq_commit::{Result, Storage};
use rowmq_engine::{Millis, Offset, next_serial};
use rowmq_store::{
    Bundle, CursorId, Delayed, Error as StoreError, PartitionId, Segment, Session, Stored,
};

use super::{
    case::{Case, Place},
    duties::{Duty, amend_cursor},
    ruling::{Order, Step},
    site::Site,
};

/// The bytes of messages that one transaction reads, and a little more.
const STEP_BYTES: usize = 8 << 20;

/// A message, and where it was last seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Target {
    pub partition: PartitionId,
    /// Absent while it is outside the log.
    pub offset: Option<Offset>,
    /// The due time and the arrival of a delayed message, so that those which are moved in several
    /// steps keep their order.
    pub due: Option<(Millis, i64)>,
    pub id: MessageId,
    pub size: usize,
}

impl Target {
    pub fn new(site: &Site, place: Place, message: &Stored) -> Self {
        let (partition, size) = (site.partition.id, message.record.bytes().len());
        let due = match place {
            Place::Delayed { due_at, arrival } => Some((due_at, arrival)),
            _ => None,
        };
        Self { partition, offset: place.offset(), due, id: message.id, size }
    }
}

#[derive(Default)]
pub(super) struct Amended {
    /// How many of the first targets are dealt with.
    pub handled: usize,
    pub changed: usize,
    /// Those that have fallen due, or changed their partition, since they were seen.
    pub moved: Vec<Target>,
}

/// Deals with the first of `targets`, which are sorted, and with as many of the next as it can.
pub(super) async fn amend(
    storage: &Storage,
    tx: &mut Session,
    targets: &[Target],
    order: &Order<'_>,
) -> Result<Amended> {
    let Some(first) = targets.first() else { return Ok(Amended::default()) };
    let mut room = STEP_BYTES;
    let alike = targets.iter().take_while(|it| {
        let fits = room > 0;
        room = room.saturating_sub(it.size);
        fits && (it.partition, it.offset.is_some()) == (first.partition, first.offset.is_some())
    });
    let targets = &targets[..alike.count()];

    let partition = tx.lock_partitions([first.partition]).await?.pop();
    // Whoever adds or removes a cursor holds the partition, so this catalog lists them all.
    let snapshot = storage.snapshot(tx).await?;
    let Some(site) = partition.and_then(|partition| Site::new(&snapshot, partition)) else {
        return Ok(Amended { handled: targets.len(), ..Amended::default() });
    };
    match first.offset {
        None => amend_delayed(tx, site, targets, order).await,
        Some(_) => amend_logged(tx, site, targets, order, storage.store.segment_bytes()).await,
    }
}

async fn amend_delayed(
    tx: &mut Session,
    mut site: Site,
    targets: &[Target],
    order: &Order<'_>,
) -> Result<Amended> {
    let ids: Vec<_> = targets.iter().map(|target| target.id).collect();
    let (mut stored, mut moved) = (tx.delayed(&ids).await?, Vec::new());
    for target in targets.iter().filter(|target| stored.iter().all(|it| it.message.id != target.id))
    {
        if let Some((partition, offset)) = tx.locate(target.id).await? {
            moved.push(Target { partition, offset: Some(offset), due: None, ..*target });
        }
    }
    // A change of routing moves delayed messages to partitions that this transaction does not hold.
    for delayed in stored.extract_if(.., |it| it.partition != site.partition.id) {
        let target = Target::new(&site, Place::of_delayed(&delayed), &delayed.message);
        moved.push(Target { partition: delayed.partition, ..target });
    }
    let (mut old, mut new, mut freed) = (Vec::new(), Vec::new(), Vec::new());
    for delayed in stored {
        let case = Case::new(&site, Place::of_delayed(&delayed), delayed.message.clone());
        let Some(ruling) = order.rule(&case, site.now) else { continue };
        if ruling.rewrite.erase {
            freed.extend(frees_dedup_id(&site, &case)?.then_some(case.message.id));
        } else {
            let record =
                case.message.record.amended(&[order.amendment(site.now)], ruling.rewrite)?;
            let mut amended = Delayed { message: Stored { record, ..case.message }, ..delayed };
            // A message that is overdue, and is to be due now, keeps its place as well.
            let is_move = |to: &Millis| *to != delayed.due_at && delayed.due_at.max(*to) > site.now;
            if let Some(due_at) = ruling.rewrite.due_at.filter(is_move) {
                (amended.due_at, amended.arrival) = (due_at, site.partition.next_arrival());
            }
            new.push(amended);
        }
        old.push(delayed);
    }
    if !old.is_empty() {
        tx.replace_delayed(&mut site.partition, &old, &new).await?;
        tx.free_originals(site.topic.id, freed, site.now).await?;
        tx.save_partitions(&[site.partition]).await?;
    }
    Ok(Amended { handled: targets.len(), changed: old.len(), moved })
}

async fn amend_logged(
    tx: &mut Session,
    mut site: Site,
    targets: &[Target],
    order: &Order<'_>,
    row_bytes: usize,
) -> Result<Amended> {
    let ids = tx.cursors_of(site.partition.id).await?;
    let mut cursors = tx.lock_cursors(ids.clone()).await?;
    tx.lock_upkeep(site.partition.id).await?;
    site.now = tx.moment().await?.now;

    let Loaded { handled, messages, rows } = load(tx, &site, &ids, targets).await?;
    let (mut ruled, mut freed) = (Vec::new(), Vec::new());
    for mut case in site.cases(tx, messages).await? {
        if let Some(ruling) = order.rule(&case, site.now) {
            if ruling.rewrite.erase && frees_dedup_id(&site, &case)? {
                freed.push(case.message.id);
            }
            case.message.record =
                case.message.record.amended(&[order.amendment(site.now)], ruling.rewrite)?;
            ruled.push((case, ruling.steps));
        }
    }
    if ruled.is_empty() {
        return Ok(Amended { handled, ..Amended::default() });
    }

    rewrite_log(tx, rows, &ruled, row_bytes).await?;
    let mut by_cursor = HashMap::<CursorId, Vec<Duty>>::new();
    for (case, steps) in &ruled {
        for (stand, step) in case.stands.iter().zip(steps) {
            by_cursor.entry(stand.reader.cursor).or_default().push(Duty {
                case,
                stand,
                step: *step,
            });
        }
    }
    site.partition.edition = next_serial(site.partition.edition, site.now);
    for row in &mut cursors {
        amend_cursor(tx, row, &by_cursor.remove(&row.id).unwrap_or_default(), order, site.now)
            .await?;
        (row.revision, row.edition) = (next_serial(row.revision, site.now), site.partition.edition);
    }
    tx.save_cursors(&cursors).await?;
    tx.free_originals(site.topic.id, freed, site.now).await?;
    tx.save_partitions(&[site.partition]).await?;
    Ok(Amended { handled, changed: ruled.len(), moved: Vec::new() })
}

/// Whether a message that is deleted may be published again under its `dedupId`. One that is done
/// would be handled twice, and a mirror would bring its deleted copy back.
fn frees_dedup_id(site: &Site, case: &Case) -> Result<bool> {
    let is_copy = site.topic.spec.mirror.is_some()
        && case.message.record.labels()?.headers.iter().any(|(name, _)| *name == MIRROR_PATH);
    Ok(!is_copy && case.status(None) != Status::Done)
}

struct Loaded {
    handled: usize,
    messages: Vec<(Place, Stored)>,
    /// The rows of the log that hold them, ascending.
    rows: Vec<Bundle>,
}

async fn load(
    tx: &mut Session,
    site: &Site,
    cursors: &[CursorId],
    targets: &[Target],
) -> Result<Loaded> {
    let offsets: Vec<_> = targets.iter().filter_map(|target| target.offset).collect();
    let mut handled = offsets.partition_point(|offset| *offset < site.partition.tail);
    let gone: Vec<_> = targets[..handled].iter().map(|target| target.id).collect();
    let mut found = tx.messages_with_copies(&gone, cursors).await?;

    let (mut rows, mut bytes) = (Vec::<Bundle>::new(), 0);
    while let Some(&first) = offsets.get(handled).filter(|_| bytes < STEP_BYTES) {
        let near =
            offsets.partition_point(|offset| *offset < first + Segment::MOST_MESSAGES as i64);
        let before = handled;
        for mut row in tx.rows(site.partition.id, first..offsets[near - 1] + 1).await? {
            let inside = &offsets[handled..offsets.partition_point(|it| *it < row.offsets().end)];
            found.extend(inside.iter().filter_map(|&at| Some((at, row.get_mut(at)?.clone()))));
            (handled, bytes) = (handled + inside.len(), bytes + row.size());
            rows.push(row);
        }
        if handled == before {
            return Err(StoreError::Damaged("segment").into());
        }
    }
    let messages = found.into_iter().map(|(offset, message)| (Place::Log(offset), message));
    Ok(Loaded { handled, messages: messages.collect(), rows })
}

async fn rewrite_log(
    tx: &mut Session,
    mut rows: Vec<Bundle>,
    ruled: &[(Case, Vec<Step>)],
    row_bytes: usize,
) -> Result<()> {
    let mut touched = vec![false; rows.len()];
    for (offset, case) in ruled.iter().filter_map(|(case, _)| Some((case.place.offset()?, case))) {
        let index = rows.partition_point(|row| row.offsets().end <= offset);
        if let Some(message) = rows.get_mut(index).and_then(|row| row.get_mut(offset)) {
            (*message, touched[index]) = (case.message.clone(), true);
        }
    }
    let mut packed = Vec::new();
    for (row, _) in rows.into_iter().zip(touched).filter(|(_, touched)| *touched) {
        packed.extend(row.pack(row_bytes)?);
    }
    Ok(tx.replace_rows(&packed).await?)
}
