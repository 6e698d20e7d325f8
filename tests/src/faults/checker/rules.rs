//! A confirmed change of configuration holds for all that follows it.

use super::{Delivered, Findings, Queue, ROUNDING, Violation};
use crate::faults::history::*;

/// The receives after each one whose deliveries are added up against a rate limit.
const RATE_WINDOW: usize = 50;

/// One reader's changes. Each takes effect at some moment between its request and its answer.
pub(super) struct Timeline(Vec<Change>);

impl Timeline {
    pub fn of(history: &History, reader: usize) -> Self {
        let first =
            Change { reader, sent: Micros::MIN, answered: Micros::MIN, rules: Rules::PLAIN };
        let own = history.changes.iter().filter(|it| it.reader == reader).copied();
        Self([first].into_iter().chain(own).collect())
    }

    /// The rules that may have been in force within `from..=to`, each with the latest such moment.
    pub fn possible(&self, from: Micros, to: Micros) -> impl Iterator<Item = (&Rules, Micros)> {
        let first = self.0.partition_point(|it| it.answered < from).saturating_sub(1);
        (first..self.0.len()).take_while(move |index| self.0[*index].sent <= to).map(move |index| {
            let replaced = self.0.get(index + 1).map_or(to, |next| next.answered.min(to));
            (&self.0[index].rules, replaced)
        })
    }

    /// Each change, with the moment until which it certainly held.
    fn certain(&self) -> impl Iterator<Item = (&Change, Micros)> {
        self.0.iter().zip(self.0[1..].iter().map(|next| next.sent).chain([Micros::MAX]))
    }

    /// Whether some rule may have let the broker drop a message, by the time `gone_by`.
    pub fn may_drop(
        &self,
        history: &History,
        batch: &Batch,
        it: &Message,
        gone_by: Micros,
    ) -> bool {
        self.possible(batch.sent, gone_by).any(|(rules, until)| {
            let age = history.longest_elapsed(batch.sent, until) - it.delay + ROUNDING;
            !rules.lets_through(it.number) || rules.ttl.is_some_and(|ttl| age >= ttl)
        })
    }
}

/// Nothing came that the filter, the TTL or a removal of the subscription rules out.
pub(super) fn check_deliveries(queue: &Queue, findings: &mut Findings) {
    let Queue { history, timeline, .. } = queue;
    let is_removal =
        |(change, _): &(&Change, Micros)| change.rules.presence != Presence::Subscribed;
    let removals = Vec::from_iter(timeline.certain().filter(is_removal));
    for Delivered { batch, message, all } in queue.messages() {
        // Only then is it known by when it was in the log.
        let is_placed = batch.is_confirmed() && message.delay == 0;
        for seen in all {
            let Receive { sent, answered, .. } = *seen.receive;
            let mut since_publish = timeline.possible(batch.sent, answered);
            if !since_publish.any(|(rules, _)| rules.lets_through(message.number)) {
                findings.add(Violation::Unwanted, seen);
            }
            let is_between = |(removal, until): &(&Change, Micros)| {
                batch.answered < *until && removal.answered < sent
            };
            if is_placed && removals.iter().any(is_between) {
                findings.add(Violation::Inherited, seen);
            }
            let is_over = |ttl: Micros| sent - batch.answered > ttl + ROUNDING;
            if is_placed
                && timeline
                    .possible(sent, answered)
                    .all(|(rules, _)| rules.ttl.is_some_and(is_over))
                && !history.may_have_stepped(batch.sent, answered)
            {
                findings.add(Violation::Expired, seen);
            }
        }
    }
}

/// The receives that began and ended under one set of rules have kept to them.
pub(super) fn check_receives(queue: &Queue, findings: &mut Findings) {
    for (Change { answered: from, rules, .. }, until) in queue.timeline.certain() {
        let later = &queue.receives[queue.receives.partition_point(|it| it.answered <= *from)..];
        let mut within = later[..later.partition_point(|it| it.answered < until)].to_vec();
        within.retain(|it| it.sent > *from);
        for receive in &within {
            let is_stopped = rules.is_paused || rules.presence != Presence::Subscribed;
            if (is_stopped && !receive.deliveries.is_empty())
                || receive.has_found_group == (rules.presence == Presence::Deleted)
            {
                findings.add(Violation::ChangeIgnored, format_args!("{receive} under {rules:?}"));
            }
        }
        within.retain(|it| !it.deliveries.is_empty());
        for (index, receive) in within.iter().enumerate() {
            let is_too_many = |most| in_flight(queue.history, &within[..=index]) > most as usize;
            let is_too_fast = |rate| exceeds_rate(queue.history, &within[index..], rate);
            if rules.max_in_flight.is_some_and(is_too_many) || rules.rate.is_some_and(is_too_fast) {
                findings.add(Violation::OverLimit, format_args!("{receive} under {rules:?}"));
            }
        }
    }
}

/// The messages that were certainly held together when the last of `receives` was answered.
fn in_flight(history: &History, receives: &[&Receive]) -> usize {
    let Some((last, earlier)) = receives.split_last() else { return 0 };
    let at = last.answered;
    let is_leased = |it: &Receive| history.longest_elapsed(it.sent, at) < history.lease - ROUNDING;
    // Settling one message may withdraw the others of its receive.
    let is_untouched = |it: &Receive| {
        it.deliveries.iter().flat_map(|it| it.settlement).all(|settlement| settlement.sent > at)
    };
    let recent = earlier.iter().rev().take_while(|it| at - it.answered < history.lease);
    let held = recent.filter(|it| is_leased(last) && is_leased(it) && is_untouched(it));
    held.chain([last]).map(|it| it.deliveries.len()).sum()
}

/// Whether the first few of `receives` got more than a full bucket and what has flowed in since.
fn exceeds_rate(history: &History, receives: &[&Receive], rate: u32) -> bool {
    let (mut from, mut count) = (Micros::MAX, 0);
    receives.iter().take(RATE_WINDOW).any(|receive| {
        from = from.min(receive.sent);
        count += receive.deliveries.len() as i64;
        count * SECOND > i64::from(rate) * (SECOND + receive.answered - from + ROUNDING)
            && !history.may_have_stepped(from, receive.answered)
    })
}
