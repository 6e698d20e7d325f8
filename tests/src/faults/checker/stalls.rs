//! A group goes on delivering.

use std::collections::BTreeSet;

use super::{Delivered, Findings, Queue, Violation};
use crate::faults::history::*;

/// A `Serial` partition may wait for a registration of 30 s, and for as long again after the clock
/// has stepped back.
const STALL_SECONDS: usize = 70;

/// Between two deliveries, the group must not keep saying that it has nothing while a message
/// waits. Only the seconds in which it said so count, so a slow machine or an outage adds none.
pub(super) fn check_stalls(queue: &Queue, findings: &mut Findings) {
    for empty in queue.receives.split(|it| !it.deliveries.is_empty()) {
        let is_open = |it: &&&Receive| {
            queue.timeline.possible(it.sent, it.answered).all(|(rules, _)| !rules.is_paused)
        };
        let seconds: BTreeSet<_> =
            empty.iter().filter(is_open).map(|it| it.sent / SECOND).collect();
        if seconds.len() < STALL_SECONDS {
            continue;
        }
        let waits = |it: &Delivered| {
            let Delivered { batch, message, all } = *it;
            // One that never comes is lost, or was dropped.
            let until = all.iter().map(|seen| seen.receive.sent).max().unwrap_or(0);
            let waited = seconds.range(batch.answered / SECOND + 1..);
            batch.is_confirmed()
                && message.delay == 0
                && waited.take_while(|second| **second < until / SECOND).count() >= STALL_SECONDS
        };
        if let Some(Delivered { message, .. }) = queue.messages().find(waits) {
            let example = format_args!("{} waited from {}", message.number, empty[0]);
            findings.add(Violation::Stalled, example);
        }
    }
}
