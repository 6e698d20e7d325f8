//! Runs the requests that a connection sends without waiting for their replies.
//!
//! Requests for the same topic or the same group take effect in the order in which they were sent.
//! They share a commit batch whenever that keeps their order.

use std::collections::{HashMap, HashSet};

use futures::future::join_all;
use rowmq_api::{
    Code, Name, Origin, Problem, Publish, Published, Settled,
    stream::{Done, Settle},
};
use rowmq_commit::{Destination, JobResult, Result, Target, Work};
use rowmq_engine::Verdict;

use super::{Broker, Caller, RequestId, receipt};

/// One of several requests that must take effect in order.
pub enum Command {
    Publish { topic: Name, publish: Publish, idempotency_key: Option<String> },
    Settle { group: Name, settle: Settle },
}

/// Who sends the commands.
pub(crate) struct CommandSender<'a> {
    pub caller: &'a Caller,
    /// The secret that the caller sent. It scopes idempotency keys as it does over HTTP, so a
    /// request can be retried over either protocol.
    pub token: &'a [u8],
    pub origin: &'a Origin,
}

/// A command that has been turned into a job for the dispatcher.
struct CommandJob {
    target: Target,
    work: Work,
}

impl CommandJob {
    fn destinations(&self) -> &[Destination] {
        if let Work::Publish(publication) = &self.work { &publication.topics } else { &[] }
    }

    /// The topics and the group that the command affects.
    fn affected_targets(&self) -> impl Iterator<Item = Target> {
        let topics = self.destinations().iter().map(|it| Target::Topic(it.name.clone()));
        topics.chain([self.target.clone()])
    }

    fn done(&self, reply: JobResult) -> Done {
        if matches!(self.target, Target::Topic(_)) {
            return Done::Published(Published::new(reply.ids));
        }
        let mut settled = Settled::new(receipt::encode_all(reply.stale));
        settled.ids = reply.ids;
        Done::Settled(settled)
    }
}

/// What is known about the commands that will be queued together. It decides whether the next
/// command may be queued with them.
#[derive(Default)]
struct QueuedCommands {
    /// For each topic, the target in whose queue the publishes to that topic wait.
    publishers: HashMap<Name, Target>,
    /// The groups with a command that settles and does not publish.
    settling: HashSet<Target>,
}

impl QueuedCommands {
    /// Whether `next` is sure to take effect after the earlier commands for its topics and its
    /// group.
    fn can_add(&self, next: &CommandJob) -> bool {
        // Jobs with different targets can run in any order.
        let has_one_queue = |topic: &Destination| {
            self.publishers.get(&topic.name).is_none_or(|target| *target == next.target)
        };
        // A batch applies a group's acks that publish before the group's other jobs.
        let would_overtake =
            !next.destinations().is_empty() && self.settling.contains(&next.target);
        next.destinations().iter().all(has_one_queue) && !would_overtake
    }

    fn add(&mut self, next: &CommandJob) {
        if next.destinations().is_empty() {
            self.settling.insert(next.target.clone());
        }
        let topics = next.destinations().iter();
        self.publishers.extend(topics.map(|topic| (topic.name.clone(), next.target.clone())));
    }
}

impl Broker {
    /// Returns one result for each command. A command that the handle has refused is passed in as
    /// an error, and that error is its result.
    pub async fn run_in_order(
        &self,
        sender: &CommandSender<'_>,
        commands: Vec<Result<Command, Problem>>,
    ) -> Vec<Result<Done, Problem>> {
        // Building a job can wait for the database. Build all jobs before queuing any, so that
        // those waits cannot reorder them.
        let building: Vec<_> = commands.into_iter().map(|it| self.build_job(sender, it)).collect();
        let (mut results, mut ready) = (Vec::new(), Vec::new());
        for (index, job) in join_all(building).await.into_iter().enumerate() {
            match job {
                Ok(job) => ready.push((index, job)),
                Err(failure) => results.push((index, Err(failure.into()))),
            }
        }
        let mut rest = ready.as_slice();
        while !rest.is_empty() {
            let (together, later) = rest.split_at(self.count_together(rest));
            let indices = together.iter().map(|(index, _)| *index).collect::<Vec<_>>();
            results.extend(indices.into_iter().zip(self.run_together(together).await));
            rest = later;
        }
        results.sort_unstable_by_key(|(index, _)| *index);
        results.into_iter().map(|(_, result)| result).collect()
    }

