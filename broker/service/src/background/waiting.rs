//! The jobs that wake waiting receives and end their waits.

use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicI64, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rowmq_api::Span;
use rowmq_commit::{Result, WaitingGroup};

use super::{Background, BackgroundJob, NextStep, TICK};
use crate::broker::Broker;

pub(super) fn start(background: &mut Background, broker: &Arc<Broker>) {
    let poller = Arc::<WorkPoller>::default();
    background.spawn(broker, Arc::new(RequestedPoll(poller.clone())));
    background.spawn(broker, poller);
    background.spawn(broker, Arc::new(ReceiveDeadlines));
}

/// Ends the waits that have timed out, and wakes the receives whose messages have become due. This
/// job uses no database, so it stays on time during an outage, which it also reports to the peers.
struct ReceiveDeadlines;

impl BackgroundJob for ReceiveDeadlines {
    const NAME: &str = "deadlines";
    const INTERVAL: Duration = TICK;

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        broker.dispatcher.tick();
        broker.forwarder.set_ready(broker.health.unready_reason(&broker.storage.store).is_none());
        Ok(NextStep::AfterInterval)
    }
}

/// Signals to the other brokers that this broker is committing, so that their [`WorkPoller`] polls
/// often if they have no link to it.
pub(super) struct WorkSignal;

impl WorkSignal {
    /// How long a signal lasts. This is longer than the interval, so a busy broker's signal has no
    /// gaps.
    const DURATION: Span = Span::from_secs(2);
}

impl BackgroundJob for WorkSignal {
    const NAME: &str = "beacon";
    const INTERVAL: Duration = Duration::from_secs(1);

    async fn wait_for_work(&self, broker: &Broker) {
        broker.dispatcher.changed().await;
    }

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        broker.storage.store.read().await?.upsert_busy_signal(Self::DURATION).await?;
        Ok(NextStep::AfterInterval)
    }
}

/// Polls for work that neither a batch on this broker nor a peer has announced: commits of brokers
/// without a link, and changes by an admin. One query covers all waiting receives. While no receive
/// waits, no query runs.
#[derive(Default)]
struct WorkPoller {
    catalog_revision: AtomicI64,
    looked_ahead_at: Mutex<Option<Instant>>,
    sees_signal: AtomicBool,
    /// When a poll last found work while there was a signal.
    found_work_at: Mutex<Option<Instant>>,
}

impl WorkPoller {
    /// The poller polls this often even without a [`WorkSignal`], so the signal is only a hint.
    const POLL_EVERY: Duration = Duration::from_millis(500);
    /// Such a poll also wakes the receives whose work becomes due before the next poll. Their
    /// commit batch then sets the exact wake-up time.
    const LOOK_AHEAD: Span = Span::from_millis(600);
    /// The pause between polls while they find the work of other brokers.
    const SHORT_PAUSE: Duration = Duration::from_millis(2);

    fn is_finding_work(&self) -> bool {
        let is_recent = |at: Instant| at.elapsed() < Self::POLL_EVERY;
        self.found_work_at.lock().is_some_and(is_recent)
    }

    fn is_time_to_look_ahead(&self) -> bool {
        let mut last = self.looked_ahead_at.lock();
        let is_time = last.is_none_or(|at| at.elapsed() >= Self::POLL_EVERY);
        if is_time {
            *last = Some(Instant::now());
        }
        is_time
    }

    async fn check_signal(&self, broker: &Broker) -> Result<bool> {
        let is_signalled = broker.forwarder.has_unlinked_brokers()
            && broker.storage.store.read().await?.has_busy_signal().await?;
        self.sees_signal.store(is_signalled, Ordering::Relaxed);
        Ok(is_signalled)
    }

    /// Returns whether it has found work.
    async fn poll(&self, broker: &Broker, ahead: Span) -> Result<bool> {
        broker.forwarder.count_poll();
        let (mut session, snapshot) = broker.storage.read().await?;
        let seen = self.catalog_revision.swap(snapshot.catalog.revision, Ordering::Relaxed);
        let (mut to_wake, mut cursors, mut names) = (Vec::new(), HashSet::new(), HashMap::new());
        for WaitingGroup { group: name, topics } in broker.dispatcher.waiting_groups() {
            broker.forwarder.watch(&name);
            match snapshot.group(&name) {
                Ok(group) if group.revision <= seen && group.is_paused() => {}
                Ok(group) if group.revision <= seen => {
                    let wanted = group
                        .feeds
                        .iter()
                        .filter(|feed| topics.is_empty() || topics.contains(&feed.topic));
                    cursors.extend(wanted.flat_map(|feed| feed.cursors()));
                    names.insert(group.id, name);
                }
                // The group was changed or deleted, so its receives may have to return.
                _ => to_wake.push(name),
            }
        }
        let with_work = session.list_groups_with_work(cursors, snapshot.now + ahead).await?;
        to_wake.extend(with_work.iter().filter_map(|id| names.remove(id)));
        broker.dispatcher.wake_receivers(to_wake);
        Ok(!with_work.is_empty())
    }
}

impl BackgroundJob for WorkPoller {
    const NAME: &str = "watch";
    const INTERVAL: Duration = TICK;

    /// Checks half as often while there is no signal, because this check is much of an idle
    /// broker's load.
    fn interval(&self) -> Duration {
        if self.sees_signal.load(Ordering::Relaxed) { Self::INTERVAL } else { 2 * Self::INTERVAL }
    }

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        let is_finding_work = self.is_finding_work();
        let revision = broker.storage.cached_catalog().revision;
        if !broker.dispatcher.has_waiting_receives() {
            // A busy consumer will wait again in a moment.
        } else if self.is_time_to_look_ahead() {
            self.poll(broker, Self::LOOK_AHEAD).await?;
            // Work that no receive may take must not keep the poller fast after the signal ends.
            if is_finding_work && !self.check_signal(broker).await? {
                *self.found_work_at.lock() = None;
            }
        } else if revision != self.catalog_revision.load(Ordering::Relaxed) {
            self.poll(broker, Span::ZERO).await?;
        } else if (is_finding_work || self.check_signal(broker).await?)
            && self.poll(broker, Span::ZERO).await?
        {
            *self.found_work_at.lock() = Some(Instant::now());
        }
        let is_fast = self.is_finding_work();
        Ok(if is_fast { NextStep::After(Self::SHORT_PAUSE) } else { NextStep::AfterInterval })
    }
}

/// Polls when a peer has committed a producer transaction, whose topics it does not know.
struct RequestedPoll(Arc<WorkPoller>);

impl BackgroundJob for RequestedPoll {
    const NAME: &str = "requested poll";
    const INTERVAL: Duration = WorkPoller::SHORT_PAUSE;

    async fn wait_for_work(&self, broker: &Broker) {
        broker.forwarder.poll_requested().await;
    }

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        if broker.dispatcher.has_waiting_receives() {
            self.0.poll(broker, Span::ZERO).await?;
        }
        Ok(NextStep::After(Self::INTERVAL))
    }
}
