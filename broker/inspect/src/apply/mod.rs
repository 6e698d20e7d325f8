//! Applies an admin's command to some messages of one partition, in one transaction.

mod delayed;
mod logged;
mod prepared;

use rowmq_api::{Changed, MIRROR_PATH, MessageId, Status};
use rowmq_commit::{Result, Storage};
use rowmq_engine::{Millis, Offset};
use rowmq_store::{MessageCopy, PartitionId, Session, StoredMessage, original_offset};

use crate::{
    message::{InspectedMessage, Location},
    partition::PartitionView,
    plan::{AdminCommand, EditPlan},
    viewpoint::Viewpoint,
};

/// One transaction stops reading messages when it has this many bytes.
const MAX_BYTES_PER_TRANSACTION: usize = 8 << 20;

/// A message to edit, and where it was last seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EditTarget {
    pub partition: PartitionId,
    is_prepared: bool,
    /// `None` while the message is not in the log.
    offset: Option<Offset>,
    /// The due time and the arrival number of a delayed message. Targets are sorted by this field,
    /// so that messages which are moved in several transactions keep their order.
    due: Option<(Millis, i64)>,
    id: MessageId,
    size: usize,
}

impl EditTarget {
    pub fn new(view: &PartitionView, location: Location, message: &StoredMessage) -> Self {
        let due = match location {
            Location::Delayed { due_at, arrival } => Some((due_at, arrival)),
            _ => None,
        };
        Self {
            partition: view.partition.id,
            is_prepared: location == Location::Prepared,
            offset: location.offset(),
            due,
            id: message.id,
            size: message.record.bytes().len(),
        }
    }

    pub fn of(view: &PartitionView, inspected: &InspectedMessage) -> Self {
        Self::new(view, inspected.location, &inspected.message)
    }

    /// The message that `copy`, in a cursor of `partition`, was made from.
    pub fn of_copy(partition: PartitionId, copy: &MessageCopy) -> Self {
        let (offset, size) = (Some(original_offset(copy.offset)), copy.size as usize);
        Self { partition, is_prepared: false, offset, due: None, id: copy.id, size }
    }

    pub fn id(&self) -> MessageId {
        self.id
    }

    /// One transaction takes only targets that agree in this.
    fn place(&self) -> (PartitionId, bool, bool) {
        (self.partition, self.is_prepared, self.offset.is_some())
    }
}

#[derive(Default)]
pub struct Applied {
    /// How many targets, from the first, have been processed.
    pub handled: usize,
    pub changed: Changed,
    pub changed_ids: Vec<MessageId>,
    /// The targets that have been committed, become due or moved to another partition since they
    /// were seen. The caller must try them again.
    pub moved: Vec<EditTarget>,
}

impl Applied {
    fn of(handled: usize) -> Self {
        Self { handled, ..Self::default() }
    }

    /// Plans the change of a locked message, and counts it.
    fn plan<'a>(
        &mut self,
        command: &AdminCommand<'a>,
        inspected: &InspectedMessage,
        now: Millis,
    ) -> Result<Option<EditPlan<'a>>> {
        command.check_precondition(inspected)?;
        let plan = command.plan(inspected, now);
        if let Some(plan) = &plan {
            command.count(inspected, plan, &mut self.changed);
            self.changed_ids.push(inspected.message.id);
        }
        Ok(plan)
    }
}

/// Processes the first of `targets`, which are sorted, and as many of the following as fit in the
/// transaction.
pub async fn apply(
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
        fits && it.place() == first.place()
    });
    let targets = &targets[..fitting.count()];

    // Transactions come before partitions in the lock order, and their lock is enough.
    let partition = match first.is_prepared {
        true => tx.list_partitions(vec![first.partition]).await?.pop(),
        false => tx.lock_partitions([first.partition]).await?.pop(),
    };
    // Read the catalog after locking the partition. Adding or removing a cursor needs that lock, so
    // the catalog lists all cursors.
    let snapshot = storage.snapshot(tx).await?;
    let Some(view) = partition.and_then(|partition| PartitionView::new(&snapshot, partition))
    else {
        return Ok(Applied::of(targets.len()));
    };
    match first.offset {
        None if first.is_prepared => prepared::apply(tx, view, targets, command).await,
        None => delayed::apply(tx, view, targets, command).await,
        Some(_) => logged::apply(tx, view, targets, command, &storage.store).await,
    }
}

/// Whether a deleted message may be published again with its `dedupId`. That is not allowed for a
/// message that is done, which would be processed twice, or for a mirror's copy, which the mirror
/// would bring back.
fn frees_dedup_id(inspected: &InspectedMessage) -> Result<bool> {
    let is_copy = inspected.topic.spec.mirror.is_some()
        && inspected.message.record.labels()?.headers.iter().any(|(name, _)| *name == MIRROR_PATH);
    Ok(!is_copy && inspected.status(Viewpoint::ALL) != Status::Done)
}
