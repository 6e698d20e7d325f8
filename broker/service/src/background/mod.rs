//! Work that no request asks for.
//!
//! Every broker runs every chore, in bounded steps that are safe to run twice at once. There is no
//! leader to elect or to lose.

mod alerts;
mod archive;
mod checkpoint;
mod clock;
mod departures;
mod garbage;
mod heartbeat;
mod listening;
mod load;
mod mirror;
mod probes;
mod publishing;
mod sweep;
mod ttl;
mod upkeep;
mod watch;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use rowmq_commit::Result;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::broker::Broker;

pub(crate) use self::{heartbeat::Heartbeat, probes::identify};

/// Rests end on multiples of this, so that an idle broker wakes once for many chores.
const TICK: Duration = Duration::from_millis(25);

/// Something that is done again and again.
pub(crate) trait Chore: Send + Sync + 'static {
    const NAME: &str;
    const PAUSE: Duration;

    fn step(&self, broker: &Broker) -> impl Future<Output = Result<Pace>> + Send;

    /// For a chore that has nothing to do until something happens.
    fn reason(&self, _: &Broker) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// For a chore whose pause is a setting.
    fn pause(&self) -> Duration {
        Self::PAUSE
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pace {
    /// For the chore's pause, give or take half a tick.
    Rest,
    /// More is waiting.
    Hurry,
    /// For exactly this long.
    Wait(Duration),
}

impl Pace {
    pub fn hurry_if(more: bool) -> Self {
        if more { Self::Hurry } else { Self::Rest }
    }
}

pub(crate) struct Background {
    chores: JoinSet<()>,
    stop: CancellationToken,
    started: Instant,
}

impl Background {
    pub fn start(broker: &Arc<Broker>, heartbeat: Arc<Heartbeat>) -> Self {
        let (chores, stop) = Default::default();
        let mut all = Self { chores, stop, started: Instant::now() };
        all.spawn(broker, Arc::new(watch::Watch::default()));
        all.spawn(broker, Arc::new(watch::Deadlines));
        if broker.storage.store.is_server() {
            all.spawn(broker, Arc::new(watch::Beacon));
        } else {
            all.spawn(broker, Arc::new(checkpoint::Checkpoint));
        }
        all.spawn(broker, Arc::new(sweep::Sweep));
        all.spawn(broker, heartbeat.pulse.clone());
        all.spawn(broker, heartbeat);
        all.spawn(broker, Arc::new(archive::Archive));
        all.spawn(broker, Arc::new(clock::ClockSteps::default()));
        all.spawn(broker, Arc::new(ttl::TtlChanges::default()));
        all.spawn(broker, Arc::new(listening::Listening::default()));
        all.spawn(broker, Arc::new(departures::Departures));
        all.spawn(broker, Arc::new(garbage::Collector));
        probes::start(&mut all, broker);
        publishing::start(&mut all, broker);
        upkeep::start(&mut all, broker);
        alerts::start(&mut all, broker);
        all.chores.spawn(mirror::follow_all(broker.clone(), all.stop.clone()));
        all
    }

    /// Lets each chore finish its step.
    pub async fn stop(self) {
        self.stop.cancel();
        self.chores.join_all().await;
    }

    pub fn spawn<C: Chore>(&mut self, broker: &Arc<Broker>, chore: Arc<C>) {
        let (broker, stop, started) = (broker.clone(), self.stop.clone(), self.started);
        self.chores.spawn(async move {
            let mut failing = false;
            while stop.run_until_cancelled(chore.reason(&broker)).await.is_some() {
                let result = chore.step(&broker).await;
                // An outage is logged when it begins, not at every step.
                if let Some(error) = result.as_ref().err().filter(|_| !failing) {
                    tracing::warn!(
                        chore = C::NAME,
                        error = error.to_string(),
                        "background work failed"
                    );
                }
                failing = result.is_err();
                let pause = match result {
                    Ok(Pace::Hurry) => Duration::from_millis(2),
                    Ok(Pace::Wait(time)) => time,
                    Ok(Pace::Rest) => to_nearest_tick(started.elapsed(), chore.pause()),
                    Err(_) => chore.pause().max(Duration::from_millis(250)),
                };
                stop.run_until_cancelled(tokio::time::sleep(pause)).await;
            }
        });
    }
}

/// The pause from `now` that ends on a tick, and is otherwise closest to `pause`.
fn to_nearest_tick(now: Duration, pause: Duration) -> Duration {
    let latest = pause.max(TICK) + TICK / 2;
    latest - Duration::from_nanos(((now + latest).as_nanos() % TICK.as_nanos()) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rest_ends_on_a_tick_and_is_never_skipped() {
        let rest = |(now, pause)| {
            to_nearest_tick(Duration::from_millis(now), Duration::from_millis(pause)).as_millis()
        };
        assert_eq!([(26, 25), (45, 25), (1003, 250), (24, 1)].map(rest), [24, 30, 247, 26]);
    }
}
