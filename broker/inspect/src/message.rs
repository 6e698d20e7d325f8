//! A message with its status in each group.

use std::{collections::BTreeMap, sync::Arc};

use rowmq_api::{Name, Origin, Status, Version};
use rowmq_engine::{Millis, Offset, SelectedMessage};
use rowmq_store::{
    Amendment, DeadLetterCause, DelayedMessage, MessageCopy, Result, StoredMessage, Topic,
};

use crate::{
    cursor_rows::DeliveryRecord,
    partition::{PartitionView, Reader},
    viewpoint::Viewpoint,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Location {
    Prepared,
    Delayed {
        due_at: Millis,
        arrival: i64,
    },
    /// The offset may be below the partition's tail. Then only copies of the message are left.
    Log(Offset),
}

impl Location {
    pub(crate) fn of_delayed(&DelayedMessage { due_at, arrival, .. }: &DelayedMessage) -> Self {
        Self::Delayed { due_at, arrival }
    }

    pub(crate) fn offset(self) -> Option<Offset> {
        if let Self::Log(offset) = self { Some(offset) } else { None }
    }
}

pub struct InspectedMessage {
    pub(crate) topic: Arc<Topic>,
    pub(crate) location: Location,
    pub(crate) message: StoredMessage,
    pub(crate) published_by: Origin,
    pub(crate) amendments: Vec<Amendment>,
    /// When the message's delay ends, or its publish time.
    pub(crate) due_at: Millis,
    /// One status for each reader, sorted by cursor id.
    pub(crate) statuses: Vec<GroupStatus>,
    /// The message's status if there is no reader.
    default_status: Status,
}

/// The status of a message for one reader: a group, or one consumer of a broadcast.
pub(crate) struct GroupStatus {
    pub reader: Arc<Reader>,
    pub status: Status,
    pub retry_at: Option<Millis>,
    /// When a delivery, a backoff or the TTL last changed the status.
    pub changed_at: Millis,
    /// Whether the cursor would deliver the message if it read it from the log now.
    pub is_deliverable: bool,
    /// The log entry and the replays that the cursor has yet to settle, including those that it
    /// will skip.
    pub pending: Vec<SelectedMessage>,
    /// The message's dead letters and replays in this cursor.
    pub copies: Vec<MessageCopy>,
    /// The messages in `copies`, by offset. They are loaded only if they may differ from the log.
    pub copied_messages: BTreeMap<Offset, StoredMessage>,
    /// The deliveries, oldest first.
    pub deliveries: Vec<DeliveryRecord>,
}

impl GroupStatus {
    /// After a seek, a message can have a dead letter and also be waiting, or have several.
    pub fn dead_letters(&self) -> impl Iterator<Item = &DeadLetterCause> {
        self.copies.iter().filter_map(|copy| copy.dead_letter.as_ref())
    }

    pub fn is_dead(&self) -> bool {
        self.dead_letters().next().is_some()
    }

    /// Whether the group has had the message, or is to get it.
    fn was_addressed(&self) -> bool {
        !self.status.is_settled() || !self.deliveries.is_empty()
    }
}

impl InspectedMessage {
    pub(crate) fn new(
        view: &PartitionView,
        location: Location,
        message: StoredMessage,
    ) -> Result<Self> {
        let default_status = match location {
            Location::Prepared => Status::Prepared,
            Location::Delayed { .. } => Status::Delayed,
            Location::Log(_) if message.record.is_erased() => Status::Deleted,
            Location::Log(offset) if offset < view.partition.archive_end => Status::Done,
            Location::Log(_) => Status::Ready,
        };
        let (published_by, amendments) = message.record.history()?;
        Ok(Self {
            topic: view.topic.clone(),
            location,
            due_at: message.due_at()?,
            message,
            published_by,
            amendments,
            statuses: Vec::new(),
            default_status,
        })
    }

    /// Each action adds an amendment, in the log and in every copy, and so changes the version.
    pub(crate) fn version(&self) -> Version {
        let times = self.amendments.iter().map(|it| it.at.0);
        Version::of(Vec::from_iter(times.chain([self.message.id.0]).flat_map(i64::to_be_bytes)))
    }

    pub(crate) fn statuses_in<'a>(
        &'a self,
        group: Option<&'a Name>,
    ) -> impl Iterator<Item = &'a GroupStatus> {
        self.statuses.iter().filter(move |in_group| in_group.reader.is_of(group))
    }

    /// Of a topic in another application, a caller sees only what their groups have been sent.
    pub(crate) fn shows(&self, in_group: &GroupStatus, to: Viewpoint) -> bool {
        in_group.reader.is_of(to.group)
            && to.scope.includes(&in_group.reader.group.spec.application)
            && (to.owns(&self.topic) || in_group.was_addressed())
    }

    pub(crate) fn seen_from<'a>(
        &'a self,
        viewpoint: Viewpoint<'a>,
    ) -> impl Iterator<Item = &'a GroupStatus> {
        self.statuses.iter().filter(move |in_group| self.shows(in_group, viewpoint))
    }

    pub fn is_visible(&self, viewpoint: Viewpoint) -> bool {
        viewpoint.owns(&self.topic) || self.seen_from(viewpoint).next().is_some()
    }

    /// The combined status in the groups that `viewpoint` sees. If it sees none, the others count.
    pub(crate) fn status(&self, viewpoint: Viewpoint) -> Status {
        let seen = self.seen_from(viewpoint).map(|it| it.status).min();
        let any = || self.statuses_in(viewpoint.group).map(|it| it.status).min();
        seen.or_else(any).unwrap_or(self.default_status)
    }
}
