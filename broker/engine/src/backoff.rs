//! How long a failed message waits for its retry.

use rowmq_api::{Retry, Span, Strategy, limits};

/// The wait after failure number `failures` of a message, counted from 1. `seed` chooses the
/// jitter: equal seeds give equal waits.
pub fn retry_wait(retry: &Retry, failures: u32, seed: u64) -> Span {
    let interval = retry.interval.millis();
    let cap = retry.max_interval.millis().max(interval);
    let earlier = failures.saturating_sub(1);
    let between = |low: i64, high: i64| low + (seed % (high.abs_diff(low) + 1)).cast_signed();
    let millis = match retry.strategy {
        Strategy::Linear => interval.saturating_mul(failures.into()).min(cap),
        Strategy::Exponential => {
            let wait = interval.saturating_mul(2_i64.saturating_pow(earlier)).min(cap);
            // The jitter is a fifth in each direction, but never goes below `interval` or above the
            // cap.
            between((wait - wait / 5).max(interval), wait.saturating_add(wait / 5).min(cap))
        }
        Strategy::Random => between(interval, cap),
        Strategy::Steps => {
            let step = retry.steps.get(earlier as usize).or(retry.steps.last());
            step.map_or(interval, |step| step.millis())
        }
        // `Fixed`.
        _ => interval,
    };
    Span::from_millis(millis).min(limits::LONGEST)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i64 = 3_600_000;

    fn policy(json: &str) -> Retry {
        rowmq_api::decode(json.as_bytes()).unwrap()
    }

    /// The waits after failures 1, 2, 3, 4 and `u32::MAX`.
    fn waits(json: &str, seed: u64) -> [i64; 5] {
        let retry = policy(json);
        [1, 2, 3, 4, u32::MAX].map(|failures| retry_wait(&retry, failures, seed).millis())
    }

    /// The shortest and the longest wait over enough seeds to reach both.
    fn jitter_bounds(json: &str, failures: u32) -> (i64, i64) {
        let retry = policy(json);
        let waits = (0..5000).map(|seed| retry_wait(&retry, failures, seed).millis());
        (waits.clone().min().unwrap(), waits.max().unwrap())
    }

    #[track_caller]
    fn assert_waits_without_jitter(json: &str, expected: [i64; 5]) {
        for seed in [0, 1, 7, u64::MAX] {
            assert_eq!(waits(json, seed), expected, "seed {seed}");
        }
    }

    #[test]
    fn a_fixed_wait_is_always_the_interval() {
        assert_waits_without_jitter(r#"{"strategy": "Fixed", "interval": "10ms"}"#, [10; 5]);
        assert_waits_without_jitter(r#"{"strategy": "Fixed", "interval": "0s"}"#, [0; 5]);
        assert_waits_without_jitter(r#"{"strategy": "Fixed", "interval": "2h"}"#, [2 * HOUR; 5]);
    }

    #[test]
    fn a_linear_wait_grows_by_the_interval_up_to_the_cap() {
        let linear = r#"{"strategy": "Linear", "interval": "10ms", "maxInterval": "35ms"}"#;
        assert_waits_without_jitter(linear, [10, 20, 30, 35, 35]);
    }

    #[test]
    fn steps_are_used_in_order_and_the_last_repeats() {
        let steps = r#"{"strategy": "Steps", "steps": ["5ms", "1ms", "2h"]}"#;
        assert_waits_without_jitter(steps, [5, 1, 2 * HOUR, 2 * HOUR, 2 * HOUR]);
    }

    #[test]
    fn a_policy_without_steps_uses_the_interval() {
        // Validation refuses this policy, so it cannot be decoded.
        let mut retry = Retry::fixed(0, Span::from_millis(10));
        retry.strategy = Strategy::Steps;
        assert_eq!(retry_wait(&retry, 3, 7).millis(), 10);
    }

    #[test]
    fn the_default_wait_doubles_from_a_second_to_an_hour() {
        assert_eq!(waits("{}", 0), [1000, 1600, 3200, 6400, 2_880_000]);
        for seed in 0..5000 {
            let highest = [1200, 2400, 4800, 9600, HOUR];
            assert!(waits("{}", seed).iter().zip(highest).all(|(wait, max)| *wait <= max));
        }
    }

    #[test]
    fn exponential_jitter_is_a_fifth_and_stays_between_the_interval_and_the_cap() {
        let json = r#"{"strategy": "Exponential", "interval": "100ms", "maxInterval": "900ms"}"#;
        assert_eq!(
            [1, 2, 3, 4, 5, 64, u32::MAX].map(|failures| jitter_bounds(json, failures)),
            [(100, 120), (160, 240), (320, 480), (640, 900), (720, 900), (720, 900), (720, 900)]
        );
    }

    #[test]
    fn random_waits_cover_the_range_from_the_interval_to_the_cap() {
        let random = r#"{"strategy": "Random", "interval": "10ms", "maxInterval": "12ms"}"#;
        assert_eq!([0, 1, 2, 3].map(|seed| waits(random, seed)[0]), [10, 11, 12, 10]);
        assert_eq!([1, 2, u32::MAX].map(|failures| jitter_bounds(random, failures)), [(10, 12); 3]);
    }

    #[test]
    fn a_cap_below_the_interval_counts_as_the_interval() {
        for strategy in ["Linear", "Exponential", "Random"] {
            let json = format!(
                r#"{{"strategy": "{strategy}", "interval": "50ms", "maxInterval": "1ms"}}"#
            );
            assert_waits_without_jitter(&json, [50; 5]);
        }
    }

    #[test]
    fn huge_waits_do_not_overflow_and_stop_at_the_longest_span() {
        let mut retry = Retry::fixed(0, Span::from_millis(i64::MAX / 2 + 1));
        retry.max_interval = Span::from_millis(i64::MAX);
        retry.steps = vec![retry.max_interval];
        for strategy in [
            Strategy::Fixed,
            Strategy::Linear,
            Strategy::Exponential,
            Strategy::Random,
            Strategy::Steps,
        ] {
            retry.strategy = strategy;
            for (failures, seed) in [(1, 0), (2, 7), (u32::MAX, u64::MAX)] {
                assert_eq!(retry_wait(&retry, failures, seed), limits::LONGEST, "{strategy:?}");
            }
        }
    }
}
