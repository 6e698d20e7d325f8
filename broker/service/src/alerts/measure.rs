//! Whether a condition holds, given the figures.

use rowmq_api::{Blocker, Counts, PartitionStats, Span};
use rowmq_engine::Millis;

use super::{condition::State, rules::Test};

/// A window's failures are kept in about this many buckets.
const BUCKETS: i64 = 20;

/// How a rule's subject stands.
#[derive(Default)]
pub(crate) struct Figures<'a> {
    pub partitions: Vec<&'a PartitionStats>,
    pub has_consumer: bool,
    pub mirror_fault: Option<&'a str>,
}

/// What is wrong.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Finding {
    pub summary: String,
    pub blocked_by: Option<Blocker>,
}

/// Updates what `state` remembers for the test. Figures that stand still leave it as it is.
pub(crate) fn measure(
    test: Test,
    figures: &Figures,
    state: &mut State,
    now: Millis,
) -> Option<Finding> {
    let mut counts = Counts::default();
    figures.partitions.iter().for_each(|partition| counts += partition.counts);
    let Counts { backlog, dead, .. } = counts;
    let summary = match test {
        Test::Failures { least, window } => {
            let failures = recent_failures(state, counts.failed, window, now);
            (failures >= least.into())
                .then(|| format!("Failed attempts within {window}: {failures}"))
        }
        Test::DeadLetters { least } => {
            (dead >= least.into()).then(|| format!("Dead letters: {dead}"))
        }
        Test::Backlog { above } => (backlog > above.into())
            .then(|| format!("The backlog is {backlog}, which is above {above}")),
        Test::BacklogAge(longest) => {
            let age = (counts.oldest_ready_seconds * 1000.0) as Millis;
            (counts.ready > 0 && age >= longest.millis())
                .then(|| format!("The oldest ready message has waited for {}", seconds(age)))
        }
        Test::Blocked(longest) => return blocked(figures, longest, now),
        Test::NoConsumer(longest) => {
            // A consumer that gives no name shows only by what it settles.
            let settled = counts.acked + counts.failed;
            if figures.has_consumer || settled != std::mem::replace(&mut state.total, settled) {
                state.absent_since = None;
                return None;
            }
            let absence = now - *state.absent_since.get_or_insert(now);
            (absence >= longest.millis())
                .then(|| format!("No consumer has been online for {}", seconds(absence)))
        }
        Test::Orphaned => (backlog + dead > 0).then(|| {
            let held = backlog + dead;
            format!(
                "The group's manifest is gone, and it holds messages: {held}. Adopt or delete it"
            )
        }),
        Test::MirrorFailing => {
            figures.mirror_fault.map(|fault| format!("The mirror stands: {fault}"))
        }
    };
    Some(Finding { summary: summary?, blocked_by: None })
}

/// A failure counts from the check that finds it. The total falls when a cursor goes.
fn recent_failures(state: &mut State, total: u64, window: Span, now: Millis) -> u64 {
    let new = total.saturating_sub(std::mem::replace(&mut state.total, total));
    state.failures.retain(|(at, _)| now - at < window.millis());
    match state.failures.last_mut() {
        _ if new == 0 => {}
        Some((at, count)) if now - *at < window.millis() / BUCKETS => *count += new,
        _ => state.failures.push((now, new)),
    }
    state.failures.iter().map(|(_, count)| count).sum()
}

fn blocked(figures: &Figures, longest: Span, now: Millis) -> Option<Finding> {
    let blockers = figures.partitions.iter().filter_map(|it| Some((it, it.blocked_by.as_ref()?)));
    let (place, blocker) = blockers.min_by_key(|(_, blocker)| blocker.since)?;
    let (Blocker { id, attempts, .. }, time) = (blocker, now - blocker.since.as_millisecond());
    // The key is a producer's text, so it is quoted and its control characters are spelt out.
    let key = blocker.key.as_ref().map(|key| format!(" with key {key:?}")).unwrap_or_default();
    let summary = format!(
        "Message {id}{key} has held up those behind it in partition {} of {} for {}. Attempts: {attempts}",
        place.partition,
        place.topic,
        seconds(time),
    );
    (time >= longest.millis()).then(|| Finding { summary, blocked_by: Some(blocker.clone()) })
}

fn seconds(time: Millis) -> Span {
    Span::from_secs(time / 1000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_count_for_their_window_in_few_buckets() {
        let (mut state, window) = (State { total: 50, ..State::default() }, Span::from_secs(20));
        let mut count = |total, now| recent_failures(&mut state, total, window, now);
        assert_eq!([count(50, 0), count(53, 1000), count(54, 9000)], [0, 3, 4]);
        assert_eq!([count(7, 20_999), count(7, 21_000), count(9, 29_000)], [4, 1, 2]);
        for step in 0..10_000 {
            count(10 + step as u64, 30_000 + step * 10);
        }
        assert!(state.failures.len() <= BUCKETS as usize + 1);
    }

    #[test]
    fn an_absence_counts_from_the_last_sign_of_a_consumer() {
        let (mut state, test) = (State::default(), Test::NoConsumer(Span::from_secs(10)));
        let mut fires = |has_consumer, acked, now| {
            let mut partition = PartitionStats::new("t".parse().unwrap(), 0, Counts::default());
            partition.counts.acked = acked;
            let figures =
                Figures { partitions: vec![&partition], has_consumer, mirror_fault: None };
            measure(test, &figures, &mut state, now).is_some()
        };
        assert!(!fires(false, 0, 0) && !fires(true, 0, 9000) && !fires(false, 0, 10_000));
        assert!(!fires(false, 0, 19_999) && fires(false, 0, 20_000));
        assert!(!fires(false, 1, 21_000) && !fires(false, 1, 22_000));
    }
}
