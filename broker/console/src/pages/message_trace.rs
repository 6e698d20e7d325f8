//! A message's trace as a timeline.

use jiff::Timestamp;
use rowmq_api::{Action, Attempt, Change, Outcome, StoredMessage};

use super::common::*;
use crate::view::Event;

/// The service gives at most this many attempts, the latest ones.
const MAX_ATTEMPTS: usize = 1000;

/// Says that earlier attempts may be missing, if that is so.
pub(super) fn notice(message: &StoredMessage) -> Option<Block> {
    let count = message.trace.as_ref()?.attempts.len();
    let text = t_args("The trace shows only the latest {0} attempts.", [&format::count(count)]);
    (count >= MAX_ATTEMPTS).then_some(Block::Notice(Tone::Info, text))
}

pub(super) fn timeline(message: &StoredMessage) -> Vec<Event> {
    let trace = message.trace.clone().unwrap_or_default();
    let published = event(
        message.published_at,
        Tone::Info,
        t("Published").into(),
        origin_text(&trace.published_by),
    );
    let mut events = vec![published];
    events.extend(trace.changes.iter().map(change));
    events.extend(trace.attempts.iter().map(attempt));
    // The times are formatted so that they sort as text.
    events.sort_by(|one, other| one.time.cmp(&other.time));
    events
}

fn event(time: Timestamp, tone: Tone, title: String, by: String) -> Event {
    Event { time: time.strftime("%F %T%.3f").to_string(), tone, title, by, note: String::new() }
}

fn change(change: &Change) -> Event {
    let title = match change.action {
        Action::Retry => t("Retried by hand"),
        Action::Done => t("Marked as done"),
        Action::Dead => t("Marked as dead"),
        Action::Delete => t("Deleted"),
        _ => t("Edited"),
    };
    let by: Vec<_> =
        change.group.iter().map(ToString::to_string).chain([origin_text(&change.by)]).collect();
    event(change.at, Tone::Info, title.into(), by.join(" · "))
}

fn attempt(attempt: &Attempt) -> Event {
    let (tone, outcome) = match attempt.outcome {
        Outcome::InFlight => (Tone::Info, t("In flight")),
        Outcome::Acked => (Tone::Good, t("Acknowledged")),
        Outcome::Nacked => (Tone::Bad, t("Failed")),
        Outcome::Lapsed => (Tone::Warning, t("Lease lapsed")),
        Outcome::TimedOut => (Tone::Warning, t("Timed out")),
        Outcome::Released => (Tone::Plain, t("Released")),
        _ => (Tone::Plain, t("Withdrawn")),
    };
    let took = attempt.ended_at.map(|end| {
        rowmq_api::Span::from_millis(end.as_millisecond() - attempt.started_at.as_millisecond())
    });
    let by = [
        Some(attempt.group.to_string()),
        attempt.consumer.as_ref().map(ToString::to_string),
        took.map(|it| it.to_string()),
    ];
    let title = t_args("Attempt {0}: {1}", [&attempt.attempt, &outcome]);
    let by = Vec::from_iter(by.into_iter().flatten()).join(" · ");
    Event {
        note: attempt.note.clone().unwrap_or_default(),
        ..event(attempt.started_at, tone, title, by)
    }
}
