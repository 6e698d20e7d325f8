//! The jobs of one target.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::{Batch, batches::MAX_BATCH_WEIGHT, overloaded};
use crate::job::{Job, Work, payload_weight};

/// A publish that has been queued for this long is refused, because its client will not wait for
/// ever.
pub(super) const QUEUE_TIMEOUT: Duration = Duration::from_secs(30);

/// The shortest and the longest pause before a target that was locked tries again without waiting.
const MIN_BACKOFF: Duration = Duration::from_millis(5);
const MAX_BACKOFF: Duration = Duration::from_millis(500);

/// How far a target is isolated after a failed batch, so that the cause of the failure delays or
/// fails only itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Isolation {
    /// The target shares batches with other targets.
    #[default]
    Shared,
    /// The target gets a batch of its own.
    PerTarget,
    /// Each job of the target gets a batch of its own.
    PerJob,
}

#[derive(Debug, Default)]
pub(super) struct Queue {
    pub jobs: VecDeque<Job>,
    pub weight: usize,
    /// Receives that have found nothing, longest waiting first.
    pub parked: VecDeque<Job>,
    /// Something may have happened that the parked receives are waiting for.
    pub must_wake: bool,
    /// When the parked receives need a batch even if nothing wakes them.
    pub wake_at: Option<Instant>,
    /// The target is in a running batch.
    pub is_running: bool,
    /// The target is in `Queues::ready`.
    pub is_listed: bool,
    pub isolation: Isolation,
    /// When the target's last batch ended.
    pub ended_at: Option<Instant>,
    /// Before this time, the target gets only a batch that waits for locks.
    pub next_try_at: Option<Instant>,
    backoff: Duration,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.jobs.is_empty() && self.parked.is_empty() && !self.is_running && !self.is_listed
    }

    /// Sets the isolation after a batch. `was_locked` says that the batch has given up on a lock.
    pub fn isolate(&mut self, isolation: Isolation, was_locked: bool, now: Instant) {
        (self.isolation, self.ended_at) = (isolation, Some(now));
        if was_locked {
            self.backoff = (2 * self.backoff).clamp(MIN_BACKOFF, MAX_BACKOFF);
            self.next_try_at = Some(now + self.backoff);
        } else if isolation == Isolation::Shared {
            (self.backoff, self.next_try_at) = (Duration::ZERO, None);
        }
    }

    pub fn has_work(&self) -> bool {
        !self.jobs.is_empty() || (self.must_wake && !self.parked.is_empty())
    }

    /// Moves jobs of about `share` in weight to `batch`. The parked receives go first, so that the
    /// consumer that has waited longest is served first.
    pub fn start(&mut self, batch: &mut Batch, share: usize) {
        self.is_running = true;
        batch.targets += 1;
        if self.isolation == Isolation::PerJob {
            let job = self.jobs.pop_front().inspect(|job| self.weight -= job.weight);
            batch.jobs.extend(job.or_else(|| self.parked.pop_front()));
            return;
        }
        self.must_wake = false;
        self.wake_at = None;
        batch.jobs.extend(self.parked.drain(..));
        let max_weight = MAX_BATCH_WEIGHT.min(batch.weight + share);
        while let Some(job) = self.jobs.pop_front() {
            self.weight -= job.weight;
            batch.weight += job.weight;
            batch.payload += payload_weight(job.weight, 1);
            batch.jobs.push(job);
            if batch.weight >= max_weight {
                break;
            }
        }
    }

    /// Refuses the publishes at the front of the queue that have waited too long.
    pub fn refuse_late_publishes(&mut self, now: Instant) {
        let is_late = |job: &mut Job| {
            matches!(job.work, Work::Publish(_)) && now >= job.submitted_at + QUEUE_TIMEOUT
        };
        while let Some(job) = self.jobs.pop_front_if(is_late) {
            self.weight -= job.weight;
            job.finish(Err(overloaded()));
        }
    }

    pub fn push_front(&mut self, job: Job) {
        self.weight += job.weight;
        self.jobs.push_front(job);
    }
}
