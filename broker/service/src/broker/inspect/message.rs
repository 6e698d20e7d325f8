//! A message with its status in each group, and its conversion to the API's types.

use std::sync::Arc;

use rowmq_api::{Change, Name, Origin, Standing, Status, StoredMessage as ApiMessage, Trace};
use rowmq_commit::Result;
use rowmq_engine::{Millis, Offset, SelectedMessage, timestamp};
use rowmq_store::{Amendment, DelayedMessage, MessageCopy, StoredMessage};

use super::{
    cursor_rows::DeliveryRecord,
    partition::{PartitionView, Reader},
};

/// A trace shows at most this many attempts, the latest ones.
const MAX_TRACED_ATTEMPTS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Location {
    Prepared,
    Delayed {
        due_at: Millis,
        arrival: i64,
    },
    /// The offset may be below the partition's tail. Then only copies of the message are left.
    Log(Offset),
}

impl Location {
    pub fn of_delayed(&DelayedMessage { due_at, arrival, .. }: &DelayedMessage) -> Self {
        Self::Delayed { due_at, arrival }
    }

    pub fn offset(self) -> Option<Offset> {
        if let Self::Log(offset) = self { Some(offset) } else { None }
    }
}

pub(super) struct InspectedMessage {
    pub location: Location,
    pub message: StoredMessage,
    /// One status for each reader, sorted by cursor id.
    pub statuses: Vec<GroupStatus>,
    /// The message's status if there is no reader.
    default_status: Status,
}

/// The status of a message for one reader: a group, or one consumer of a broadcast.
pub(super) struct GroupStatus {
    pub reader: Arc<Reader>,
    pub status: Status,
    pub retry_at: Option<Millis>,
    /// The log entry and the replays that the cursor has yet to settle, including those that it
    /// will skip.
    pub pending: Vec<SelectedMessage>,
    /// The message's dead letters and replays in this cursor.
    pub copies: Vec<MessageCopy>,
    /// The deliveries, oldest first.
    pub deliveries: Vec<DeliveryRecord>,
}

impl GroupStatus {
    /// Whether the message has a dead letter. After a seek, a message can have one and also be
    /// waiting.
    pub fn is_dead(&self) -> bool {
        self.copies.iter().any(|copy| copy.dead_letter.is_some())
    }

    pub fn has(&self, status: Status) -> bool {
        self.status == status || (status == Status::Dead && self.is_dead())
    }

    fn describe(&self) -> Standing {
        let Reader { group, feed, .. } = &*self.reader;
        let mut standing = Standing::new(group.name.clone(), feed.consumer.clone(), self.status);
        standing.retry_at = self.retry_at.map(timestamp);
        let last_dead_letter = self.copies.iter().filter_map(|copy| copy.dead_letter.clone()).max();
        standing.reason = last_dead_letter.and_then(|cause| cause.reason);
        standing
    }
}

impl InspectedMessage {
    pub fn new(view: &PartitionView, location: Location, message: StoredMessage) -> Self {
        let default_status = match location {
            Location::Prepared => Status::Prepared,
            Location::Delayed { .. } => Status::Delayed,
            Location::Log(_) if message.record.is_erased() => Status::Deleted,
            Location::Log(offset) if offset < view.partition.archive_end => Status::Done,
            Location::Log(_) => Status::Ready,
        };
        Self { location, message, statuses: Vec::new(), default_status }
    }

    pub fn statuses_in<'a>(
        &'a self,
        group: Option<&'a Name>,
    ) -> impl Iterator<Item = &'a GroupStatus> {
        self.statuses.iter().filter(move |in_group| in_group.reader.is_of(group))
    }

    /// The message's status in `group`, or its combined status in all groups.
    pub fn status(&self, group: Option<&Name>) -> Status {
        self.statuses_in(group).map(|in_group| in_group.status).min().unwrap_or(self.default_status)
    }

    pub fn describe(&self, view: &PartitionView, group: Option<&Name>) -> Result<ApiMessage> {
        let StoredMessage { id, published_at, record } = &self.message;
        let content = (!record.is_erased()).then(|| record.decode()).transpose()?;
        let (topic, status) = (view.topic.name.clone(), self.status(group));
        let mut described = ApiMessage::new(*id, topic, status, timestamp(*published_at), content);
        let partition = view.topic.index_of(view.partition.id);
        described.partition = Some(partition).filter(|_| self.location != Location::Prepared);
        let offset = self.location.offset().filter(|offset| *offset >= view.partition.tail);
        described.offset = offset.map(|offset| offset.0.unsigned_abs());
        if let Location::Delayed { due_at, .. } = self.location {
            described.due_at = Some(timestamp(due_at));
        }
        described.groups = self.statuses_in(group).map(GroupStatus::describe).collect();
        described.groups.sort_by(|one, other| {
            (&one.group, &one.consumer).cmp(&(&other.group, &other.consumer))
        });
        Ok(described)
    }

    pub fn describe_with_trace(&self, view: &PartitionView) -> Result<ApiMessage> {
        let (mut trace, (published_by, amendments)) =
            (Trace::default(), self.message.record.history()?);
        let change = |Amendment { at, token, client, action, group }| {
            Change::new(timestamp(at), Origin::new(token, client), action, group)
        };
        (trace.published_by, trace.changes) =
            (published_by, amendments.into_iter().map(change).collect());
        for GroupStatus { reader, deliveries, .. } in &self.statuses {
            trace.attempts.extend(deliveries.iter().map(|it| it.attempt(&reader.group.name)));
        }
        trace.attempts.sort_by_key(|attempt| attempt.started_at);
        trace.attempts.drain(..trace.attempts.len().saturating_sub(MAX_TRACED_ATTEMPTS));

        let mut described = self.describe(view, None)?;
        described.trace = Some(trace);
        Ok(described)
    }
}
