//! Measures how busy this broker is, for whoever decides how many brokers to run.

use std::{
    sync::atomic::{AtomicU32, Ordering},
    time::{Duration, Instant},
};

use cpu_time::ProcessTime;
use rowmq_api::Load;
use rowmq_commit::Result;
use rowmq_store::Store;

use super::{Chore, Pace};
use crate::broker::Broker;

/// A statement of a database that keeps up is quicker than this, even from another zone.
const SLOW_STATEMENT: Duration = Duration::from_millis(5);

/// Counts its own wake-ups. When they come late, the broker is short of CPU.
#[derive(Default)]
pub(super) struct Pulse {
    beats: AtomicU32,
}

impl Chore for Pulse {
    const NAME: &str = "pulse";
    const PAUSE: Duration = Duration::from_millis(100);

    async fn step(&self, _: &Broker) -> Result<Pace> {
        self.beats.fetch_add(1, Ordering::Relaxed);
        // A rest would make up for the very lateness that is measured.
        Ok(Pace::Wait(Self::PAUSE))
    }
}

/// The running totals at one time.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    at: Instant,
    cpu: Duration,
    beats: u32,
    statements: u64,
    waited: Duration,
}

impl Reading {
    pub fn take(store: &Store, pulse: &Pulse) -> Self {
        let (statements, waited) = store.usage();
        let cpu = ProcessTime::try_now().map(|time| time.as_duration()).unwrap_or_default();
        Self {
            at: Instant::now(),
            cpu,
            beats: pulse.beats.load(Ordering::Relaxed),
            statements,
            waited,
        }
    }

    /// The load since `earlier`, unless that is too recent to tell.
    pub fn load_since(&self, earlier: &Self) -> Option<Load> {
        let elapsed = Some(self.at - earlier.at).filter(|elapsed| elapsed.as_secs() > 0)?;
        let waited = self.waited - earlier.waited;
        let statement = waited.div_f64((self.statements - earlier.statements).max(1) as f64);
        let lag =
            (elapsed / self.beats.wrapping_sub(earlier.beats).max(1)).saturating_sub(Pulse::PAUSE);
        let mut load = Load::default();
        load.cpu_millis =
            (self.cpu.saturating_sub(earlier.cpu).div_duration_f64(elapsed) * 1000.0) as u32;
        // Group commit keeps a connection busy under any load, so that alone says nothing. And a
        // broker that is short of CPU reads every answer late, which is not the database's fault.
        load.database_bound =
            waited >= elapsed.mul_f64(0.8) && statement >= SLOW_STATEMENT + 2 * lag;
        Some(load)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The load of five seconds with 2.5 s of CPU.
    fn load(beats: u32, statements: u64, waited_millis: u64) -> Load {
        let (at, cpu, waited) = (Instant::now(), Duration::ZERO, Duration::ZERO);
        let start = Reading { at, cpu, beats: 0, statements: 0, waited };
        let (at, cpu) = (at + Duration::from_secs(5), Duration::from_millis(2500));
        let end =
            Reading { at, cpu, beats, statements, waited: Duration::from_millis(waited_millis) };
        end.load_since(&start).unwrap()
    }

    #[test]
    fn only_long_waits_for_slow_statements_blame_the_database() {
        assert_eq!(load(50, 0, 0).cpu_millis, 500);
        assert!(load(50, 400, 8000).database_bound);
        assert!(!load(50, 20_000, 8000).database_bound, "busy, and quick");
        assert!(!load(50, 10, 200).database_bound, "slow, and nearly idle");
        assert!(!load(40, 400, 8000).database_bound, "short of CPU");
    }
}
