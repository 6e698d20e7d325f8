//! Decides what an admin's command does to one message.

use std::collections::{BTreeSet, HashMap};

use rowmq_api::{
    Action, Changed, Code, MessageId, Origin, Patch, Precondition, Problem, Repair, Span, Status,
    variant_name,
};
use rowmq_engine::{Millis, ceil_millis};
use rowmq_store::{Amendment, DeadLetterCause, Rewrite};

use crate::{
    criteria::Criteria,
    message::{GroupStatus, InspectedMessage, Location},
    partition::Reader,
};

pub struct AdminCommand<'a> {
    pub action: Action,
    pub by: &'a Origin,
    pub criteria: &'a Criteria<'a>,
    /// Whether the messages were selected by their ids.
    pub is_explicit: bool,
    /// The changes to make, if the action is `Edit`.
    pub patch: Option<&'a Patch>,
    /// The changes to make to dead letters before a `Retry` replays them.
    pub repairs: HashMap<MessageId, &'a Repair>,
    /// The command leaves alone what was published or has changed at this time or later.
    pub as_of: Millis,
    /// The version that each message must have.
    pub precondition: &'a Precondition,
}

/// What a command does to a message in one cursor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CursorAction {
    Keep,
    /// Settles the message, and deletes its dead letters.
    Settle,
    /// Settles the message, and keeps the dead letters that it had before a seek.
    SettleWaiting,
    /// Deletes only the message's dead letters.
    DeleteDeadLetters,
    EditDeadLetters,
    DeadLetter,
    /// Changes the time, the remaining attempts or the body of the message's retry.
    Reschedule,
    /// Replays the message's dead letters.
    Replay,
    /// Delivers a settled message again.
    Redeliver,
}

pub struct EditPlan<'a> {
    /// One action for each of the message's `statuses`.
    pub(crate) actions: Vec<CursorAction>,
    /// The change to the message itself, and to all its copies.
    pub(crate) rewrite: Rewrite<'a>,
    /// The change that only the cursors with an action get, in copies of their own.
    pub(crate) copy_rewrite: Rewrite<'a>,
}

impl<'a> AdminCommand<'a> {
    /// A command on all that `criteria` select, in whatever state it is.
    pub fn new(action: Action, by: &'a Origin, criteria: &'a Criteria<'a>) -> Self {
        Self {
            action,
            by,
            criteria,
            is_explicit: false,
            patch: None,
            repairs: HashMap::new(),
            as_of: Millis::NEVER,
            precondition: &Precondition::None,
        }
    }

    /// What the command adds to the history of a message that it changes.
    pub(crate) fn amendments(&self, plan: &EditPlan, at: Millis) -> Vec<Amendment> {
        let Rewrite { body, headers, .. } = plan.copy_rewrite;
        let is_repair = self.action == Action::Retry && (body.is_some() || headers.is_some());
        let amendment = |action| Amendment {
            at,
            token: self.by.token.clone(),
            client: self.by.client.clone(),
            action,
            group: self.criteria.group().cloned(),
        };
        is_repair.then_some(Action::Edit).into_iter().chain([self.action]).map(amendment).collect()
    }

    /// The message's new delivery time, if the command changes it.
    pub(crate) fn due_at(&self, now: Millis) -> Option<Millis> {
        let Some(patch) = self.patch else { return (self.action == Action::Retry).then_some(now) };
        // `now` is rounded down, so add one millisecond to never deliver early.
        let delayed = patch.delay.map(|delay| now + delay + Span::MILLISECOND);
        delayed.or(patch.deliver_at.map(|time| ceil_millis(time).max(now)))
    }

    pub(crate) fn attempts_left(&self) -> Option<u32> {
        self.patch?.attempts_left
    }

    /// Whether the command is about this dead letter. After a seek, a message can have several.
    pub(crate) fn selects_dead_letter(&self, cause: &DeadLetterCause) -> bool {
        self.criteria.matches_reason(cause) && (cause.dead_at < self.as_of || !self.needs_status())
    }

    pub fn check_precondition(&self, inspected: &InspectedMessage) -> Result<(), Problem> {
        let id = inspected.message.id;
        self.precondition.check(format_args!("message {id}"), Some(inspected.version()))
    }

    /// For a message that the caller has named and that gets no plan, checks that it is still as
    /// the caller saw it.
    pub fn check_unchanged(&self, inspected: &InspectedMessage) -> Result<(), Problem> {
        let fault = match self.criteria.status() {
            _ if !inspected.is_visible(self.criteria.viewpoint) => "no longer exists".to_owned(),
            Some(status) if !self.criteria.matches_status(inspected) => match status {
                Status::InFlight => "is no longer in flight".to_owned(),
                _ => format!("is no longer {}", variant_name(status)),
            },
            _ if self.has_changed(inspected) => "has changed since it was read".to_owned(),
            _ => return Ok(()),
        };
        let detail = format!("message {} {fault}", inspected.message.id);
        Err(Problem::new(Code::PreconditionFailed, detail))
    }

