//! What the brokers show is true: a group's figures, and their own readiness.

use std::collections::BTreeMap;

use super::{Delivered, Findings, Queue, Violation};
use crate::faults::history::*;

/// A broker may be wrong about its readiness for this long, and for this many answers in a row.
const LATE: Micros = 20 * SECOND;
const LATE_ANSWERS: usize = 10;

/// The periods for which messages count towards a figure.
#[derive(Default)]
struct Periods {
    starts: Vec<Micros>,
    ends: Vec<Micros>,
}

impl Periods {
    fn add(&mut self, start: Option<Micros>, end: Micros) {
        if let Some(start) = start.filter(|start| *start <= end) {
            self.starts.push(start);
            self.ends.push(end);
        }
    }

    /// Those that had started by one moment, less those that had ended before another.
    fn count(&self, started_by: Micros, ended_before: Micros) -> usize {
        let started = self.starts.partition_point(|it| *it <= started_by);
        started.saturating_sub(self.ends.partition_point(|it| *it < ended_before))
    }
}

/// When each message certainly counts, and when it may.
#[derive(Default)]
struct Bounds {
    certain: Periods,
    possible: Periods,
}

/// Each figure lies between what must have happened when it was asked for, and what may have
/// happened when it was answered.
pub(super) fn check_figures(queue: &Queue, findings: &mut Findings) {
    let [mut backlog, mut acked, mut dead] = <[Bounds; 3]>::default();
    for Delivered { batch, message, all } in queue.messages() {
        let said = |verdict: Verdict| {
            let settlements = all.iter().flat_map(|seen| seen.delivery().settlement);
            settlements.filter(move |it| it.verdict == verdict)
        };
        // Even a verdict that ends up stale may show, if a crash then undoes it.
        let sent = |verdict| said(verdict).map(|it| it.sent).min();
        let confirmed = |verdict| {
            said(verdict).filter(|it| it.effect == Effect::Applied).map(|it| it.answered).min()
        };
        for (bounds, verdict) in [(&mut acked, Verdict::Ack), (&mut dead, Verdict::Dead)] {
            bounds.certain.add(confirmed(verdict), Micros::MAX);
            bounds.possible.add(sent(verdict), Micros::MAX);
        }
        let final_verdicts = [Verdict::Ack, Verdict::Dead];
        if batch.is_confirmed() && message.delay == 0 {
            let first_verdict = final_verdicts.into_iter().filter_map(sent).min();
            let last_delivery = all.iter().map(|seen| seen.receive.sent).max();
            let has_ended = queue.has_ended(message.number, all);
            let until = if has_ended { first_verdict } else { first_verdict.min(last_delivery) };
            backlog.certain.add(Some(batch.answered), until.unwrap_or(Micros::MIN));
        }
        let gone_by = final_verdicts.into_iter().filter_map(confirmed).min();
        let gone_by = gone_by.unwrap_or_else(|| latest_end(queue, batch, message, all.is_empty()));
        backlog.possible.add(Some(batch.sent), gone_by);
    }
    let mut bounds = [backlog, acked, dead];
    for periods in bounds.iter_mut().flat_map(|it| [&mut it.certain, &mut it.possible]) {
        periods.starts.sort_unstable();
        periods.ends.sort_unstable();
    }
    for figures in queue.history.figures.iter().filter(|it| it.reader == queue.index) {
        let Figures { sent, answered, backlog, acked, dead, .. } = *figures;
        let shown = [("backlog", backlog), ("acked", acked), ("dead", dead)];
        for ((name, count), Bounds { certain, possible }) in shown.into_iter().zip(&bounds) {
            let range = certain.count(sent, answered)..=possible.count(answered, sent);
            if !range.contains(&count) {
                let example = format_args!("{name} is not in {range:?}: {figures:?}");
                findings.add(Violation::WrongFigure, example);
            }
        }
    }
}

/// By when a message that no consumer is known to have ended has left the backlog.
fn latest_end(queue: &Queue, batch: &Batch, message: &Message, has_never_come: bool) -> Micros {
    let gone_by = queue.gone_by(message.number);
    let is_unstored = !batch.is_confirmed()
        && has_never_come
        && !queue.timeline.may_drop(queue.history, batch, message, gone_by);
    if !is_unstored {
        return gone_by;
    }
    // A commit may show before it is on disk, and then be undone by a crash.
    let crash = queue.history.outages.iter().find(|outage| outage.start >= batch.answered);
    crash.map_or(batch.answered, |outage| outage.start)
}

/// A broker is ready just if it takes a publish, once it has had time to notice.
pub(super) fn check_readiness(history: &History, findings: &mut Findings) {
    let mut brokers = BTreeMap::<_, Vec<_>>::new();
    for readiness in &history.readiness {
        brokers.entry(readiness.broker).or_default().push(readiness);
    }
    let said = |it: &Readiness| (it.is_ready, it.has_published);
    for run in brokers.values().flat_map(|all| all.chunk_by(|one, next| said(one) == said(next))) {
        let (first, last) = (run[0], run[run.len() - 1]);
        if first.is_ready != first.has_published
            && run.len() > LATE_ANSWERS
            && last.at - first.at > LATE
        {
            findings.add(Violation::WrongReadiness, format_args!("{first:?} until {}", last.at));
        }
    }
}
