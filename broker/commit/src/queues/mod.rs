//! Decides which jobs share a batch, and which wait. Nothing here does I/O or reads a clock.

mod batches;
mod queue;

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

use rowmq_api::{Code, Name, Problem};
use rowmq_engine::Millis;
use rowmq_store::{Cost, Error as StoreError, LockWait};

pub(super) use self::batches::Batch;
use self::{
    batches::{IsolatedSlots, SmallBatch},
    queue::{Isolation, Queue},
};
use crate::{
    failure::report_store_error,
    job::{
        DecodedReceipt, Job, JobResult, LeasedMessage, Next, Outcome, Target, Work,
        memory_footprint,
    },
    storage::RETRY_TIMEOUT,
};

/// How long a receive may keep searching through messages that it cannot take, even if its `wait`
/// is shorter.
const SEARCH_TIME: Duration = Duration::from_secs(2);
/// How long a target stays isolated without a job. A client whose request has failed on a lock
/// mostly sends it again, and would block a shared batch again.
const ISOLATION_TIME: Duration = Duration::from_secs(30);

/// How often parked receives are checked for a client that has hung up.
const HANG_UP_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The results of a committed batch.
#[derive(Debug, Default)]
pub(super) struct CommittedBatch {
    /// One outcome for each job, in the order of the jobs.
    pub outcomes: Vec<Outcome>,
    /// The database's time in the batch.
    pub now: Millis,
    /// Groups that have new messages, and no job in the batch.
    pub groups_to_wake: Vec<Name>,
    /// The batch has changed a log or a cursor, which receives on other brokers may be waiting for.
    pub has_changes: bool,
    pub cost: Cost,
}

/// A group that has waiting receives.
#[derive(Debug)]
pub struct WaitingGroup {
    pub group: Name,
    /// The topics that the receives want. Empty means all topics of the group.
    pub topics: Vec<Name>,
}

/// The jobs of all targets. A target is in at most one running batch, which keeps its jobs in
/// order.
#[derive(Debug)]
pub(super) struct Queues {
    queues: HashMap<Target, Queue>,
    /// The targets that may have work, in the order in which they get into a batch.
    ready: VecDeque<Target>,
    /// How many more shared batches may start.
    free_shared_slots: usize,
    small_batches: Vec<SmallBatch>,
    isolated: IsolatedSlots,
    /// The most memory that one target's jobs may take, so that a blocked target leaves memory for
    /// the others.
    target_bytes: usize,
    /// No parked receive needs attention before this.
    next_tick_at: Option<Instant>,
    draining: bool,
}

impl Queues {
    pub fn new(shared_batches: usize, target_bytes: usize) -> Self {
        Self {
            queues: HashMap::new(),
            ready: VecDeque::new(),
            free_shared_slots: shared_batches,
            small_batches: Vec::new(),
            isolated: IsolatedSlots::default(),
            target_bytes,
            next_tick_at: None,
            draining: false,
        }
    }

    /// Queues a job. A target needs only one queued [`Work::ProcessTimers`], so a second is
    /// dropped.
    pub fn push(&mut self, job: Job) -> Result<(), Problem> {
        let target = job.target.clone();
        let queue = self.queues.entry(target.clone()).or_default();
        if memory_footprint(queue.weight, queue.jobs.len()) >= self.target_bytes {
            return Err(overloaded());
        }
        if matches!(job.work, Work::ProcessTimers)
            && queue.jobs.iter().any(|job| matches!(job.work, Work::ProcessTimers))
        {
            return Ok(());
        }
        queue.weight += job.weight;
        queue.jobs.push_back(job);
        self.update_ready(target);
        Ok(())
    }

