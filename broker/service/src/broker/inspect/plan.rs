//! Decides what an admin's command does to one message.

use rowmq_api::{Action, AuditEntry, Origin, Patch, Span, Status};
use rowmq_engine::{Millis, ceil_millis};
use rowmq_store::{Amendment, Rewrite};

use super::{
    criteria::Criteria,
    message::{GroupStatus, InspectedMessage, Location},
    partition::Reader,
};

pub(super) struct AdminCommand<'a> {
    pub action: Action,
    pub by: &'a Origin,
    pub criteria: &'a Criteria<'a>,
    /// The changes to make, if the action is `Edit`.
    pub patch: Option<&'a Patch>,
    /// Whether the messages were selected by their ids.
    pub is_explicit: bool,
    /// The entry for the audit log, still without the topic and the count.
    pub entry: Option<AuditEntry>,
}

/// What a command does to a message in one cursor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum CursorAction {
    Keep,
    /// Settles the message, and deletes its dead letters.
    Settle,
    /// Deletes only the message's dead letters.
    DeleteDeadLetters,
    DeadLetter,
    /// Changes the time or the remaining attempts of the message's retry.
    Reschedule,
    /// Replays the message's dead letters.
    Replay,
    /// Delivers a settled message again.
    Redeliver,
}

pub(super) struct EditPlan<'a> {
    /// One action for each of the message's `statuses`.
    pub actions: Vec<CursorAction>,
    pub rewrite: Rewrite<'a>,
}

impl<'a> AdminCommand<'a> {
    pub fn amendment(&self, at: Millis) -> Amendment {
        let (token, client) = (self.by.token.clone(), self.by.client.clone());
        Amendment { at, token, client, action: self.action, group: self.criteria.group().cloned() }
    }

    /// The message's new delivery time, if the command changes it.
    pub fn due_at(&self, now: Millis) -> Option<Millis> {
        let Some(patch) = self.patch else { return (self.action == Action::Retry).then_some(now) };
        // `now` is rounded down, so add one millisecond to never deliver early.
        let delayed = patch.delay.map(|delay| now + delay + Span::MILLISECOND);
        delayed.or(patch.deliver_at.map(|time| ceil_millis(time).max(now)))
    }

    pub fn attempts_left(&self) -> Option<u32> {
        self.patch?.attempts_left
    }

    /// Returns the changes to make, or `None` if the command would not change the message.
    pub fn plan(&self, inspected: &InspectedMessage, now: Millis) -> Option<EditPlan<'a>> {
        // A message that is selected by id matches in any status. So a message that each group has
        // deleted for itself can still be erased.
        let is_any = self.is_explicit && self.criteria.status().is_none();
        if !(is_any || self.criteria.matches_status(inspected))
            || inspected.message.record.is_erased()
        {
            return None;
        }
        let body = self.patch.and_then(|patch| patch.body.as_ref());
        let mut rewrite = Rewrite { body, ..Rewrite::default() };
        let mut actions: Vec<_> = inspected
            .statuses
            .iter()
            .map(|in_group| self.action_for(in_group, inspected.location))
            .collect();
        let mut changes = actions.iter().any(|action| *action != CursorAction::Keep);
        let for_all = self.criteria.group().is_none();
        match (inspected.location, self.action) {
            (Location::Prepared, _) => return None,
            // A delayed message has reached no group yet, so it can only be changed for all groups.
            (Location::Delayed { .. }, Action::Retry | Action::Edit | Action::Delete) => {
                (rewrite.due_at, rewrite.max_attempts) = (self.due_at(now), self.attempts_left());
                (changes, rewrite.erase) = (for_all, self.action == Action::Delete);
            }
            (Location::Log(_), Action::Delete) => {
                let is_kept = |(in_group, action): (&GroupStatus, &CursorAction)| {
                    *action != CursorAction::Settle && !in_group.status.is_settled()
                };
                rewrite.erase = !inspected.statuses.iter().zip(&actions).any(is_kept);
                if rewrite.erase {
                    actions.fill(CursorAction::Settle);
                    changes = true;
                }
            }
            (Location::Log(_), Action::Edit) if !changes && self.due_at(now).is_none() => {
                changes = inspected.statuses_in(self.criteria.group()).any(GroupStatus::is_dead);
                rewrite.max_attempts = self.attempts_left();
            }
            _ => {}
        }
        changes.then_some(EditPlan { actions, rewrite })
    }

    /// Whether the message may be delivered again. An `Ordered` group gets no message from before
    /// its topic's routing changed.
    fn may_deliver(&self, in_group: &GroupStatus, location: Location) -> bool {
        let Reader { feed, cursor, .. } = &*in_group.reader;
        let topic = self.criteria.catalog.topics.get(&feed.topic);
        topic.zip(location.offset()).is_some_and(|(topic, offset)| {
            offset >= topic.first_offset_for(feed.mode, feed.partition_of(*cursor))
        })
    }

    fn action_for(&self, in_group: &GroupStatus, location: Location) -> CursorAction {
        let wanted = self.criteria.status();
        if !in_group.reader.is_of(self.criteria.group())
            || wanted.is_some_and(|it| !in_group.has(it))
        {
            return CursorAction::Keep;
        }
        // A topic's application may delete its messages in every group. Other actions need the
        // right to the group.
        if self.action != Action::Delete
            && !self.criteria.scope.includes(&in_group.reader.group.spec.application)
        {
            return CursorAction::Keep;
        }
        let status = wanted.unwrap_or(in_group.status);
        match (self.action, status) {
            (Action::Retry | Action::Edit, Status::Retrying) => CursorAction::Reschedule,
            (Action::Retry, Status::Dead) => CursorAction::Replay,
            // Redeliver only if the ids or the status were given. Otherwise a retry on a topic
            // would deliver its whole archive again.
            (Action::Retry, Status::Done | Status::Expired)
                if (self.is_explicit || wanted.is_some())
                    && self.may_deliver(in_group, location) =>
            {
                CursorAction::Redeliver
            }
            (Action::Dead, Status::InFlight | Status::Retrying | Status::Ready) => {
                CursorAction::DeadLetter
            }
            // The command selects only the dead letter. The message itself is waiting again after a
            // seek, and stays.
            (Action::Done | Action::Delete, Status::Dead) if in_group.status != Status::Dead => {
                CursorAction::DeleteDeadLetters
            }
            (Action::Done, status) if !status.is_settled() => CursorAction::Settle,
            (Action::Delete, status) if status != Status::Deleted => CursorAction::Settle,
            _ => CursorAction::Keep,
        }
    }
}
