//! Forms the next batch from the targets that are ready.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use rowmq_api::Name;
use rowmq_store::{Catalog, LockWait};

use super::{
    Queues,
    queue::{Isolation, Queue},
};
use crate::job::{Job, Target, payload_weight};

/// A batch takes no more jobs at this weight, which bounds both their bytes and their number.
pub(super) const MAX_BATCH_WEIGHT: usize = 8 << 20;
/// When more is queued than one batch takes, a topic gets this much of a batch for each unit of its
/// priority's weight.
pub(super) const SHARE_WEIGHT: usize = 128 << 10;
/// With this much payload, work is large: it is worth a commit of its own, which keeps the broker
/// and the database busy at the same time.
const LARGE_PAYLOAD: usize = 32 << 10;
/// A small batch that has run for this long may be blocked, so no other target waits for it.
const MAX_HOLD: Duration = Duration::from_millis(20);

/// The jobs of one batch. Jobs with the same target are next to each other.
#[derive(Debug, Default)]
pub(crate) struct Batch {
    pub jobs: Vec<Job>,
    pub lock_wait: LockWait,
    pub(super) targets: usize,
    pub(super) weight: usize,
    /// The weight of the jobs' messages and receipts.
    pub(super) payload: usize,
    pub(super) isolation: Isolation,
}

impl Batch {
    /// Whether the batch may rely on cached rows. If those are out of date it is decided twice,
    /// which would cost a huge batch more than the round trip that it can save.
    pub fn may_use_cache(&self) -> bool {
        self.isolation == Isolation::Shared && self.payload <= MAX_BATCH_WEIGHT / 4
    }
}

/// A running batch that is not large. Small work on its topics waits for it, so that the publishes
/// and the receives of a topic share the next commit instead of taking one each.
#[derive(Debug)]
pub(super) struct SmallBatch {
    /// The target of the batch's first job, which is in no other batch.
    pub first_target: Target,
    topics: HashSet<Name>,
    started_at: Instant,
}

impl SmallBatch {
    fn holds(&self, target: &Target, queue: &Queue, catalog: &Catalog, now: Instant) -> bool {
        now < self.started_at + MAX_HOLD
            && payload_weight(queue.weight, queue.jobs.len()) < LARGE_PAYLOAD
            && topics_of(target, catalog).any(|topic| self.topics.contains(topic))
    }
}

fn topics_of<'a>(target: &'a Target, catalog: &'a Catalog) -> impl Iterator<Item = &'a Name> {
    let (topic, group) = match target {
        Target::Topic(name) => (Some(name), None),
        Target::Group(name) => (None, catalog.groups.get(name)),
        Target::Producer(_) => (None, None),
    };
    let subscriptions = group.into_iter().flat_map(|group| &group.spec.subscriptions);
    topic.into_iter().chain(subscriptions.map(|it| &it.topic))
}

impl Queues {
    /// The jobs for the next batch, if a batch can start.
    pub fn next_batch(&mut self, catalog: &Catalog, now: Instant) -> Option<Batch> {
        let waiting = self.ready.iter().filter_map(|target| self.queues.get(target));
        let is_overloaded = self.ready.len() > 1
            && waiting.map(|queue| queue.weight).sum::<usize>() > MAX_BATCH_WEIGHT;
        // Priorities apply only among the targets of one batch, so do not split under overload.
        let may_split = self.free_shared_slots > 1 && !is_overloaded;
        let is_full = |batch: &Batch| {
            batch.weight >= MAX_BATCH_WEIGHT || (may_split && batch.payload >= LARGE_PAYLOAD)
        };
        let share = |target: &Target| match target {
            Target::Topic(name) if is_overloaded => {
                SHARE_WEIGHT
                    * catalog.topics.get(name).map_or(1, |topic| topic.spec.weight() as usize)
            }
            _ => MAX_BATCH_WEIGHT,
        };
        let mut batch = Batch::default();
        let mut targets = Vec::new();
        for _ in 0..self.ready.len() {
            let Some(target) = self.ready.pop_front() else { break };
            let Some(queue) = self.queues.get_mut(&target) else { continue };
            if queue.is_running || !queue.has_work() {
                queue.is_listed = false;
                self.update_ready(target);
                continue;
            }
            let may_join = match (batch.targets, queue.isolation) {
                (_, Isolation::Shared) => {
                    self.free_shared_slots > 0
                        && batch.isolation == Isolation::Shared
                        && !is_full(&batch)
                        && !self
                            .small_batches
                            .iter()
                            .any(|it| it.holds(&target, queue, catalog, now))
                }
                (0, _) => {
                    self.isolated.admit(queue, now).map(|wait| batch.lock_wait = wait).is_some()
                }
                _ => false,
            };
            if may_join {
                queue.is_listed = false;
                batch.isolation = queue.isolation;
                queue.start(&mut batch, share(&target));
                targets.push(target);
            } else {
                self.ready.push_back(target);
            }
        }
        let first_target = targets.first()?.clone();
        if batch.isolation != Isolation::Shared {
            return Some(batch);
        }
        self.free_shared_slots -= 1;
        if !(may_split && batch.payload >= LARGE_PAYLOAD) {
            self.add_waiting_receives(&mut batch, &targets, catalog);
        }
        if batch.payload < LARGE_PAYLOAD && self.free_shared_slots > 0 {
            let topics = targets.iter().flat_map(|target| topics_of(target, catalog));
            let topics = topics.cloned().collect();
            self.small_batches.push(SmallBatch { first_target, topics, started_at: now });
        }
        Some(batch)
    }

    /// Adds the waiting receives of the groups of the topics among `targets`, so that they lease the
    /// messages in the commit that stores them.
    fn add_waiting_receives(&mut self, batch: &mut Batch, targets: &[Target], catalog: &Catalog) {
        let topics = targets.iter().filter_map(|target| match target {
            Target::Topic(name) => Some(name),
            _ => None,
        });
        for group in topics.flat_map(|topic| catalog.subscriber_names(topic)) {
            if let Some(queue) = self.queues.get_mut(&Target::Group(group.clone()))
                && !queue.is_running
                && !queue.parked.is_empty()
                && queue.isolation == Isolation::Shared
            {
                queue.start(batch, MAX_BATCH_WEIGHT);
            }
        }
    }
}

/// The two slots for batches of isolated targets. Such a batch may be blocked on a lock, so it uses
/// no slot of the shared batches.
///
/// Only one of the two waits for locks. The other gives up at once, so a target that is not locked
/// gets through however many others are.
#[derive(Debug, Default)]
pub(super) struct IsolatedSlots {
    is_waiting_taken: bool,
    is_trying_taken: bool,
}

impl IsolatedSlots {
    /// Takes a slot for a batch of `queue`, if one is free.
    fn admit(&mut self, queue: &Queue, now: Instant) -> Option<LockWait> {
        let may_try = queue.next_try_at.is_none_or(|at| at <= now);
        if !std::mem::replace(&mut self.is_waiting_taken, true) {
            return Some(LockWait::Wait);
        }
        (may_try && !std::mem::replace(&mut self.is_trying_taken, true)).then_some(LockWait::NoWait)
    }

    pub fn release(&mut self, lock_wait: LockWait) {
        match lock_wait {
            LockWait::Wait => self.is_waiting_taken = false,
            LockWait::NoWait => self.is_trying_taken = false,
        }
    }
}
