//! Requests that a connection sends without waiting for their answers.
//!
//! Those that concern one topic or one group take effect in the order in which they were sent. They
//! share commits wherever a shared commit keeps that order.

use std::collections::{HashMap, HashSet};

use futures::future::join_all;
use rowmq_api::{
    Code, Name, Origin, Problem, Publish, Published, Settled,
    stream::{Done, Settle},
};
use rowmq_commit::{Answer, Destination, Result, Target, Work};
use rowmq_engine::Verdict;

use super::{Broker, Caller, RequestId, receipt};

/// One of several requests that must take effect in order.
pub enum Command {
    Publish { topic: Name, publish: Publish, idempotency_key: Option<String> },
    Settle { group: Name, settle: Settle },
}

/// Who sends the commands.
pub(crate) struct Client<'a> {
    pub caller: &'a Caller,
    /// Scopes idempotency keys as HTTP does, so that a retry may take either way.
    pub token: &'a [u8],
    pub origin: &'a Origin,
}

/// A command that needs nothing more before it is queued.
struct Prepared {
    target: Target,
    work: Work,
}

impl Prepared {
    fn destinations(&self) -> &[Destination] {
        if let Work::Publish(publication) = &self.work { &publication.topics } else { &[] }
    }

    /// The topics and the group that it concerns.
    fn subjects(&self) -> impl Iterator<Item = Target> {
        let topics = self.destinations().iter().map(|it| Target::Topic(it.name.clone()));
        topics.chain([self.target.clone()])
    }

    fn done(&self, answer: Answer) -> Done {
        if matches!(self.target, Target::Topic(_)) {
            return Done::Published(Published::new(answer.ids));
        }
        let mut settled = Settled::new(receipt::encode_all(answer.stale));
        settled.ids = answer.ids;
        Done::Settled(settled)
    }
}

/// The commands that are queued together, as far as they decide which others may join them.
#[derive(Default)]
struct Queued {
    /// The queue through which each topic is published to.
    publishers: HashMap<Name, Target>,
    /// The groups with a command that settles and does not publish.
    settling: HashSet<Target>,
}

impl Queued {
    /// Whether `next` is sure to take effect after all that concern its topics or its group.
    fn admits(&self, next: &Prepared) -> bool {
        // Two queues have no order between them.
        let has_one_queue = |topic: &Destination| {
            self.publishers.get(&topic.name).is_none_or(|target| *target == next.target)
        };
        // A commit applies a group's acks that publish before its other commands.
        let would_overtake =
            !next.destinations().is_empty() && self.settling.contains(&next.target);
        next.destinations().iter().all(has_one_queue) && !would_overtake
    }

    fn add(&mut self, next: &Prepared) {
        if next.destinations().is_empty() {
            self.settling.insert(next.target.clone());
        }
        let topics = next.destinations().iter();
        self.publishers.extend(topics.map(|topic| (topic.name.clone(), next.target.clone())));
    }
}

impl Broker {
    /// Returns one result for each command. A command that the handle has refused comes as its error.
    pub async fn run_in_order(
        &self,
        client: &Client<'_>,
        commands: Vec<Result<Command, Problem>>,
    ) -> Vec<Result<Done, Problem>> {
        // Preparing may wait for the database, so all are prepared before the first is queued.
        let preparing: Vec<_> = commands.into_iter().map(|it| self.prepare(client, it)).collect();
        let (mut results, mut ready) = (Vec::new(), Vec::new());
        for (index, prepared) in join_all(preparing).await.into_iter().enumerate() {
            match prepared {
                Ok(prepared) => ready.push((index, prepared)),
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

    async fn prepare(
        &self,
        client: &Client<'_>,
        command: Result<Command, Problem>,
    ) -> Result<Prepared> {
        let (group, settle) = match command? {
            Command::Publish { topic, publish, idempotency_key } => {
                let key = idempotency_key.as_ref().map(String::as_bytes);
                let id = key.map(|key| RequestId { caller: client.token, key });
                let publication = self.draft_publish(&topic, publish, client.origin, id)?;
                let work = Work::Publish(publication.into());
                return Ok(Prepared { target: Target::Topic(topic), work });
            }
            Command::Settle { group, settle } => (group, settle),
        };
        let (receipts, verdict) = match settle {
            Settle::Ack(ack) if !ack.publish.is_empty() => {
                let publication = self.draft_ack(client.caller, &group, ack, client.origin).await?;
                let work = Work::Publish(publication.into());
                return Ok(Prepared { target: Target::Group(group), work });
            }
            Settle::Ack(ack) => (ack.receipts, Verdict::Ack { note: ack.note }),
            Settle::Nack(it) => {
                (it.receipts, Verdict::Nack { reason: it.reason, delay: it.delay, dead: it.dead })
            }
            Settle::Release(release) => (release.receipts, Verdict::Release),
            Settle::Extend(it) => (it.receipts, self.extension(&group, it.lease).await?),
        };
        let claims = receipt::decode_all("receipts", &receipts)?.into();
        Ok(Prepared { target: Target::Group(group), work: Work::Settle { claims, verdict } })
    }

    /// How many of the first commands can be queued at once. It is at least one.
    fn count_together(&self, commands: &[(usize, Prepared)]) -> usize {
        let (catalog, mut queued) = (self.storage.cached_catalog(), Queued::default());
        let joins = |(_, next): &&(usize, Prepared)| {
            // A command that must create its topic is queued twice, so later ones could overtake it.
            let has_topics =
                next.destinations().iter().all(|it| catalog.topics.contains_key(&it.name));
            let joins = has_topics && queued.admits(next);
            queued.add(next);
            joins
        };
        commands.iter().take_while(joins).count().max(1)
    }

    async fn run_together(&self, commands: &[(usize, Prepared)]) -> Vec<Result<Done, Problem>> {
        // `join_all` starts them in order, and each is queued before it first waits.
        let mut queuing = Vec::new();
        for (_, Prepared { target, work }) in commands {
            queuing.push(self.dispatcher.submit(target.clone(), work.clone()));
        }
        let answers = join_all(queuing).await;

        // A command that found no topic may create it and try again, unless it has been overtaken.
        let (mut changed_later, mut may_repeat) = (HashSet::new(), Vec::new());
        for ((_, command), answer) in commands.iter().zip(&answers).rev() {
            let code = answer.as_ref().err().map(|problem| problem.code);
            may_repeat.push(
                code == Some(Code::NotFound)
                    && command.subjects().all(|subject| !changed_later.contains(&subject)),
            );
            if matches!(code, None | Some(Code::OutcomeUnknown)) {
                changed_later.extend(command.subjects());
            }
        }
        let mut results = Vec::new();
        for (index, mut answer) in answers.into_iter().enumerate() {
            let (_, command) = &commands[index];
            if may_repeat.pop() == Some(true)
                && let Work::Publish(publication) = &command.work
            {
                let ids = self.submit(command.target.clone(), publication.clone()).await;
                answer = ids.map(|ids| Answer { ids, ..Answer::default() }).map_err(Problem::from);
            }
            results.push(answer.map(|answer| command.done(answer)));
        }
        results
    }
}
