//! Background jobs: the work that no request asks for.
//!
//! Every broker runs every job, in bounded steps that are safe to run on several brokers at once.
//! So there is no leader to elect or to lose.
//!
//! | Modules | Job |
//! |---|---|
//! | `waiting`, `sweep`, `ttl` | Wake waiting receives, and process the timers of messages and leases |
//! | `publishing`, `mirror` | Relay the outbox, expire dedup records and transactions, and copy remote topics |
//! | `heartbeat`, `load` | Keep this broker in the registry |
//! | `lease_index`, `sharding` | Turn the lease index on when a cursor needs it, and shard indexes on TiDB |
//! | `listening`, `broadcast_expiry` | Let the registrations of consumers expire |
//! | `retention`, `garbage`, `maintenance`, `checkpoint` | Remove, compact and index stored data |
//! | `probes`, `clock`, `alerts` | Watch the database, its clock, and the alert conditions |

mod alerts;
mod broadcast_expiry;
mod checkpoint;
mod clock;
mod garbage;
mod heartbeat;
mod lease_index;
mod listening;
mod load;
mod maintenance;
mod mirror;
mod probes;
mod publishing;
mod retention;
mod sharding;
mod sweep;
mod ttl;
mod waiting;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use rowmq_commit::Result;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::broker::Broker;

pub(crate) use self::{heartbeat::Heartbeat, probes::check_database_id};

/// Intervals end on multiples of this, so that an idle broker wakes once for many jobs.
const TICK: Duration = Duration::from_millis(25);

/// A job that runs in steps until the broker stops. The steps of one job never overlap on one
/// broker.
pub(crate) trait BackgroundJob: Send + Sync + 'static {
    /// The name in the log.
    const NAME: &str;
    /// The usual time between two steps.
    const INTERVAL: Duration;

    fn step(&self, broker: &Broker) -> impl Future<Output = Result<NextStep>> + Send;

    /// Awaited before each step. A job that has nothing to do until some event waits for it here.
    fn wait_for_work(&self, _: &Broker) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// A job whose interval is a setting overrides this.
    fn interval(&self) -> Duration {
        Self::INTERVAL
    }
}

/// When a job's next step runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum NextStep {
    /// After the job's interval, rounded to the nearest tick.
    AfterInterval,
    /// Almost at once, because more work is waiting.
    Immediately,
    /// After exactly this time.
    After(Duration),
}

impl NextStep {
    pub fn immediately_if(more: bool) -> Self {
        if more { Self::Immediately } else { Self::AfterInterval }
    }
}

pub(crate) struct Background {
    jobs: JoinSet<()>,
    stop: CancellationToken,
    started: Instant,
}

impl Background {
    pub fn start(broker: &Arc<Broker>, heartbeat: Arc<Heartbeat>) -> Self {
        let (jobs, stop) = Default::default();
        let mut background = Self { jobs, stop, started: Instant::now() };
        waiting::start(&mut background, broker);
        if broker.storage.store.is_server() {
            background.spawn(broker, Arc::new(waiting::WorkSignal));
        } else {
            background.spawn(broker, Arc::new(checkpoint::WalCheckpoint));
        }
        background.spawn(broker, Arc::new(sweep::TimerSweep::default()));
        background.spawn(broker, heartbeat.lag_probe.clone());
        background.spawn(broker, heartbeat);
        background.spawn(broker, Arc::new(retention::LogRetention::default()));
        background.spawn(broker, Arc::new(clock::ClockCheck::default()));
        background.spawn(broker, Arc::new(ttl::TtlUpdate::default()));
        background.spawn(broker, Arc::new(listening::ListeningRecorder::default()));
        background.spawn(broker, Arc::new(broadcast_expiry::BroadcastExpiry::default()));
        background.spawn(broker, Arc::new(garbage::GarbageCollector));
        let started_at = background.started;
        background.spawn(broker, Arc::new(lease_index::LeaseIndexSwitch { started_at }));
        probes::start(&mut background, broker);
        publishing::start(&mut background, broker);
        maintenance::start(&mut background, broker);
        alerts::start(&mut background, broker);
        background.jobs.spawn(mirror::follow_all(broker.clone(), background.stop.clone()));
        let (sharding, stop) = (sharding::shard_indexes(broker.clone()), background.stop.clone());
        background.jobs.spawn(async move { _ = stop.run_until_cancelled(sharding).await });
        background
    }

    /// Stops all jobs, and waits for each to finish its current step.
    pub async fn stop(self) {
        self.stop.cancel();
        self.jobs.join_all().await;
    }

    pub fn spawn<J: BackgroundJob>(&mut self, broker: &Arc<Broker>, job: Arc<J>) {
        let (broker, stop, started) = (broker.clone(), self.stop.clone(), self.started);
        self.jobs.spawn(async move {
            let mut failing = false;
            while stop.run_until_cancelled(job.wait_for_work(&broker)).await.is_some() {
                let result = job.step(&broker).await;
                // Log only the first of consecutive failures, so that an outage does not flood the
                // log.
                if let Some(error) = result.as_ref().err().filter(|_| !failing) {
                    tracing::warn!(
                        chore = J::NAME,
                        error = error.to_string(),
                        "background work failed"
                    );
                }
                failing = result.is_err();
                let pause = match result {
                    Ok(NextStep::Immediately) => Duration::from_millis(2),
                    Ok(NextStep::After(time)) => time,
                    Ok(NextStep::AfterInterval) => {
                        to_nearest_tick(started.elapsed(), job.interval())
                    }
                    Err(_) => job.interval().max(Duration::from_millis(250)),
                };
                stop.run_until_cancelled(tokio::time::sleep(pause)).await;
            }
        });
    }
}

/// Returns the pause that is closest to `pause` and ends on a tick, when it starts at `now`.
fn to_nearest_tick(now: Duration, pause: Duration) -> Duration {
    let latest = pause.max(TICK) + TICK / 2;
    latest - Duration::from_nanos(((now + latest).as_nanos() % TICK.as_nanos()) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_ends_on_a_tick_and_is_never_skipped() {
        let pause_of = |(now, pause)| {
            to_nearest_tick(Duration::from_millis(now), Duration::from_millis(pause)).as_millis()
        };
        assert_eq!([(26, 25), (45, 25), (1003, 250), (24, 1)].map(pause_of), [24, 30, 247, 26]);
    }
}
