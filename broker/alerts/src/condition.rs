//! The state of an alert condition: when its incident opens, sends reminders and is resolved.

use std::collections::BTreeSet;

use rowmq_api::{AlertKind, Incident, Notice, NoticeEvent, Span};
use rowmq_engine::{Millis, timestamp};
use serde::{Deserialize, Serialize};

use crate::evaluate::Violation;

/// Names of channels, and mail addresses.
pub type Recipients = BTreeSet<String>;

/// What is stored about a condition between checks. The JSON keys are a stored format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct State {
    /// The last seen value of the counter that the condition watches.
    pub total: u64,
    /// Recent failures, as pairs of the time of the check that found them and their number.
    pub failures: Vec<(Millis, u64)>,
    /// Since when a `NoConsumer` condition has seen no consumer.
    pub absent_since: Option<Millis>,
    pub open: Option<OpenIncident>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OpenIncident {
    pub incident: Incident,
    /// The recipients who have been told about the incident.
    told: Recipients,
    /// When the incident opened, or when its last reminder was sent.
    told_at: Millis,
    /// Since when the checks have found nothing wrong.
    clear_since: Option<Millis>,
}

/// Who is notified about a condition, and when.
pub struct NotifyPolicy {
    pub recipients: Recipients,
    pub remind_every: Option<Span>,
    /// How long the condition must stay clear before its incident is resolved. A condition that
    /// flaps is therefore one incident.
    pub resolve_after: Span,
}

/// A notice and its recipients.
pub type AddressedNotice = (Notice, Recipients);

impl State {
    /// Applies the result of a check, and returns the notices to send. `new_incident` is called if
    /// an incident opens.
    pub fn advance(
        &mut self,
        violation: Option<Violation>,
        policy: &NotifyPolicy,
        now: Millis,
        new_incident: impl FnOnce() -> Incident,
    ) -> Vec<AddressedNotice> {
        let Some(Violation { summary, blocked_by }) = violation else {
            let clear_since = self.open.as_mut().map(|open| *open.clear_since.get_or_insert(now));
            let is_over = clear_since.is_some_and(|since| now >= since + policy.resolve_after);
            return if is_over { self.close("The condition has ended", now) } else { Vec::new() };
        };
        let is_new = self.open.is_none();
        let open = self.open.get_or_insert_with(|| OpenIncident {
            incident: new_incident(),
            told: Recipients::new(),
            told_at: now,
            clear_since: None,
        });
        open.clear_since = None;
        let new_recipients = &policy.recipients - &open.told;
        let reminds = policy.remind_every.is_some_and(|every| now >= open.told_at + every);
        // A summary can contain an age, which grows with every check. To avoid a write per check,
        // the summary is updated only when it is sent or names a new cause.
        let has_new_blocker = open.incident.blocked_by.as_ref().map(|old| old.id)
            != blocked_by.as_ref().map(|new| new.id);
        let always_updates = open.incident.kind == AlertKind::MirrorFailing;
        if is_new || reminds || has_new_blocker || always_updates || !new_recipients.is_empty() {
            (open.incident.summary, open.incident.blocked_by) = (summary, blocked_by);
        }
        let notice = |event| Notice::new(event, timestamp(now), open.incident.clone());
        let mut addressed = Vec::new();
        if is_new || !new_recipients.is_empty() {
            addressed.push((notice(NoticeEvent::Firing), new_recipients));
        }
        if reminds {
            addressed.push((notice(NoticeEvent::Reminder), &policy.recipients & &open.told));
            open.told_at = now;
        }
        open.told.clone_from(&policy.recipients);
        addressed
    }

    /// Resolves the open incident, if there is one, and returns the notice to send.
    pub fn close(&mut self, summary: &str, now: Millis) -> Vec<AddressedNotice> {
        let Some(OpenIncident { mut incident, told, .. }) = self.open.take() else {
            return Vec::new();
        };
        summary.clone_into(&mut incident.summary);
        vec![(Notice::new(NoticeEvent::Resolved, timestamp(now), incident), told)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs one check per second, which fails where `checks` has `!` and passes where it has `.`.
    /// Returns each notice as `SECOND:EVENT:RECIPIENTS`.
    fn run_checks(
        state: &mut State,
        checks: &str,
        recipients: &[&str],
        reminder: Option<i64>,
    ) -> String {
        let policy = NotifyPolicy {
            recipients: recipients.iter().map(|name| (*name).to_owned()).collect(),
            remind_every: reminder.map(Span::from_secs),
            resolve_after: Span::from_secs(2),
        };
        let mut sent = Vec::new();
        for (second, sign) in (0..).zip(checks.chars()) {
            let violation =
                (sign == '!').then(|| Violation { summary: second.to_string(), blocked_by: None });
            let new_incident =
                || Incident::new("1".to_owned(), AlertKind::Backlog, timestamp(Millis(0)));
            for (notice, to) in
                state.advance(violation, &policy, Millis(second * 1000), new_incident)
            {
                sent.push(format!("{second}:{:?}:{}", notice.event, String::from_iter(to)));
            }
        }
        sent.join(" ")
    }

    #[test]
    fn a_flapping_condition_is_one_incident() {
        let sent = run_checks(&mut State::default(), ".!.!..!....!", &["a"], None);
        assert_eq!(sent, "1:Firing:a 9:Resolved:a 11:Firing:a");
    }

    #[test]
    fn reminders_are_sent_at_their_interval() {
        let sent = run_checks(&mut State::default(), "!!!!!!!...", &["a"], Some(3));
        assert_eq!(sent, "0:Firing:a 3:Reminder:a 6:Reminder:a 9:Resolved:a");
    }

    #[test]
    fn an_open_incident_is_unchanged_until_it_gets_a_new_recipient() {
        let mut state = State::default();
        run_checks(&mut state, "!", &["a"], None);
        let opened = state.clone();
        assert_eq!((run_checks(&mut state, "!!!", &["a"], None), &state), (String::new(), &opened));
        assert_eq!(run_checks(&mut state, "!...", &["a", "b"], None), "0:Firing:b 3:Resolved:ab");
    }
}
