//! What an admin's order means for one message.

use rowmq_api::{Action, AuditEntry, Origin, Patch, Status};
use rowmq_engine::Millis;
use rowmq_store::{Amendment, Rewrite};

use super::{
    case::{Case, Place, Stand},
    criteria::Criteria,
    site::Reader,
};
use crate::broker::publish::rounded_up;

pub(super) struct Order<'a> {
    pub action: Action,
    pub by: &'a Origin,
    pub criteria: &'a Criteria<'a>,
    /// For an edit.
    pub patch: Option<&'a Patch>,
    /// The messages were named by their ids.
    pub is_explicit: bool,
    /// For the audit log. It lacks the topic and the count.
    pub entry: Option<AuditEntry>,
}

/// What happens with one reader.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Leave,
    /// Takes the message from the reader, and its dead letters too.
    Settle,
    /// Takes only its dead letters.
    Forget,
    Kill,
    /// Changes the retry that it waits for.
    Reschedule,
    /// Replays its dead letters.
    Revive,
    Redeliver,
}

pub(super) struct Ruling<'a> {
    /// One for each of the case's stands.
    pub steps: Vec<Step>,
    pub rewrite: Rewrite<'a>,
}

impl<'a> Order<'a> {
    pub fn amendment(&self, at: Millis) -> Amendment {
        let (token, client) = (self.by.token.clone(), self.by.client.clone());
        Amendment { at, token, client, action: self.action, group: self.criteria.group().cloned() }
    }

    /// When the message is to be delivered, if that changes.
    pub fn due_at(&self, now: Millis) -> Option<Millis> {
        let Some(patch) = self.patch else { return (self.action == Action::Retry).then_some(now) };
        // `now` is rounded down, so a whole delay ends one millisecond later.
        let delayed = patch.delay.map(|delay| now + delay.millis() + 1);
        delayed.or(patch.deliver_at.map(|time| rounded_up(time).max(now)))
    }

    pub fn attempts_left(&self) -> Option<u32> {
        self.patch?.attempts_left
    }

    /// Nothing if the order would not change the message.
    pub fn rule(&self, case: &Case, now: Millis) -> Option<Ruling<'a>> {
        // What each group has deleted for itself can still be deleted for good.
        let is_any = self.is_explicit && self.criteria.status().is_none();
        if !(is_any || self.criteria.match_status(case)) || case.message.record.is_erased() {
            return None;
        }
        let body = self.patch.and_then(|patch| patch.body.as_ref());
        let mut rewrite = Rewrite { body, ..Rewrite::default() };
        let mut steps: Vec<_> =
            case.stands.iter().map(|stand| self.step(stand, case.place)).collect();
        let mut changes = steps.iter().any(|step| *step != Step::Leave);
        let for_all = self.criteria.group().is_none();
        match (case.place, self.action) {
            (Place::Prepared, _) => return None,
            // It is no group's yet, so what is done to it is done to all.
            (Place::Delayed { .. }, Action::Retry | Action::Edit | Action::Delete) => {
                (rewrite.due_at, rewrite.max_attempts) = (self.due_at(now), self.attempts_left());
                (changes, rewrite.erase) = (for_all, self.action == Action::Delete);
            }
            (Place::Log(_), Action::Delete) => {
                let is_kept = |(stand, step): (&Stand, &Step)| {
                    *step != Step::Settle && !stand.status.is_settled()
                };
                rewrite.erase = !case.stands.iter().zip(&steps).any(is_kept);
                if rewrite.erase {
                    steps.fill(Step::Settle);
                    changes = true;
                }
            }
            (Place::Log(_), Action::Edit) if !changes && self.due_at(now).is_none() => {
                changes = case.stands_of(self.criteria.group()).any(Stand::is_dead);
                rewrite.max_attempts = self.attempts_left();
            }
            _ => {}
        }
        changes.then_some(Ruling { steps, rewrite })
    }

    /// An `Ordered` group gets nothing from before its topic's routing changed.
    fn may_deliver(&self, stand: &Stand, place: Place) -> bool {
        let Reader { feed, cursor, .. } = &*stand.reader;
        let topic = self.criteria.catalog.topics.get(&feed.topic);
        topic.zip(place.offset()).is_some_and(|(topic, offset)| {
            offset >= topic.first_offset_for(feed.mode, feed.partition_of(*cursor))
        })
    }

    fn step(&self, stand: &Stand, place: Place) -> Step {
        let wanted = self.criteria.status();
        if !stand.reader.is_of(self.criteria.group()) || wanted.is_some_and(|it| !stand.has(it)) {
            return Step::Leave;
        }
        // A topic's application may take its messages back, but has no say in another's group.
        if self.action != Action::Delete
            && !self.criteria.scope.has(&stand.reader.group.spec.application)
        {
            return Step::Leave;
        }
        let status = wanted.unwrap_or(stand.status);
        match (self.action, status) {
            (Action::Retry | Action::Edit, Status::Retrying) => Step::Reschedule,
            (Action::Retry, Status::Dead) => Step::Revive,
            // Only on purpose, or retrying a topic would deliver its whole archive again.
            (Action::Retry, Status::Done | Status::Expired)
                if (self.is_explicit || wanted.is_some()) && self.may_deliver(stand, place) =>
            {
                Step::Redeliver
            }
            (Action::Dead, Status::InFlight | Status::Retrying | Status::Ready) => Step::Kill,
            // Only the dead letter is meant, and a seek has brought the message itself back.
            (Action::Done | Action::Delete, Status::Dead) if stand.status != Status::Dead => {
                Step::Forget
            }
            (Action::Done, status) if !status.is_settled() => Step::Settle,
            (Action::Delete, status) if status != Status::Deleted => Step::Settle,
            _ => Step::Leave,
        }
    }
}
