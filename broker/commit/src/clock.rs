//! Estimates the database's clock, so that a batch can decide before it has asked the database.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use rowmq_api::Span;
use rowmq_engine::Millis;
use rowmq_store::ClockSample;

/// An estimate from an older reading is only good for hints.
const MAX_AGE: Duration = Duration::from_secs(1);
/// The two clocks are taken to differ in speed by at most one part in this many.
const DRIFT_DIVISOR: i64 = 5000;
/// How much later than expected a batch may reach the database. The delay shortens its leases, so it
/// is also at most a twentieth of a lease.
pub const MAX_DELAY: Span = Span::from_millis(100);

/// Bounds of the database's clock, in microseconds, at one instant of the broker's own clock.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ClockEstimate {
    at: Instant,
    earliest: i64,
    latest: i64,
}

impl ClockEstimate {
    /// Adds a reading to `previous`. The quickest recent round trips give the narrowest bounds.
    pub fn with_sample(previous: Option<Self>, sample: &ClockSample) -> Self {
        let Range { start, end } = sample.round_trip;
        let new =
            Self { at: end, earliest: sample.micros, latest: sample.micros + micros(end - start) };
        match previous.map(|old| (old, old.bounds_at(end))) {
            Some((old, _)) if old.at > end => old,
            Some((_, (earliest, latest))) if earliest <= new.latest && new.earliest <= latest => {
                Self {
                    at: end,
                    earliest: earliest.max(new.earliest),
                    latest: latest.min(new.latest),
                }
            }
            // The clock has stepped.
            _ => new,
        }
    }

    fn bounds_at(self, instant: Instant) -> (i64, i64) {
        let elapsed = micros(instant.saturating_duration_since(self.at))
            - micros(self.at.saturating_duration_since(instant));
        let drift = elapsed.abs() / DRIFT_DIVISOR;
        (self.earliest + elapsed - drift, self.latest + elapsed + drift)
    }

    /// A time that the database's clock has passed at `instant`.
    pub fn passed_at(self, instant: Instant) -> Millis {
        Millis(self.bounds_at(instant).0 / 1000)
    }

    /// The times within which a guard must find the clock, for a batch that is sent at `instant`.
    /// The batch decides by the start of the range.
    ///
    /// That time is not before the arrival of the batch's last job, or a job could miss what is due. The
    /// guard shows that it is not in the future, or a message would be delivered early.
    pub fn range_for_guard(
        self,
        last_arrival: Instant,
        instant: Instant,
        shortest_lease: Span,
    ) -> Option<Range<Millis>> {
        let latest_at = |instant| Millis(self.bounds_at(instant).1 / 1000);
        let start = self.passed_at(instant).max(latest_at(last_arrival));
        let delay = MAX_DELAY.min(Span::from_millis(shortest_lease.millis() / 20));
        let is_recent = instant.saturating_duration_since(self.at) < MAX_AGE;
        (is_recent && delay > Span::MILLISECOND).then(|| start..latest_at(instant) + delay)
    }
}

fn micros(duration: Duration) -> i64 {
    i64::try_from(duration.as_micros()).unwrap_or(i64::MAX / 4)
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEASE: Span = Span::from_secs(30);

    /// The instants of a broker, in milliseconds from a start.
    fn instants() -> impl Fn(u64) -> Instant {
        let start = Instant::now();
        move |millis| start + Duration::from_millis(millis)
    }

    fn estimate(at: impl Fn(u64) -> Instant, samples: &[(u64, i64, u64)]) -> ClockEstimate {
        let add = |estimate, &(sent, clock, received): &(u64, i64, u64)| {
            let sample =
                ClockSample { micros: clock * 1000 + 500, round_trip: at(sent)..at(received) };
            Some(ClockEstimate::with_sample(estimate, &sample))
        };
        samples.iter().fold(None, add).unwrap()
    }

    #[test]
    fn a_batch_decides_by_a_time_that_is_not_before_its_last_job() {
        let at = instants();
        // The database's clock is 5,000 ms ahead, and 2 ms away in each direction.
        let estimate = estimate(&at, &[(0, 5002, 4), (10, 5032, 34)]);
        let range = |arrival| estimate.range_for_guard(at(arrival), at(100), LEASE).unwrap();
        assert_eq!(range(100), Millis(5102)..Millis(5202), "the slow round trip has no effect");
        assert_eq!(range(50).start, Millis(5098));
        assert_eq!(estimate.range_for_guard(at(1040), at(1040), LEASE), None);
        assert_eq!(estimate.range_for_guard(at(50), at(50), Span::from_millis(30)), None);
    }

    #[test]
    fn a_step_of_the_clock_replaces_the_estimate() {
        let at = instants();
        for clock in [1012, 9012] {
            let estimate = estimate(&at, &[(0, 5002, 4), (10, clock, 14), (5, 5007, 9)]);
            assert_eq!(estimate.passed_at(at(14)), Millis(clock));
        }
    }
}
