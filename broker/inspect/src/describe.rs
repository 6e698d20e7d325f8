//! Turns an inspected message into the API's types, with only what the caller may see.

use rowmq_api::{Change, Name, Origin, Standing, StoredMessage as ApiMessage, Trace};
use rowmq_engine::timestamp;
use rowmq_store::{Amendment, Record, Result};

use crate::{
    message::{GroupStatus, InspectedMessage, Location},
    partition::{PartitionView, Reader},
    viewpoint::Viewpoint,
};

/// A trace shows at most this many attempts, the latest ones.
const MAX_TRACED_ATTEMPTS: usize = 1000;

impl InspectedMessage {
    /// The group's copy, if it has one that differs from the log.
    fn edited_copy<'a>(&self, in_group: &'a GroupStatus) -> Result<Option<&'a Record>> {
        for copy in in_group.copied_messages.values() {
            if !copy.record.has_content_of(&self.message.record)? {
                return Ok(Some(&copy.record));
            }
        }
        Ok(None)
    }

    /// The record to show. It is an edited copy only if each group that `viewpoint` sees has one.
    fn content<'a>(&'a self, viewpoint: Viewpoint<'a>) -> Result<&'a Record> {
        let copies = self.seen_from(viewpoint).map(|in_group| self.edited_copy(in_group));
        let copies = copies.collect::<Result<Option<Vec<_>>>>()?.unwrap_or_default();
        Ok(copies.first().copied().unwrap_or(&self.message.record))
    }

    fn standing(&self, in_group: &GroupStatus) -> Result<Standing> {
        let Reader { group, feed, .. } = &*in_group.reader;
        let mut standing =
            Standing::new(group.name.clone(), feed.consumer.clone(), in_group.status);
        standing.retry_at = in_group.retry_at.map(timestamp);
        standing.reason = in_group.dead_letters().max().and_then(|cause| cause.reason.clone());
        standing.edited = self.edited_copy(in_group)?.is_some();
        Ok(standing)
    }

    pub(crate) fn describe(
        &self,
        view: &PartitionView,
        viewpoint: Viewpoint,
    ) -> Result<ApiMessage> {
        self.describe_with(view, viewpoint, self.content(viewpoint)?)
    }

    fn describe_with(
        &self,
        view: &PartitionView,
        viewpoint: Viewpoint,
        record: &Record,
    ) -> Result<ApiMessage> {
        let content = (!record.is_erased()).then(|| record.decode()).transpose()?;
        let (topic, status) = (view.topic.name.clone(), self.status(viewpoint));
        let published_at = timestamp(self.message.published_at);
        let mut described = ApiMessage::new(self.message.id, topic, status, published_at, content);
        let partition = view.topic.index_of(view.partition.id);
        described.partition = Some(partition).filter(|_| self.location != Location::Prepared);
        let offset = self.location.offset().filter(|offset| *offset >= view.partition.tail);
        described.offset = offset.map(|offset| offset.0.unsigned_abs());
        if let Location::Delayed { due_at, .. } = self.location {
            described.due_at = Some(timestamp(due_at));
        }
        described.version = Some(self.version());
        described.groups =
            self.seen_from(viewpoint).map(|it| self.standing(it)).collect::<Result<_>>()?;
        described.groups.sort_by(|one, other| {
            (&one.group, &one.consumer).cmp(&(&other.group, &other.consumer))
        });
        Ok(described)
    }

    /// The message with its trace. With `copy_of`, its content is what that group has.
    pub fn describe_with_trace(
        &self,
        view: &PartitionView,
        viewpoint: Viewpoint,
        copy_of: Option<&Name>,
    ) -> Result<ApiMessage> {
        let content =
            self.content(Viewpoint { group: copy_of.or(viewpoint.group), ..viewpoint })?;
        let mut described = self.describe_with(view, viewpoint, content)?;
        described.trace = Some(self.trace(viewpoint));
        Ok(described)
    }

    fn trace(&self, viewpoint: Viewpoint) -> Trace {
        let mut trace = Trace::default();
        trace.published_by = self.published_by.clone();
        // A deleted group is in no application, so only an admin still sees what was done for it.
        let sees_all = viewpoint.group.is_none() && viewpoint.scope.includes(&None);
        let is_shown = |it: &&Amendment| {
            sees_all
                || it.group.is_none()
                || self.seen_from(viewpoint).any(|seen| seen.reader.is_of(it.group.as_ref()))
        };
        let change = |Amendment { at, token, client, action, group }| {
            Change::new(timestamp(at), Origin::new(token, client), action, group)
        };
        trace.changes = self.amendments.iter().filter(is_shown).cloned().map(change).collect();
        for GroupStatus { reader, deliveries, .. } in self.seen_from(viewpoint) {
            trace.attempts.extend(deliveries.iter().map(|it| it.attempt(&reader.group.name)));
        }
        trace.attempts.sort_by_key(|attempt| attempt.started_at);
        trace.attempts.drain(..trace.attempts.len().saturating_sub(MAX_TRACED_ATTEMPTS));
        if self.message.record.is_erased() {
            // A broker of version 0.1.0 leaves the notes of a message that it erases.
            trace.attempts.iter_mut().for_each(|attempt| attempt.note = None);
        }
        trace
    }
}
