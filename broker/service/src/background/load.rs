//! Measures how busy this broker is, for autoscaling.

use std::{
    sync::atomic::{AtomicU32, Ordering},
    thread::available_parallelism,
    time::{Duration, Instant},
};

use cpu_time::ProcessTime;
use rowmq_api::Load;
use rowmq_commit::Result;
use rowmq_store::{Store, Usage};

use super::{BackgroundJob, NextStep};
use crate::broker::Broker;

/// A database that keeps up runs a statement faster than this, even from another zone.
const SLOW_STATEMENT: Duration = Duration::from_millis(5);
/// The same for a batch. Its statements travel together, so each of them seems quick.
const SLOW_BATCH: Duration = Duration::from_millis(20);
/// Timers are this late only if the broker waits for a processor.
const LONG_LAG: Duration = Duration::from_millis(10);

/// Counts its own wake-ups. Late wake-ups mean that the broker is short of CPU.
#[derive(Default)]
pub(super) struct LagProbe {
    wake_ups: AtomicU32,
}

impl BackgroundJob for LagProbe {
    const NAME: &str = "pulse";
    const INTERVAL: Duration = Duration::from_millis(100);

    async fn step(&self, _: &Broker) -> Result<NextStep> {
        self.wake_ups.fetch_add(1, Ordering::Relaxed);
        // `AfterInterval` rounds to a tick, which would hide the lag that this job measures.
        Ok(NextStep::After(Self::INTERVAL))
    }
}

/// The values of the load counters at one time.
#[derive(Clone, Copy)]
pub(super) struct LoadSample {
    at: Instant,
    cpu: Duration,
    /// The cores that the broker may use.
    cores: u32,
    wake_ups: u32,
    statements: u64,
    waited: Duration,
}

impl LoadSample {
    pub fn take(store: &Store, lag_probe: &LagProbe) -> Self {
        let Usage { statements, waited } = store.usage();
        let cpu = ProcessTime::try_now().map(|time| time.as_duration()).unwrap_or_default();
        Self {
            at: Instant::now(),
            cores: available_parallelism().map_or(u32::MAX, |cores| cores.get() as u32),
            cpu,
            wake_ups: lag_probe.wake_ups.load(Ordering::Relaxed),
            statements,
            waited,
        }
    }

    /// Returns the time since `earlier`, unless it is too short to tell a load.
    pub fn period_since(&self, earlier: &Self) -> Option<Duration> {
        Some(self.at - earlier.at).filter(|elapsed| elapsed.as_secs() > 0)
    }

    /// Returns the load since `earlier`. `batch` is the mean time of the batches since then.
    pub fn load_since(&self, earlier: &Self, batch: Duration) -> Load {
        let elapsed = self.at - earlier.at;
        let waited = self.waited - earlier.waited;
        let statement = waited.div_f64((self.statements - earlier.statements).max(1) as f64);
        let lag = (elapsed / self.wake_ups.wrapping_sub(earlier.wake_ups).max(1))
            .saturating_sub(LagProbe::INTERVAL);
        let mut load = Load::default();
        load.cpu_millis =
            (self.cpu.saturating_sub(earlier.cpu).div_duration_f64(elapsed) * 1000.0) as u32;
        // Group commit keeps a connection busy under any load, so a long total wait is not enough:
        // the statements must also be slow. A broker that is short of CPU reads every result late,
        // so its own lag is allowed for.
        let is_slow = statement >= SLOW_STATEMENT + 2 * lag || batch >= SLOW_BATCH + 8 * lag;
        load.database_bound = waited >= elapsed.mul_f64(0.8) && is_slow;
        load.cpu_bound = load.cpu_millis >= self.cores.saturating_mul(800) || lag >= LONG_LAG;
        load
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the load of five seconds that used 0.9 of a core.
    fn load_on(cores: u32, wake_ups: u32, statements: u64, millis: [u64; 2]) -> Load {
        let (at, cpu, waited) = (Instant::now(), Duration::ZERO, Duration::ZERO);
        let start = LoadSample { at, cpu, cores, wake_ups: 0, statements: 0, waited };
        let (at, cpu) = (at + Duration::from_secs(5), Duration::from_millis(4500));
        let [waited, batch] = millis.map(Duration::from_millis);
        LoadSample { at, cpu, cores, wake_ups, statements, waited }.load_since(&start, batch)
    }

    fn load(wake_ups: u32, statements: u64, waited_millis: u64) -> Load {
        load_on(2, wake_ups, statements, [waited_millis, 0])
    }

    #[test]
    fn slow_batches_of_many_statements_blame_the_database() {
        assert!(load_on(2, 50, 4000, [8000, 30]).database_bound);
        assert!(!load_on(2, 50, 4000, [8000, 5]).database_bound, "busy, and quick");
        assert!(!load_on(2, 45, 4000, [8000, 30]).database_bound, "short of CPU");
    }

    #[test]
    fn a_broker_is_short_of_cpu_if_its_cores_are_full_or_its_timers_are_late() {
        let is_short = |cores, wake_ups| load_on(cores, wake_ups, 0, [0, 0]).cpu_bound;
        assert_eq!([is_short(2, 49), is_short(1, 49), is_short(2, 40)], [false, true, true]);
    }

    #[test]
    fn only_long_waits_for_slow_statements_blame_the_database() {
        assert_eq!(load(50, 0, 0).cpu_millis, 900);
        assert!(load(50, 400, 8000).database_bound);
        assert!(!load(50, 20_000, 8000).database_bound, "busy, and quick");
        assert!(!load(50, 10, 200).database_bound, "slow, and nearly idle");
        assert!(!load(40, 400, 8000).database_bound, "short of CPU");
    }
}
