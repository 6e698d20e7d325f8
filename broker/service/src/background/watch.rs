//! Looks after the receives that are waiting.

use std::{
    collections::{HashMap, HashSet},
    sync::atomic::{AtomicBool, AtomicI64, Ordering},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rowmq_commit::Result;
use rowmq_engine::Millis;
use rowmq_store::Store;

use super::{Chore, Pace, TICK};
use crate::broker::Broker;

/// Ends the waits that are over, and wakes those that time has given work. It needs no database, so
/// it keeps time through an outage.
pub(super) struct Deadlines;

impl Chore for Deadlines {
    const NAME: &str = "deadlines";
    const PAUSE: Duration = TICK;

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        broker.dispatcher.tick();
        Ok(Pace::Rest)
    }
}

/// Tells the other brokers that this one is at work, which makes their [`Watch`] look often.
pub(super) struct Beacon;

impl Beacon {
    /// How long a signal holds. It outlasts the pause, so a busy broker leaves no gap.
    const LASTING: Millis = 2000;
}

impl Chore for Beacon {
    const NAME: &str = "beacon";
    const PAUSE: Duration = Duration::from_secs(1);

    async fn reason(&self, broker: &Broker) {
        broker.dispatcher.news().await;
    }

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        broker.storage.store.read().await?.signal_work(Self::LASTING).await?;
        Ok(Pace::Rest)
    }
}

/// Finds what no round on this broker has announced: the work of other brokers, and an admin's.
/// One query covers all waiting receives, and none is made while there are none.
#[derive(Default)]
pub(super) struct Watch {
    catalog_revision: AtomicI64,
    looked_ahead_at: Mutex<Option<Instant>>,
    sees_beacon: AtomicBool,
}

impl Watch {
    /// It looks this often even if no [`Beacon`] shows, so a signal is only a hint.
    const LOOK_EVERY: Duration = Duration::from_millis(500);
    /// Such a look also wakes the receives that have work before the next. Their round then sets
    /// the exact time.
    const LOOK_AHEAD: Millis = 600;

    fn is_time_to_look_ahead(&self) -> bool {
        let mut last = self.looked_ahead_at.lock();
        let is_time = last.is_none_or(|at| at.elapsed() >= Self::LOOK_EVERY);
        if is_time {
            *last = Some(Instant::now());
        }
        is_time
    }

    async fn finds_beacon(&self, store: &Store) -> Result<bool> {
        let is_signalled = store.is_server() && store.read().await?.is_work_signalled().await?;
        self.sees_beacon.store(is_signalled, Ordering::Relaxed);
        Ok(is_signalled)
    }

    async fn look(&self, broker: &Broker, ahead: Millis) -> Result<()> {
        let (mut session, snapshot) = broker.storage.read().await?;
        let seen = self.catalog_revision.swap(snapshot.catalog.revision, Ordering::Relaxed);
        let (mut stirred, mut cursors, mut names) = (Vec::new(), HashSet::new(), HashMap::new());
        for (name, topics) in broker.dispatcher.waiting() {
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
                // The group was changed or deleted, and its receives may have to be told.
                _ => stirred.push(name),
            }
        }
        let with_work = session.groups_with_work(cursors, snapshot.now + ahead).await?;
        stirred.extend(with_work.iter().filter_map(|id| names.remove(id)));
        broker.dispatcher.stir(stirred);
        Ok(())
    }
}

impl Chore for Watch {
    const NAME: &str = "watch";
    const PAUSE: Duration = TICK;

    /// Asking for a signal is much of what an idle broker does.
    fn pause(&self) -> Duration {
        if self.sees_beacon.load(Ordering::Relaxed) { Self::PAUSE } else { 2 * Self::PAUSE }
    }

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        if !broker.dispatcher.has_waiting() {
            return Ok(Pace::Rest);
        }
        let revision = broker.storage.cached_catalog().revision;
        if self.is_time_to_look_ahead() {
            self.look(broker, Self::LOOK_AHEAD).await?;
        } else if revision != self.catalog_revision.load(Ordering::Relaxed)
            || self.finds_beacon(&broker.storage.store).await?
        {
            self.look(broker, 0).await?;
        }
        Ok(Pace::Rest)
    }
}
