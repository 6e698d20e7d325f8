//! Which jobs share a round, and which wait. Nothing here does I/O or reads a clock.

mod queue;

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

use rowmq_api::{Code, Name, Problem};
use rowmq_engine::Millis;
use rowmq_store::{Cost, Error as StoreError};

use self::queue::{Company, Queue};
use crate::{
    audiences::Audiences,
    failure::report,
    job::{Answer, Claim, Job, Leased, Next, Outcome, Target, Work, footprint},
    storage::PATIENCE,
};

/// A round stops taking jobs at this weight, which bounds both its bytes and their number.
const ROUND_WEIGHT: usize = 8 << 20;
/// When more waits than one round takes, a topic gets this much of a round for each unit of its
/// priority's weight.
const SHARE_WEIGHT: usize = 128 << 10;
/// From this weight on, a round leaves the other targets to a second one if that can start. The two
/// then keep the broker and the database busy at once, which is worth another commit.
const SPLIT_WEIGHT: usize = 32 << 10;
/// How long a receive with a shorter `wait` may search through messages that it cannot take.
const SEARCH_TIME: Duration = Duration::from_secs(2);
/// Rounds of one target alone that may run at once. They may be blocked, so they have their own.
pub(super) const LONE_ROUNDS: usize = 2;

/// How often parked receives are checked for a client that has hung up.
const ROLL_CALL: Duration = Duration::from_secs(1);

/// The jobs of one round. Those of one target lie together.
#[derive(Debug, Default)]
pub(super) struct Batch {
    pub jobs: Vec<Job>,
    targets: usize,
    weight: usize,
    company: Company,
}

/// What a committed round has to tell.
#[derive(Debug, Default)]
pub(super) struct Committed {
    /// One for each job.
    pub outcomes: Vec<Outcome>,
    /// The database's time in the round.
    pub now: Millis,
    /// Groups outside the round that have new messages.
    pub stirred: Vec<Name>,
    /// It has changed something that receives on other brokers may be waiting for.
    pub is_news: bool,
    pub cost: Cost,
}

#[derive(Debug)]
pub(super) struct Queues {
    queues: HashMap<Target, Queue>,
    /// The targets that may have work, in the order in which they get a round.
    ready: VecDeque<Target>,
    free_merged: usize,
    free_lone: usize,
    /// The most memory that one target's jobs may take, so that a blocked one leaves room for the rest.
    target_bytes: usize,
    /// No parked receive needs attention before this.
    quiet_until: Option<Instant>,
    draining: bool,
}

impl Queues {
    pub fn new(merged_rounds: usize, target_bytes: usize) -> Self {
        let (queues, ready, quiet_until, draining) = Default::default();
        Self {
            queues,
            ready,
            free_merged: merged_rounds,
            free_lone: LONE_ROUNDS,
            target_bytes,
            quiet_until,
            draining,
        }
    }

    pub fn push(&mut self, job: Job) -> Result<(), Problem> {
        let target = job.target.clone();
        let queue = self.queues.entry(target.clone()).or_default();
        if footprint(queue.weight, queue.jobs.len()) >= self.target_bytes {
            return Err(overloaded());
        }
        if matches!(job.work, Work::Tend)
            && queue.jobs.iter().any(|job| matches!(job.work, Work::Tend))
        {
            return Ok(());
        }
        queue.weight += job.weight;
        queue.jobs.push_back(job);
        self.review(target);
        Ok(())
    }

