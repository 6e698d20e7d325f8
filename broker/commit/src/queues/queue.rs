//! The jobs of one target.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::{Batch, ROUND_WEIGHT, overloaded};
use crate::job::{Job, Work};

/// A publish that has found no round for this long is refused, as its client will not wait for ever.
pub(super) const LONGEST_QUEUE: Duration = Duration::from_secs(30);

/// A round that fails is split, so that the cause of the failure holds up or fails only itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Company {
    #[default]
    Merged,
    Alone,
    JobByJob,
}

#[derive(Debug, Default)]
pub(super) struct Queue {
    pub jobs: VecDeque<Job>,
    pub weight: usize,
    /// Receives that have found nothing, longest waiting first.
    pub parked: VecDeque<Job>,
    /// Something may have happened that the parked receives are waiting for.
    pub stirred: bool,
    /// When they need a round even if nothing happens.
    pub wake_at: Option<Instant>,
    pub running: bool,
    pub listed: bool,
    pub company: Company,
}

impl Queue {
    pub fn has_work(&self) -> bool {
        !self.jobs.is_empty() || (self.stirred && !self.parked.is_empty())
    }

    /// Moves jobs to a round. The parked receives go first, so that consumers are served in turn.
    pub fn start(&mut self, round: &mut Batch, share: usize) {
        self.running = true;
        round.targets += 1;
        if self.company == Company::JobByJob {
            let job = self.jobs.pop_front().inspect(|job| self.weight -= job.weight);
            round.jobs.extend(job.or_else(|| self.parked.pop_front()));
            return;
        }
        (self.stirred, self.wake_at) = (false, None);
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

    pub fn shed(&mut self, now: Instant) {
        let is_late = |job: &mut Job| {
            matches!(job.work, Work::Publish(_)) && now >= job.submitted_at + LONGEST_QUEUE
        };
        while let Some(job) = self.jobs.pop_front_if(is_late) {
            self.weight -= job.weight;
            job.finish(Err(overloaded()));
        }
    }

    pub fn put_back(&mut self, job: Job) {
        self.weight += job.weight;
        self.jobs.push_front(job);
    }
}