    /// Makes the parked receives of `group` take part in another batch.
    pub fn wake_receivers(&mut self, group: Name) {
        let target = Target::Group(group);
        if let Some(queue) = self.queues.get_mut(&target) {
            queue.must_wake = true;
            self.update_ready(target);
        }
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn is_idle(&self) -> bool {
        self.queues.values().all(Queue::is_empty)
    }

    /// Replies to, parks or requeues the jobs of a batch that has ended.
    pub fn finish(
        &mut self,
        batch: Batch,
        result: Result<CommittedBatch, StoreError>,
        now: Instant,
    ) {
        let mut targets: Vec<_> = batch.jobs.iter().map(|job| job.target.clone()).collect();
        targets.dedup();
        match batch.isolation {
            Isolation::Shared => self.free_shared_slots += 1,
            _ => self.isolated.release(batch.lock_wait),
        }
        self.small_batches.retain(|it| Some(&it.first_target) != targets.first());
        let was_locked =
            batch.lock_wait == LockWait::NoWait && matches!(result, Err(StoreError::Contended(_)));
        let isolation = match result {
            Ok(CommittedBatch { outcomes, groups_to_wake, now: database_now, .. }) => {
                // Go from last to first, because a job that continues goes to the front of its
                // queue.
                for (job, outcome) in batch.jobs.into_iter().zip(outcomes).rev() {
                    self.finish_job(job, outcome, database_now, now);
                }
                groups_to_wake.into_iter().for_each(|group| self.wake_receivers(group));
                if batch.isolation == Isolation::PerJob {
                    Isolation::PerTarget
                } else {
                    Isolation::Shared
                }
            }
            Err(error) => self.retry_or_fail(batch, &error, now),
        };
        for target in targets {
            let queue = self.queues.entry(target.clone()).or_default();
            queue.is_running = false;
            queue.isolate(isolation, was_locked, now);
            queue.refuse_late_publishes(now);
            self.update_ready(target);
        }
    }

    fn finish_job(&mut self, mut job: Job, outcome: Outcome, database_now: Millis, now: Instant) {
        let Outcome { result, next } = outcome;
        let until = job.receive().map_or(now, |receive| receive.wait_until);
        let queue = self.queues.entry(job.target.clone()).or_default();
        match next {
            Next::Refuse(problem) => drop(job.finish(Err(problem))),
            Next::ContinueSearch
                if now < until.max(job.submitted_at + SEARCH_TIME) && !self.draining =>
            {
                job.stale_acks.get_or_insert(result.stale);
                queue.push_front(job);
            }
            Next::Wait { wake_at } if now < until && !self.draining => {
                job.stale_acks.get_or_insert(result.stale);
                let sleep = wake_at.since(database_now).duration();
                let wake_at = (sleep < until - now).then(|| now + sleep);
                queue.wake_at = wake_at.into_iter().chain(queue.wake_at).min();
                self.next_tick_at = self.next_tick_at.min(Some(wake_at.unwrap_or(until)));
                queue.parked.push_front(job);
            }
            _ => {
                let target = job.target.clone();
                let undelivered = job.finish(Ok(result));
                if !undelivered.is_empty() {
                    queue.push_front(release(target, &undelivered));
                }
            }
        }
    }

    /// Requeues or fails the jobs of a failed batch. Returns how to retry them: together, one
    /// target at a time, or one job at a time.
    fn retry_or_fail(&mut self, batch: Batch, error: &StoreError, now: Instant) -> Isolation {
        let (isolation, may_retry) = match error {
            StoreError::Contended(_) => (Isolation::PerTarget, true),
            StoreError::Refused(_) | StoreError::Damaged(_) if batch.targets > 1 => {
                (Isolation::PerTarget, true)
            }
            StoreError::Refused(_) | StoreError::Damaged(_) => {
                (Isolation::PerJob, batch.jobs.len() > 1)
            }
            _ => (Isolation::Shared, false),
        };
        let mut problem = None;
        for job in batch.jobs.into_iter().rev() {
            let queue = self.queues.entry(job.target.clone()).or_default();
            match job.receive() {
                Some(receive)
                    if may_retry
                        && job.has_waited()
                        && (self.draining || now >= receive.wait_until) =>
                {
                    job.finish(Ok(JobResult::default()));
                }
                Some(_) if may_retry && job.has_waited() => {
                    queue.must_wake = true;
                    queue.parked.push_front(job);
                }
                _ if may_retry && now < job.submitted_at + RETRY_TIMEOUT => queue.push_front(job),
                _ => {
                    let problem = problem.get_or_insert_with(|| report_store_error(error));
                    job.finish(Err(problem.clone()));
                }
            }
        }
        isolation
    }

    /// Ends the receives whose wait is over, and wakes the receives whose wake time has come.
    pub fn tick(&mut self, now: Instant) {
        if !self.draining && self.next_tick_at.is_some_and(|until| now < until) {
            return;
        }
        self.queues.retain(|_, it| {
            !it.is_empty() || it.ended_at.is_some_and(|at| now < at + ISOLATION_TIME)
        });
        let mut touched = Vec::new();
        let mut next_tick_at = now + HANG_UP_CHECK_INTERVAL;
        let wait_end = |job: &Job| job.receive().map_or(now, |receive| receive.wait_until);
        let is_over = |job: &Job| self.draining || now >= wait_end(job) || job.is_abandoned();
        for (target, queue) in self.queues.iter_mut().filter(|(_, queue)| !queue.parked.is_empty())
        {
            let is_due = queue.wake_at.take_if(|at| *at <= now).is_some();
            if is_due || queue.parked.iter().any(is_over) {
                let (over, parked): (Vec<_>, Vec<_>) = queue.parked.drain(..).partition(is_over);
                over.into_iter().for_each(|job| drop(job.finish(Ok(JobResult::default()))));
                queue.parked = parked.into();
                queue.must_wake |= is_due;
                touched.push(target.clone());
            }
            let times = queue.parked.iter().map(wait_end).chain(queue.wake_at);
            next_tick_at = times.fold(next_tick_at, Instant::min);
        }
        self.next_tick_at = Some(next_tick_at);
        touched.into_iter().for_each(|target| self.update_ready(target));
    }

    pub fn has_waiting_receives(&self) -> bool {
        self.queues.values().any(|queue| !queue.parked.is_empty())
    }

    /// The groups that have parked receives.
    pub fn waiting_groups(&self) -> Vec<WaitingGroup> {
        let waiting = self.queues.iter().filter_map(|(target, queue)| match target {
            Target::Group(name) if !queue.parked.is_empty() => {
                Some(WaitingGroup { group: name.clone(), topics: wanted_topics(&queue.parked) })
            }
            _ => None,
        });
        waiting.collect()
    }

    pub fn is_draining(&self) -> bool {
        self.draining
    }

    /// Ends every wait, and lets no later receive wait.
    pub fn drain(&mut self, now: Instant) {
        self.draining = true;
        self.tick(now);
    }

    /// Adds a target to `ready` if it has work, and removes its queue if that is empty and shared.
    fn update_ready(&mut self, target: Target) {
        let Some(queue) =
            self.queues.get_mut(&target).filter(|queue| !queue.is_running && !queue.is_listed)
        else {
            return;
        };
        if queue.has_work() {
            queue.is_listed = true;
            self.ready.push_back(target);
        } else if queue.parked.is_empty() && queue.isolation == Isolation::Shared {
            self.queues.remove(&target);
        }
    }
}

fn wanted_topics(parked: &VecDeque<Job>) -> Vec<Name> {
    let receives = parked.iter().filter_map(Job::receive);
    if receives.clone().any(|receive| receive.topics.is_empty()) {
        return Vec::new();
    }
    let mut topics: Vec<_> = receives.flat_map(|receive| receive.topics.iter().cloned()).collect();
    topics.sort_unstable();
    topics.dedup();
    topics
}

/// A job that releases the messages of a consumer that has hung up, so that they neither wait for
/// the lease to expire nor lose an attempt.
pub(super) fn release(target: Target, messages: &[LeasedMessage]) -> Job {
    let receipts: Vec<DecodedReceipt> = messages.iter().map(LeasedMessage::receipt).collect();
    Job::new(
        target,
        Work::Settle {
            receipts: receipts.into(),
            verdict: rowmq_engine::Verdict::Release,
            token: None,
        },
    )
}

pub(super) fn overloaded() -> Problem {
    Problem::new(Code::Overloaded, "the broker has too much waiting for the database; try again")
}

#[cfg(test)]
mod tests;