    /// Gives the parked receives of `group` another round.
    pub fn stir(&mut self, group: Name) {
        let target = Target::Group(group);
        if let Some(queue) = self.queues.get_mut(&target) {
            queue.stirred = true;
            self.review(target);
        }
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn is_idle(&self) -> bool {
        self.queues.is_empty()
    }

    /// The jobs for the next round, if one can start.
    pub fn next_batch(&mut self, audiences: &Audiences) -> Option<Batch> {
        let (mut round, catalog) = (Batch::default(), &audiences.catalog);
        let mut topics = Vec::new();
        let waiting = self.ready.iter().filter_map(|target| self.queues.get(target));
        let contested =
            self.ready.len() > 1 && waiting.map(|queue| queue.weight).sum::<usize>() > ROUND_WEIGHT;
        // Shares by priority hold only among the targets of one round.
        let may_split = self.free_merged > 1 && !contested;
        let enough = if may_split { SPLIT_WEIGHT } else { ROUND_WEIGHT };
        let share = |target: &Target| match target {
            Target::Topic(name) if contested => {
                SHARE_WEIGHT
                    * catalog.topics.get(name).map_or(1, |topic| topic.spec.weight() as usize)
            }
            _ => ROUND_WEIGHT,
        };
        for target in std::mem::take(&mut self.ready) {
            let Some(queue) = self.queues.get_mut(&target) else { continue };
            let merged = queue.company == Company::Merged;
            let may_join = match (round.targets, merged) {
                (0, true) => self.free_merged > 0,
                (0, false) => self.free_lone > 0,
                _ => merged && round.company == Company::Merged && round.weight < enough,
            };
            if queue.running || !queue.has_work() {
                queue.listed = false;
                self.review(target);
            } else if may_join {
                (queue.listed, round.company) = (false, queue.company);
                queue.start(&mut round, share(&target));
                topics.extend(if let Target::Topic(name) = target { Some(name) } else { None });
            } else {
                self.ready.push_back(target);
            }
        }
        if round.jobs.is_empty() {
            return None;
        }
        if round.company != Company::Merged {
            self.free_lone -= 1;
            return Some(round);
        }
        self.free_merged -= 1;
        if may_split && round.weight >= SPLIT_WEIGHT {
            return Some(round);
        }
        // A waiting consumer gets its lease in the very commit that stores the message.
        let topics = topics.iter().filter_map(|name| catalog.topics.get(name));
        for group in topics.flat_map(|topic| audiences.of(topic.id)) {
            if let Some(queue) = self.queues.get_mut(&Target::Group(group.clone()))
                && !queue.running
                && !queue.parked.is_empty()
                && queue.company == Company::Merged
            {
                queue.start(&mut round, ROUND_WEIGHT);
            }
        }
        Some(round)
    }

    /// Answers, parks or requeues the jobs of a round that has ended.
    pub fn finish(&mut self, round: Batch, result: Result<Committed, StoreError>, now: Instant) {
        let mut targets: Vec<_> = round.jobs.iter().map(|job| job.target.clone()).collect();
        targets.dedup();
        match round.company {
            Company::Merged => self.free_merged += 1,
            _ => self.free_lone += 1,
        }
        let company = match result {
            Ok(Committed { outcomes, stirred, now: began_at, .. }) => {
                // Last first, as each goes back to the front of its queue.
                for (job, outcome) in round.jobs.into_iter().zip(outcomes).rev() {
                    self.conclude(job, outcome, began_at, now);
                }
                stirred.into_iter().for_each(|group| self.stir(group));
                if round.company == Company::JobByJob { Company::Alone } else { Company::Merged }
            }
            Err(error) => self.split_or_fail(round, &error, now),
        };
        for target in targets {
            let queue = self.queues.entry(target.clone()).or_default();
            (queue.running, queue.company) = (false, company);
            queue.shed(now);
            self.review(target);
        }
    }

    fn conclude(&mut self, mut job: Job, outcome: Outcome, began_at: Millis, now: Instant) {
        let Outcome { answer, next } = outcome;
        let until = job.poll().map_or(now, |poll| poll.until);
        let queue = self.queues.entry(job.target.clone()).or_default();
        match next {
            Next::Refuse(problem) => drop(job.finish(Err(problem))),
            Next::Search if now < until.max(job.submitted_at + SEARCH_TIME) && !self.draining => {
                job.stale.get_or_insert(answer.stale);
                queue.put_back(job);
            }
            Next::Wait { wake_at } if now < until && !self.draining => {
                job.stale.get_or_insert(answer.stale);
                let sleep = Duration::from_millis((wake_at - began_at).max(0).unsigned_abs());
                let wake_at = (sleep < until - now).then(|| now + sleep);
                queue.wake_at = wake_at.into_iter().chain(queue.wake_at).min();
                self.quiet_until = self.quiet_until.min(Some(wake_at.unwrap_or(until)));
                queue.parked.push_front(job);
            }
            _ => {
                let target = job.target.clone();
                let unwanted = job.finish(Ok(answer));
                if !unwanted.is_empty() {
                    queue.put_back(release(target, &unwanted));
                }
            }
        }
    }

    /// Returns the company that the round's targets keep from now on.
    fn split_or_fail(&mut self, round: Batch, error: &StoreError, now: Instant) -> Company {
        let (company, again) = match error {
            StoreError::Contended(_) => (Company::Alone, true),
            StoreError::Refused(_) | StoreError::Damaged(_) if round.targets > 1 => {
                (Company::Alone, true)
            }
            StoreError::Refused(_) | StoreError::Damaged(_) => {
                (Company::JobByJob, round.jobs.len() > 1)
            }
            _ => (Company::Merged, false),
        };
        let mut problem = None;
        for job in round.jobs.into_iter().rev() {
            let queue = self.queues.entry(job.target.clone()).or_default();
            match job.poll() {
                Some(poll) if again && job.has_waited() && (self.draining || now >= poll.until) => {
                    job.finish(Ok(Answer::default()));
                }
                Some(_) if again && job.has_waited() => {
                    queue.stirred = true;
                    queue.parked.push_front(job);
                }
                _ if again && now < job.submitted_at + PATIENCE => queue.put_back(job),
                _ => drop(job.finish(Err(problem.get_or_insert_with(|| report(error)).clone()))),
            }
        }
        company
    }

    /// Ends the waits that are over, and wakes the receives whose time has come.
    pub fn tick(&mut self, now: Instant) {
        if !self.draining && self.quiet_until.is_some_and(|until| now < until) {
            return;
        }
        let (mut touched, mut quiet_until) = (Vec::new(), now + ROLL_CALL);
        let end = |job: &Job| job.poll().map_or(now, |poll| poll.until);
        let is_over = |job: &Job| self.draining || now >= end(job) || job.is_abandoned();
        for (target, queue) in self.queues.iter_mut().filter(|(_, queue)| !queue.parked.is_empty())
        {
            let is_due = queue.wake_at.take_if(|at| *at <= now).is_some();
            if is_due || queue.parked.iter().any(is_over) {
                let (over, parked): (Vec<_>, Vec<_>) = queue.parked.drain(..).partition(is_over);
                over.into_iter().for_each(|job| drop(job.finish(Ok(Answer::default()))));
                (queue.parked, queue.stirred) = (parked.into(), queue.stirred || is_due);
                touched.push(target.clone());
            }
            let times = queue.parked.iter().map(end).chain(queue.wake_at);
            quiet_until = times.fold(quiet_until, Instant::min);
        }
        self.quiet_until = Some(quiet_until);
        touched.into_iter().for_each(|target| self.review(target));
    }

    pub fn has_waiting(&self) -> bool {
        self.queues.values().any(|queue| !queue.parked.is_empty())
    }

    /// Each group that has parked receives, with the topics that they want. No topics means all.
    pub fn waiting(&self) -> Vec<(Name, Vec<Name>)> {
        let waiting = self.queues.iter().filter_map(|(target, queue)| match target {
            Target::Group(name) if !queue.parked.is_empty() => {
                Some((name.clone(), wanted_topics(&queue.parked)))
            }
            _ => None,
        });
        waiting.collect()
    }

    pub fn is_draining(&self) -> bool {
        self.draining
    }

    /// From now on no receive waits.
    pub fn drain(&mut self, now: Instant) {
        self.draining = true;
        self.tick(now);
    }

    /// Lists a target that has work, and forgets one that has nothing at all.
    fn review(&mut self, target: Target) {
        let Some(queue) =
            self.queues.get_mut(&target).filter(|queue| !queue.running && !queue.listed)
        else {
            return;
        };
        if queue.has_work() {
            queue.listed = true;
            self.ready.push_back(target);
        } else if queue.parked.is_empty() {
            self.queues.remove(&target);
        }
    }
}

fn wanted_topics(parked: &VecDeque<Job>) -> Vec<Name> {
    let polls = parked.iter().filter_map(Job::poll);
    if polls.clone().any(|poll| poll.topics.is_empty()) {
        return Vec::new();
    }
    let mut topics: Vec<_> = polls.flat_map(|poll| poll.topics.iter().cloned()).collect();
    topics.sort_unstable();
    topics.dedup();
    topics
}

/// A consumer that hung up should cost its messages neither a lease's time nor an attempt.
pub(super) fn release(target: Target, messages: &[Leased]) -> Job {
    let claims: Vec<Claim> = messages.iter().map(Leased::claim).collect();
    Job::new(
        target,
        Work::Settle { claims: claims.into(), verdict: rowmq_engine::Verdict::Release },
    )
}

pub(super) fn overloaded() -> Problem {
    Problem::new(Code::Overloaded, "the broker has too much waiting for the database; try again")
}

#[cfg(test)]
mod tests;
