//! Work that no request asks for.
//!
//! Every broker runs every chore, in bounded steps that are safe to run twice at once. There is no
//! leader to elect or to lose.

mod archive;
mod departures;
mod garbage;
mod heartbeat;
mod load;
mod publishing;
mod sweep;
mod upkeep;
mod watch;

use std::{sync::Arc, time::Duration};

use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

pub(crate) use self::{heartbeat::Heartbeat, sweep::Health};
use crate::{alerts, failure::Result, mirror, service::Broker};

/// Something that is done again and again.
pub(crate) trait Chore: Send + Sync + 'static {
    const NAME: &str;
    const PAUSE: Duration;

    fn step(&self, broker: &Broker) -> impl Future<Output = Result<Pace>> + Send;

    /// For a chore whose pause is a setting.
    fn pause(&self) -> Duration {
        Self::PAUSE
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pace {
    Rest,
    /// More is waiting.
    Hurry,
    /// More is waiting, but other work comes first for this long.
    Yield(Duration),
}

impl Pace {
    pub fn hurry_if(more: bool) -> Self {
        if more { Self::Hurry } else { Self::Rest }
    }
}

pub(crate) struct Background {
    chores: JoinSet<()>,
    stop: CancellationToken,
}

impl Background {
    pub fn start(broker: &Arc<Broker>, health: Arc<Health>, heartbeat: Arc<Heartbeat>) -> Self {
        let mut all = Self { chores: JoinSet::new(), stop: CancellationToken::new() };
        all.spawn(broker, Arc::new(watch::Watch::default()));
        all.spawn(broker, Arc::new(watch::Deadlines));
        all.spawn(broker, health);
        all.spawn(broker, heartbeat.pulse.clone());
        all.spawn(broker, heartbeat);
        all.spawn(broker, Arc::new(archive::Archive));
        all.spawn(broker, Arc::new(departures::Departures));
        all.spawn(broker, Arc::new(garbage::Collector));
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
        let (broker, stop) = (broker.clone(), self.stop.clone());
        self.chores.spawn(async move {
            let mut failing = false;
            while !stop.is_cancelled() {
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
                    Ok(Pace::Yield(time)) => time,
                    Ok(Pace::Rest) => chore.pause(),
                    Err(_) => chore.pause().max(Duration::from_millis(250)),
                };
                stop.run_until_cancelled(tokio::time::sleep(pause)).await;
            }
        });
    }
}