    /// Returns the changes to make, or `None` if the command would not change the message.
    pub fn plan(&self, inspected: &InspectedMessage, now: Millis) -> Option<EditPlan<'a>> {
        let is_selected = inspected.is_visible(self.criteria.viewpoint)
            && !inspected.message.record.is_erased()
            && inspected.message.published_at < self.as_of
            && (self.is_for_any_status() || self.criteria.matches_status(inspected));
        if !is_selected {
            return None;
        }
        let mut plan = EditPlan {
            actions: inspected.statuses.iter().map(|it| self.action_for(inspected, it)).collect(),
            rewrite: Rewrite::default(),
            copy_rewrite: Rewrite::default(),
        };
        let repair = self.repairs.get(&inspected.message.id);
        let content = Rewrite {
            body: self.patch.map_or(repair.and_then(|it| it.body.as_ref()), |it| it.body.as_ref()),
            headers: repair.and_then(|it| it.headers.as_ref()),
            max_attempts: self.attempts_left(),
            ..Rewrite::default()
        };
        match (inspected.location, self.action) {
            (Location::Prepared, _) if !self.criteria.includes_undecided() => return None,
            (_, Action::Delete) if self.erases(inspected, &plan.actions) => {
                plan.actions.fill(CursorAction::Settle);
                plan.rewrite.erase = true;
            }
            // A delayed message has reached no group yet, so it can only be changed for all groups.
            (Location::Delayed { .. }, Action::Retry | Action::Edit)
                if self.criteria.group().is_none() && !self.has_changed(inspected) =>
            {
                plan.rewrite = Rewrite { due_at: self.due_at(now), ..content };
            }
            _ if plan.actions.iter().all(|action| *action == CursorAction::Keep) => return None,
            _ => self.place_content(&mut plan, content),
        }
        Some(plan)
    }

    /// An edit changes the message in the log only if it names no group, and reaches all of them.
    fn place_content(&self, plan: &mut EditPlan<'a>, content: Rewrite<'a>) {
        plan.copy_rewrite = content;
        if self.criteria.group().is_none() && !plan.actions.contains(&CursorAction::Keep) {
            plan.rewrite.body = plan.copy_rewrite.body.take();
        }
    }

    /// A message that is selected by id matches in any status. So a message that each group has
    /// deleted for itself can still be erased.
    fn is_for_any_status(&self) -> bool {
        self.is_explicit && self.criteria.status().is_none()
    }

    /// Whether the status of a message decides if the command applies to it. Otherwise a message
    /// that was counted stays selected while consumers work on it.
    fn needs_status(&self) -> bool {
        self.action == Action::Retry || self.criteria.status().is_some()
    }

    /// Whether a deletion also erases the message, so that no group can seek back to it.
    fn erases(&self, inspected: &InspectedMessage, actions: &[CursorAction]) -> bool {
        let (viewpoint, status) = (self.criteria.viewpoint, self.criteria.status());
        let is_allowed = match (viewpoint.group, status) {
            _ if !viewpoint.owns(&inspected.topic) => false,
            (None, None) => return true,
            (None, Some(_)) => true,
            // For one group, only a deletion that is about the content erases, and only if no other
            // group could miss the message.
            (Some(group), _) => {
                let is_about_content = self.criteria.has_key()
                    || self.is_for_any_status()
                    || status.is_some_and(Status::is_settled);
                let mut groups = self.criteria.catalog.subscribers(&inspected.topic.name);
                is_about_content
                    && inspected.location.offset().is_some()
                    && groups.all(|it| it.name == *group)
            }
        };
        let is_kept = |(in_group, action): (&GroupStatus, &CursorAction)| {
            *action != CursorAction::Settle && !in_group.status.is_settled()
        };
        is_allowed
            && !self.has_changed(inspected)
            && !inspected.statuses.iter().zip(actions).any(is_kept)
    }

    /// Whether the message has changed since `as_of`, itself or in a group that the command sees.
    fn has_changed(&self, inspected: &InspectedMessage) -> bool {
        let mut seen = inspected.seen_from(self.criteria.viewpoint);
        self.has_changed_for_all(inspected) || seen.any(|it| self.has_changed_in(inspected, it))
    }

    fn has_changed_for_all(&self, inspected: &InspectedMessage) -> bool {
        let was_delayed = inspected.location.offset().is_some() && inspected.due_at >= self.as_of;
        was_delayed
            || inspected.amendments.iter().any(|it| it.at >= self.as_of && it.group.is_none())
    }

    fn has_changed_in(&self, inspected: &InspectedMessage, in_group: &GroupStatus) -> bool {
        let is_new =
            |it: &Amendment| it.at >= self.as_of && in_group.reader.is_of(it.group.as_ref());
        let has_new_status = match self.criteria.status().unwrap_or(in_group.status) {
            _ if !self.needs_status() => false,
            Status::Dead => !in_group.dead_letters().any(|it| self.selects_dead_letter(it)),
            _ => in_group.changed_at >= self.as_of,
        };
        (has_new_status && self.criteria.matches_group(in_group))
            || inspected.amendments.iter().any(is_new)
    }

    /// Whether a settled message may be delivered again. An `Ordered` group gets no message from
    /// before its topic's routing changed.
    fn may_redeliver(&self, inspected: &InspectedMessage, in_group: &GroupStatus) -> bool {
        let Reader { feed, cursor, .. } = &*in_group.reader;
        let first = inspected.topic.first_offset_for(feed.mode, feed.partition_of(*cursor));
        // Without ids or a status, a retry on a topic would deliver its whole archive again. And a
        // retry of a message that one group has not settled is meant for that group alone.
        (self.is_explicit || self.criteria.status().is_some())
            && inspected.status(self.criteria.viewpoint).is_settled()
            && !self.has_changed(inspected)
            && inspected.location.offset().is_some_and(|offset| offset >= first)
    }

    fn action_for(&self, inspected: &InspectedMessage, in_group: &GroupStatus) -> CursorAction {
        if !inspected.shows(in_group, self.criteria.viewpoint)
            || !self.criteria.matches_group(in_group)
            || self.has_changed_for_all(inspected)
            || self.has_changed_in(inspected, in_group)
        {
            return CursorAction::Keep;
        }
        let wanted = self.criteria.status();
        let has_other_dead_letter =
            || in_group.dead_letters().any(|it| !self.selects_dead_letter(it));
        match (self.action, wanted.unwrap_or(in_group.status)) {
            (Action::Retry | Action::Edit, Status::Retrying) => CursorAction::Reschedule,
            (Action::Edit, _) if in_group.is_dead() && !self.patch.is_some_and(Patch::moves) => {
                CursorAction::EditDeadLetters
            }
            (Action::Retry, Status::Dead) => CursorAction::Replay,
            (Action::Retry, Status::Done | Status::Expired)
                if self.may_redeliver(inspected, in_group) =>
            {
                CursorAction::Redeliver
            }
            (Action::Dead, Status::InFlight | Status::Retrying | Status::Ready) => {
                CursorAction::DeadLetter
            }
            // After a seek, the message may be waiting again, or have died again. That stays.
            (Action::Done | Action::Delete, Status::Dead)
                if in_group.status != Status::Dead || has_other_dead_letter() =>
            {
                CursorAction::DeleteDeadLetters
            }
            (
                Action::Done | Action::Delete,
                Status::InFlight | Status::Retrying | Status::Ready,
            ) if wanted.is_some() && in_group.is_dead() => CursorAction::SettleWaiting,
            (Action::Done | Action::Delete, status) if !status.is_settled() => CursorAction::Settle,
            // A message that the cursor has yet to skip still counts in the group's backlog.
            (Action::Delete, _) if wanted.is_none() && !in_group.pending.is_empty() => {
                CursorAction::Settle
            }
            _ => CursorAction::Keep,
        }
    }

    /// Whether no group has the message after `plan`, so that a producer may replace it.
    pub(crate) fn removes_everywhere(&self, inspected: &InspectedMessage, plan: &EditPlan) -> bool {
        let is_removed = |(in_group, action): (&GroupStatus, &CursorAction)| {
            *action == CursorAction::Settle
                || matches!(in_group.status, Status::Deleted | Status::Skipped)
        };
        self.action == Action::Delete
            && self.criteria.viewpoint.owns(&inspected.topic)
            && inspected.statuses.iter().zip(&plan.actions).all(is_removed)
    }

    /// Adds a message that `plan` changes to the figures.
    pub fn count(&self, inspected: &InspectedMessage, plan: &EditPlan, changed: &mut Changed) {
        changed.count += 1;
        changed.delayed += u64::from(matches!(inspected.location, Location::Delayed { .. }));
        changed.undecided += u64::from(inspected.location == Location::Prepared);
        changed.erased += u64::from(plan.rewrite.erase);
        let is_affected = |(in_group, action): &(&GroupStatus, &CursorAction)| {
            **action != CursorAction::Keep
                && !(plan.rewrite.erase && in_group.status.is_settled())
                && inspected.shows(in_group, self.criteria.viewpoint)
        };
        let affected = inspected.statuses.iter().zip(&plan.actions).filter(is_affected);
        for group in BTreeSet::from_iter(affected.map(|(in_group, _)| &in_group.reader.group.name))
        {
            changed.add_to_group(group, 1);
        }
    }
}
