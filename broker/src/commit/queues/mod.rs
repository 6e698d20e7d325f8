//! Which jobs share a round, and which wait. Nothing here does I/O or reads a clock.

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

use rowmq_api::{Code, Name, Problem};
use rowmq_store::{Catalog, Error as StoreError};

use super::job::{Answer, Claim, Job, Leased, Next, Outcome, Target, Work};
use crate::{failure::report, storage::PATIENCE};

/// A round stops taking jobs at this weight, which bounds both its bytes and their number.
const ROUND_WEIGHT: usize = 8 << 20;
/// When more waits than one round takes, a topic gets this much of a round for each unit of its
/// priority's weight.
const SHARE_WEIGHT: usize = 128 << 10;
/// How long a receive with a shorter `wait` may search through messages that it cannot take.
const SEARCH_TIME: Duration = Duration::from_secs(2);
/// Rounds of one target alone that may run at once. They may be blocked, so they have their own.
pub(super) const LONE_ROUNDS: usize = 2;

/// A round that fails is split, so that the cause of the failure holds up or fails only itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Company {
    #[default]
    Merged,
    Alone,
    JobByJob,
}

#[derive(Debug, Default)]
struct Queue {
    jobs: VecDeque<Job>,
    weight: usize,
    /// Receives that have found nothing, longest waiting first.
    parked: VecDeque<Job>,
    /// Something may have happened that the parked receives are waiting for.
    stirred: bool,
    /// When a parked receive's consumer must be renewed.
    renew_at: Option<Instant>,
    running: bool,
    listed: bool,
    company: Company,
}

impl Queue {
    fn has_work(&self) -> bool {
        !self.jobs.is_empty() || (self.stirred && !self.parked.is_empty())
    }

    /// Moves jobs to a round. The parked receives go first, so that consumers are served in turn.
    fn start(&mut self, round: &mut Batch, share: usize) {
        self.running = true;
        round.targets += 1;
        if self.company == Company::JobByJob {
            let job = self.jobs.pop_front().inspect(|job| self.weight -= job.weight);
            round.jobs.extend(job.or_else(|| self.parked.pop_front()));
            return;
        }
        (self.stirred, self.renew_at) = (false, None);
        round.jobs.extend(self.parked.drain(..));
        let enough = ROUND_WEIGHT.min(round.weight + share);
        while let Some(job) = self.jobs.pop_front() {
            self.weight -= job.weight;
            round.weight += job.weight;
            round.jobs.push(job);
            if round.weight >= enough {
                break;
            }
        }
    }

    fn put_back(&mut self, job: Job) {
        self.weight += job.weight;
        self.jobs.push_front(job);
    }
}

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
    /// Groups outside the round that have new messages.
    pub stirred: Vec<Name>,
}

#[derive(Debug)]
pub(super) struct Queues {
    queues: HashMap<Target, Queue>,
    /// The targets that may have work, in the order in which they get a round.
    ready: VecDeque<Target>,
    free_merged: usize,
    free_lone: usize,
    /// The most that one target's jobs may weigh, so that a blocked one leaves room for the rest.
    target_weight: usize,
    draining: bool,
}

impl Queues {
    pub fn new(merged_rounds: usize, target_weight: usize) -> Self {
        let (queues, ready, draining) = Default::default();
        Self {
            queues,
            ready,
            free_merged: merged_rounds,
            free_lone: LONE_ROUNDS,
            target_weight,
            draining,
        }
    }

    pub fn push(&mut self, job: Job) -> Result<(), Problem> {
        let target = job.target.clone();
        let queue = self.queues.entry(target.clone()).or_default();
        if queue.weight >= self.target_weight {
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
    pub fn next_batch(&mut self, catalog: &Catalog) -> Option<Batch> {
        let mut round = Batch::default();
        let mut topics = Vec::new();
        let waiting = self.ready.iter().filter_map(|target| self.queues.get(target));
        let contested =
            self.ready.len() > 1 && waiting.map(|queue| queue.weight).sum::<usize>() > ROUND_WEIGHT;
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
                _ => merged && round.company == Company::Merged && round.weight < ROUND_WEIGHT,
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
        // A waiting consumer gets its lease in the very commit that stores the message.
        for group in topics.iter().flat_map(|topic| catalog.subscribers(topic)) {
            if let Some(queue) = self.queues.get_mut(&Target::Group(group.name.clone()))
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
            Ok(Committed { outcomes, stirred }) => {
                // Last first, as each goes back to the front of its queue.
                for (job, outcome) in round.jobs.into_iter().zip(outcomes).rev() {
                    self.conclude(job, outcome, now);
                }
                stirred.into_iter().for_each(|group| self.stir(group));
                if round.company == Company::JobByJob { Company::Alone } else { Company::Merged }
            }
            Err(error) => self.split_or_fail(round, &error, now),
        };
        for target in targets {
            let queue = self.queues.entry(target.clone()).or_default();
            (queue.running, queue.company) = (false, company);
            self.review(target);
        }
    }

    fn conclude(&mut self, mut job: Job, Outcome { answer, next }: Outcome, now: Instant) {
        let until = job.poll().map_or(now, |poll| poll.until);
        let queue = self.queues.entry(job.target.clone()).or_default();
        match next {
            Next::Refuse(problem) => drop(job.finish(Err(problem))),
            Next::Search if now < until.max(job.submitted_at + SEARCH_TIME) && !self.draining => {
                job.stale.get_or_insert(answer.stale);
                queue.put_back(job);
            }
            Next::Wait { renew_within } if now < until && !self.draining => {
                job.stale.get_or_insert(answer.stale);
                let renewals = renew_within.map(|within| now + within).into_iter();
                queue.renew_at = renewals.chain(queue.renew_at).min();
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

    /// Ends the waits that are over, and starts the renewals that are due.
    pub fn tick(&mut self, now: Instant) {
        let mut touched = Vec::new();
        for (target, queue) in self.queues.iter_mut().filter(|(_, queue)| !queue.parked.is_empty())
        {
            for job in std::mem::take(&mut queue.parked) {
                let over = self.draining || job.poll().is_none_or(|poll| now >= poll.until);
                if over || job.is_abandoned() {
                    job.finish(Ok(Answer::default()));
                } else {
                    queue.parked.push_back(job);
                }
            }
            queue.stirred |= queue.renew_at.is_some_and(|at| at <= now);
            touched.push(target.clone());
        }
        touched.into_iter().for_each(|target| self.review(target));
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
fn release(target: Target, messages: &[Leased]) -> Job {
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
