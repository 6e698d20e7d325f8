//! Evaluates a condition against the stats of its topic or group.

use rowmq_api::{Blocker, Counts, PartitionStats, Span};
use rowmq_engine::{Millis, to_millis};

use crate::{condition::State, rules::Threshold};

/// The failures of one window are stored in about this many buckets.
const BUCKETS: i64 = 20;

/// The stats of the topic or the group that a rule watches.
#[derive(Default)]
pub struct RuleStats<'a> {
    pub partitions: Vec<&'a PartitionStats>,
    pub has_consumer: bool,
    pub mirror_error: Option<&'a str>,
}

/// The result of a check that found something wrong.
#[derive(Debug, PartialEq, Eq)]
pub struct Violation {
    pub summary: String,
    pub blocked_by: Option<Blocker>,
}

/// Evaluates `threshold`, and updates the counters in `state`. Unchanged stats leave `state`
/// unchanged, so that the check causes no write.
pub fn evaluate(
    threshold: Threshold,
    stats: &RuleStats,
    state: &mut State,
    now: Millis,
) -> Option<Violation> {
    let mut counts = Counts::default();
    stats.partitions.iter().for_each(|partition| counts += partition.counts);
    let Counts { backlog, dead, .. } = counts;
    let summary = match threshold {
        Threshold::Failures { min, window } => {
            let failures = recent_failures(state, counts.failed, window, now);
            (failures >= min.into()).then(|| format!("Failed attempts within {window}: {failures}"))
        }
        Threshold::DeadLetters { min } => {
            (dead >= min.into()).then(|| format!("Dead letters: {dead}"))
        }
        Threshold::Backlog { above } => (backlog > above.into())
            .then(|| format!("The backlog is {backlog}, which is above {above}")),
        Threshold::BacklogAge(max) => {
            let age = Span::from_millis((counts.oldest_ready_seconds * 1000.0) as i64);
            (counts.ready > 0 && age >= max)
                .then(|| format!("The oldest ready message has waited for {}", whole_seconds(age)))
        }
        Threshold::Blocked(max) => return blocked(stats, max, now),
        Threshold::NoConsumer(max) => {
            // A consumer without a name is not registered. Its acks and nacks are the only sign of
            // it.
            let settled = counts.acked + counts.failed;
            if stats.has_consumer || settled != std::mem::replace(&mut state.total, settled) {
                state.absent_since = None;
                return None;
            }
            let since = *state.absent_since.get_or_insert(now);
            let absence = now.since(since);
            (now >= since.saturating_add(max))
                .then(|| format!("No consumer has been online for {}", whole_seconds(absence)))
        }
        Threshold::Orphaned => (backlog + dead > 0).then(|| {
            let held = backlog + dead;
            format!(
                "The group's manifest is gone, and it holds messages: {held}. Adopt or delete it"
            )
        }),
        Threshold::MirrorFailing => {
            stats.mirror_error.map(|error| format!("The mirror stands: {error}"))
        }
    };
    Some(Violation { summary: summary?, blocked_by: None })
}

/// Returns the number of failures within `window`. A failure is dated by the check that finds it.
/// `total` decreases when a cursor is deleted, which counts as no new failures.
fn recent_failures(state: &mut State, total: u64, window: Span, now: Millis) -> u64 {
    let new = total.saturating_sub(std::mem::replace(&mut state.total, total));
    state.failures.retain(|(at, _)| now < *at + window);
    match state.failures.last_mut() {
        _ if new == 0 => {}
        Some((at, count)) if now < *at + Span::from_millis(window.millis() / BUCKETS) => {
            *count += new
        }
        _ => state.failures.push((now, new)),
    }
    state.failures.iter().map(|(_, count)| count).sum()
}

fn blocked(stats: &RuleStats, max: Span, now: Millis) -> Option<Violation> {
    let blockers = stats.partitions.iter().filter_map(|it| Some((it, it.blocked_by.as_ref()?)));
    let (partition, blocker) = blockers.min_by_key(|(_, blocker)| blocker.since)?;
    let Blocker { id, attempts, .. } = blocker;
    let since = to_millis(blocker.since);
    // The key comes from a producer, so it is quoted and its control characters are escaped.
    let key = blocker.key.as_ref().map(|key| format!(" with key {key:?}")).unwrap_or_default();
    let summary = format!(
        "Message {id}{key} has held up those behind it in partition {} of {} for {}. Attempts: {attempts}",
        partition.partition,
        partition.topic,
        whole_seconds(now.since(since)),
    );
    (now >= since.saturating_add(max))
        .then(|| Violation { summary, blocked_by: Some(blocker.clone()) })
}

fn whole_seconds(time: Span) -> Span {
    Span::from_secs(time.millis() / 1000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_count_for_their_window_in_few_buckets() {
        let (mut state, window) = (State { total: 50, ..State::default() }, Span::from_secs(20));
        let mut count = |total, now| recent_failures(&mut state, total, window, Millis(now));
        assert_eq!([count(50, 0), count(53, 1000), count(54, 9000)], [0, 3, 4]);
        assert_eq!([count(7, 20_999), count(7, 21_000), count(9, 29_000)], [4, 1, 2]);
        for step in 0..10_000 {
            count(10 + step as u64, 30_000 + step * 10);
        }
        assert!(state.failures.len() <= BUCKETS as usize + 1);
    }

    #[test]
    fn an_absence_counts_from_the_last_sign_of_a_consumer() {
        let (mut state, threshold) = (State::default(), Threshold::NoConsumer(Span::from_secs(10)));
        let mut fires = |has_consumer, acked, now| {
            let mut partition = PartitionStats::new("t".parse().unwrap(), 0, Counts::default());
            partition.counts.acked = acked;
            let stats =
                RuleStats { partitions: vec![&partition], has_consumer, mirror_error: None };
            evaluate(threshold, &stats, &mut state, Millis(now)).is_some()
        };
        assert!(!fires(false, 0, 0) && !fires(true, 0, 9000) && !fires(false, 0, 10_000));
        assert!(!fires(false, 0, 19_999) && fires(false, 0, 20_000));
        assert!(!fires(false, 1, 21_000) && !fires(false, 1, 22_000));
    }
}