    async fn build_job(
        &self,
        sender: &CommandSender<'_>,
        command: Result<Command, Problem>,
    ) -> Result<CommandJob> {
        let (group, settle) = match command? {
            Command::Publish { topic, publish, idempotency_key } => {
                let key = idempotency_key.as_ref().map(String::as_bytes);
                let id = key.map(|key| RequestId { caller: sender.token, key });
                let publication =
                    self.build_publication(sender.caller, &topic, publish, sender.origin, id)?;
                let work = Work::Publish(publication.into());
                return Ok(CommandJob { target: Target::Topic(topic), work });
            }
            Command::Settle { group, settle } => (group, settle),
        };
        let (receipts, verdict) = match settle {
            Settle::Ack(ack) if !ack.publish.is_empty() => {
                let publication =
                    self.build_ack_publication(sender.caller, &group, ack, sender.origin).await?;
                let work = Work::Publish(publication.into());
                return Ok(CommandJob { target: Target::Group(group), work });
            }
            Settle::Ack(ack) => (ack.receipts, Verdict::Ack { note: ack.note }),
            Settle::Nack(it) => {
                (it.receipts, Verdict::Nack { reason: it.reason, delay: it.delay, dead: it.dead })
            }
            Settle::Release(release) => (release.receipts, Verdict::Release),
            Settle::Extend(it) => {
                (it.receipts, self.extend_verdict(sender.caller, &group, it.lease).await?)
            }
        };
        let receipts = receipt::decode_all("receipts", &receipts)?.into();
        let work = Work::Settle { receipts, verdict, token: sender.caller.token() };
        Ok(CommandJob { target: Target::Group(group), work })
    }

    /// How many of the first commands can be queued together. The result is at least 1.
    fn count_together(&self, commands: &[(usize, CommandJob)]) -> usize {
        let (catalog, mut queued) = (self.storage.cached_catalog(), QueuedCommands::default());
        let joins = |(_, next): &&(usize, CommandJob)| {
            // A command that must create its topic is queued twice, so later commands could
            // overtake it.
            let has_topics =
                next.destinations().iter().all(|it| catalog.topics.contains_key(&it.name));
            let joins = has_topics && queued.can_add(next);
            queued.add(next);
            joins
        };
        commands.iter().take_while(joins).count().max(1)
    }

    async fn run_together(&self, commands: &[(usize, CommandJob)]) -> Vec<Result<Done, Problem>> {
        let jobs = commands.iter().map(|(_, job)| (job.target.clone(), job.work.clone()));
        let replies = self.forwarder.submit_in_order(jobs.collect()).await;

        // A command whose topic was missing, or whose token was replaced, may try again. It must
        // not if a later command for the same topic or group may have taken effect, as that would
        // reorder them.
        let (mut changed_later, mut may_retry) = (HashSet::new(), Vec::new());
        for ((_, command), reply) in commands.iter().zip(&replies).rev() {
            let code = reply.as_ref().err().map(|problem| problem.code);
            may_retry.push(
                matches!(code, Some(Code::NotFound | Code::Unauthorized))
                    && command.affected_targets().all(|target| !changed_later.contains(&target)),
            );
            if matches!(code, None | Some(Code::OutcomeUnknown)) {
                changed_later.extend(command.affected_targets());
            }
        }
        let mut results = Vec::new();
        for (index, mut reply) in replies.into_iter().enumerate() {
            let (_, command) = &commands[index];
            if may_retry.pop() == Some(true)
                && let Work::Publish(publication) = &command.work
            {
                let ids =
                    self.submit_publication(command.target.clone(), publication.clone()).await;
                reply =
                    ids.map(|ids| JobResult { ids, ..JobResult::default() }).map_err(Problem::from);
            } else if let (Ok(_), Work::Publish(publication)) = (&reply, &command.work) {
                self.producers.record(publication);
            }
            results.push(reply.map(|reply| command.done(reply)));
        }
        results
    }
}
