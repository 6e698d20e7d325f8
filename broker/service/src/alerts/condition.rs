//! The life of an incident: it opens, is recalled, and ends.

use std::collections::BTreeSet;

use rowmq_api::{AlertKind, Incident, Notice, NoticeEvent, Span};
use rowmq_engine::Millis;
use serde::{Deserialize, Serialize};

use super::measure::Finding;
use crate::time::timestamp;

/// Names of channels, and mail addresses.
pub(crate) type Audience = BTreeSet<String>;

/// What is stored of a condition between checks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct State {
    /// The running count that the test goes by, as last seen.
    pub total: u64,
    /// Recent failures: when they were found, and how many.
    pub failures: Vec<(Millis, u64)>,
    pub absent_since: Option<Millis>,
    pub open: Option<Open>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Open {
    pub incident: Incident,
    told: Audience,
    told_at: Millis,
    clear_since: Option<Millis>,
}

/// Who is told of a condition, and when.
pub(crate) struct Terms {
    pub audience: Audience,
    pub remind_every: Option<Span>,
    /// How long the condition must stay away to have ended. One that flickers is one incident.
    pub calm: Span,
}

/// A notice, and who gets it.
pub(crate) type Dispatch = (Notice, Audience);

impl State {
    /// Takes in the result of a check. `blank` makes the incident if one is to be opened.
    pub fn advance(
        &mut self,
        finding: Option<Finding>,
        terms: &Terms,
        now: Millis,
        blank: impl FnOnce() -> Incident,
    ) -> Vec<Dispatch> {
        let Some(Finding { summary, blocked_by }) = finding else {
            let clear_since = self.open.as_mut().map(|open| *open.clear_since.get_or_insert(now));
            let is_over = clear_since.is_some_and(|since| now - since >= terms.calm.millis());
            return if is_over { self.close("The condition has ended", now) } else { Vec::new() };
        };
        let is_new = self.open.is_none();
        let open = self.open.get_or_insert_with(|| Open {
            incident: blank(),
            told: Audience::new(),
            told_at: now,
            clear_since: None,
        });
        open.clear_since = None;
        let newcomers = &terms.audience - &open.told;
        let reminds = terms.remind_every.is_some_and(|every| now - open.told_at >= every.millis());
        // Ages grow with every check, so a summary is stored only when it is sent or names a new cause.
        let has_moved = open.incident.blocked_by.as_ref().map(|old| old.id)
            != blocked_by.as_ref().map(|new| new.id);
        let restates = open.incident.kind == AlertKind::MirrorFailing;
        if is_new || reminds || has_moved || restates || !newcomers.is_empty() {
            (open.incident.summary, open.incident.blocked_by) = (summary, blocked_by);
        }
        let notice = |event| Notice::new(event, timestamp(now), open.incident.clone());
        let mut dispatches = Vec::new();
        if is_new || !newcomers.is_empty() {
            dispatches.push((notice(NoticeEvent::Firing), newcomers));
        }
        if reminds {
            dispatches.push((notice(NoticeEvent::Reminder), &terms.audience & &open.told));
            open.told_at = now;
        }
        open.told.clone_from(&terms.audience);
        dispatches
    }

    /// Ends the incident, if one is open.
    pub fn close(&mut self, summary: &str, now: Millis) -> Vec<Dispatch> {
        let Some(Open { mut incident, told, .. }) = self.open.take() else { return Vec::new() };
        summary.clone_into(&mut incident.summary);
        vec![(Notice::new(NoticeEvent::Resolved, timestamp(now), incident), told)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks once a second while `course` says `!` or `.`, and gives each notice as `SECOND:EVENT:WHO`.
    fn play(state: &mut State, course: &str, audience: &[&str], reminder: Option<i64>) -> String {
        let terms = Terms {
            audience: audience.iter().map(|name| (*name).to_owned()).collect(),
            remind_every: reminder.map(Span::from_secs),
            calm: Span::from_secs(2),
        };
        let mut sent = Vec::new();
        for (second, sign) in (0..).zip(course.chars()) {
            let finding =
                (sign == '!').then(|| Finding { summary: second.to_string(), blocked_by: None });
            let blank = || Incident::new("1".to_owned(), AlertKind::Backlog, timestamp(0));
            for (notice, to) in state.advance(finding, &terms, second * 1000, blank) {
                sent.push(format!("{second}:{:?}:{}", notice.event, String::from_iter(to)));
            }
        }
        sent.join(" ")
    }

    #[test]
    fn a_condition_that_flickers_is_one_incident() {
        let sent = play(&mut State::default(), ".!.!..!....!", &["a"], None);
        assert_eq!(sent, "1:Firing:a 9:Resolved:a 11:Firing:a");
    }

    #[test]
    fn reminders_keep_their_distance() {
        let sent = play(&mut State::default(), "!!!!!!!...", &["a"], Some(3));
        assert_eq!(sent, "0:Firing:a 3:Reminder:a 6:Reminder:a 9:Resolved:a");
    }

    #[test]
    fn a_lasting_incident_changes_nothing_until_someone_new_is_to_be_told() {
        let mut state = State::default();
        play(&mut state, "!", &["a"], None);
        let opened = state.clone();
        assert_eq!((play(&mut state, "!!!", &["a"], None), &state), (String::new(), &opened));
        assert_eq!(play(&mut state, "!...", &["a", "b"], None), "0:Firing:b 3:Resolved:ab");
    }
}
