//! The jobs that wake waiting receives and end their waits.

use std::{
    collections::{HashMap, HashSet},
    sync::atomic::{AtomicBool, AtomicI64, Ordering},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rowmq_api::Span;
use rowmq_commit::{Result, WaitingGroup};
use rowmq_store::Store;

use super::{BackgroundJob, NextStep, TICK};
use crate::broker::Broker;

/// Ends the waits that have timed out, and wakes the receives whose messages have become due. This
/// job uses no database, so it stays on time during an outage.
pub(super) struct ReceiveDeadlines;

impl BackgroundJob for ReceiveDeadlines {
    const NAME: &str = "deadlines";
    const INTERVAL: Duration = TICK;

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        broker.dispatcher.tick();
        Ok(NextStep::AfterInterval)
    }
}

/// Signals to the other brokers that this broker is committing, so that their [`WorkPoller`] polls
/// often.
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

/// Polls for work that no commit batch on this broker has announced: commits of other brokers, and
/// changes by an admin. One query covers all waiting receives. While no receive waits, no query
/// runs.
#[derive(Default)]
pub(super) struct WorkPoller {
    catalog_revision: AtomicI64,
    looked_ahead_at: Mutex<Option<Instant>>,
    sees_signal: AtomicBool,
}

impl WorkPoller {
    /// The poller polls this often even without a [`WorkSignal`], so the signal is only a hint.
    const POLL_EVERY: Duration = Duration::from_millis(500);
    /// Such a poll also wakes the receives whose work becomes due before the next poll. Their
    /// commit batch then sets the exact wake-up time.
    const LOOK_AHEAD: Span = Span::from_millis(600);

    fn is_time_to_look_ahead(&self) -> bool {
        let mut last = self.looked_ahead_at.lock();
        let is_time = last.is_none_or(|at| at.elapsed() >= Self::POLL_EVERY);
        if is_time {
            *last = Some(Instant::now());
        }
        is_time
    }

    async fn check_signal(&self, store: &Store) -> Result<bool> {
        let is_signalled = store.is_server() && store.read().await?.has_busy_signal().await?;
        self.sees_signal.store(is_signalled, Ordering::Relaxed);
        Ok(is_signalled)
    }

    async fn poll(&self, broker: &Broker, ahead: Span) -> Result<()> {
        let (mut session, snapshot) = broker.storage.read().await?;
        let seen = self.catalog_revision.swap(snapshot.catalog.revision, Ordering::Relaxed);
        let (mut to_wake, mut cursors, mut names) = (Vec::new(), HashSet::new(), HashMap::new());
        for WaitingGroup { group: name, topics } in broker.dispatcher.waiting_groups() {
            match snapshot.group(&name) {
                Ok(group) if group.revision <= seen && group.spec.paused => {}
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
        Ok(())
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
        if !broker.dispatcher.has_waiting_receives() {
            return Ok(NextStep::AfterInterval);
        }
        let revision = broker.storage.cached_catalog().revision;
        if self.is_time_to_look_ahead() {
            self.poll(broker, Self::LOOK_AHEAD).await?;
        } else if revision != self.catalog_revision.load(Ordering::Relaxed)
            || self.check_signal(&broker.storage.store).await?
        {
            self.poll(broker, Span::ZERO).await?;
        }
        Ok(NextStep::AfterInterval)
    }
}
