//! Decides whether a broker is busy enough to forward. A quiet broker gains nothing by forwarding,
//! and without it depends on no other broker.

use std::time::{Duration, Instant};

/// This many jobs within [`WINDOW`] make a broker busy.
const BUSY_JOBS: usize = 20;
const WINDOW: Duration = Duration::from_secs(1);
/// How long it then stays busy, so that uneven traffic keeps its route.
const BUSY_FOR: Duration = Duration::from_secs(10);

pub(crate) struct Pace {
    window_ends_at: Instant,
    jobs: usize,
    busy_until: Instant,
}

impl Pace {
    pub fn new(now: Instant) -> Self {
        Self { window_ends_at: now, jobs: 0, busy_until: now }
    }

    /// Counts jobs, and returns whether the broker is busy.
    pub fn count(&mut self, jobs: usize, now: Instant) -> bool {
        if now >= self.window_ends_at {
            (self.window_ends_at, self.jobs) = (now + WINDOW, 0);
        }
        self.jobs += jobs;
        if self.jobs >= BUSY_JOBS {
            self.busy_until = now + BUSY_FOR;
        }
        now < self.busy_until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_makes_a_broker_busy_for_a_while_and_a_trickle_never_does() {
        let start = Instant::now();
        let mut pace = Pace::new(start);
        assert!((0..100).all(|second| !pace.count(BUSY_JOBS - 1, start + WINDOW * second)));
        let burst = start + WINDOW * 100;
        assert!(pace.count(BUSY_JOBS, burst));
        assert!(pace.count(1, burst + BUSY_FOR - WINDOW));
        assert!(!pace.count(1, burst + BUSY_FOR));
    }
}
