//! A round's publishes.

use std::collections::{BTreeMap, HashMap};

use rowmq_api::{Code, Invalid, MessageId, Problem, TopicSpec};
use rowmq_engine::route;
use rowmq_store::{Answered, DedupKey, Delayed, PartitionId, RequestKey, Result, Stored, Topic};

use super::{
    dedup::Dedup,
    job::{Job, Publication, Target, Work},
    round::Round,
};
use crate::storage::Snapshot;

/// Twice the messages, because it is not yet known which of them are delayed.
pub(super) fn ids_needed(jobs: &[Job]) -> i64 {
    let count = |job: &Job| match &job.work {
        Work::Publish(publication) => publication.messages.len() as i64,
        _ => 0,
    };
    2 * jobs.iter().map(count).sum::<i64>()
}

struct Routed<'a> {
    job: usize,
    topic: &'a Topic,
    publication: &'a Publication,
    /// One for each message.
    partitions: Vec<PartitionId>,
    dedup_keys: Vec<Option<DedupKey>>,
    request: Option<(RequestKey, i64)>,
}

pub(super) struct Publishing<'a> {
    publishes: Vec<Routed<'a>>,
    tended: Vec<&'a Topic>,
}

impl<'a> Publishing<'a> {
    /// Refuses the publishes that the catalog rules out, and routes the rest.
    pub fn plan(round: &mut Round, snapshot: &'a Snapshot, jobs: &'a [Job]) -> Self {
        let mut plan = Self { publishes: Vec::new(), tended: Vec::new() };
        for (index, job) in jobs.iter().enumerate() {
            let Target::Topic(name) = &job.target else { continue };
            let planned = snapshot.topic(name).and_then(|topic| {
                match &job.work {
                    Work::Publish(publication) => {
                        check_size(&topic.spec, publication)?;
                        plan.publishes.push(route_all(round, index, topic, publication));
                    }
                    _ => plan.tended.push(topic),
                }
                Ok(())
            });
            planned.unwrap_or_else(|problem| round.outcomes[index].refuse(problem));
        }
        plan
    }

    /// The partitions to lock. A limit on the backlog is a limit on all of a topic's together.
    pub fn partitions(&self) -> impl Iterator<Item = PartitionId> {
        let routed = self.publishes.iter().flat_map(|publish| &publish.partitions).copied();
        routed.chain(self.limited().chain(self.tended.iter().copied()).flat_map(Topic::partitions))
    }

    fn limited(&self) -> impl Iterator<Item = &'a Topic> {
        let topics = self.publishes.iter().map(|publish| publish.topic);
        topics.filter(|topic| topic.spec.max_backlog_bytes.is_some())
    }

    /// Appends to the round's locked logs, with ids from `first_id` on.
    pub async fn apply(self, round: &mut Round<'_>, first_id: i64) -> Result<()> {
        let keys =
            self.publishes.iter().filter_map(|publish| Some(publish.request.as_ref()?.0.clone()));
        let keys = keys.collect();
        let mut answered = round.tx.answered(keys).await?;
        let mut backlogs = self.backlogs(round).await?;
        let keys = self.publishes.iter().flat_map(|publish| &publish.dedup_keys).flatten();
        let keys = keys.cloned().collect();
        let mut dedup = Dedup::load(round, keys).await?;
        let mut batch = Appending::new(&self.publishes, first_id);
        let mut new_answers = Vec::new();
        for publish in &self.publishes {
            let earlier = publish
                .request
                .as_ref()
                .and_then(|(key, content)| Some((answered.get(key)?, content)));
            let ids = match earlier {
                Some((answer, content)) if answer.content == *content => Ok(answer.ids.clone()),
                Some(_) => Err(mismatch()),
                None => charge(&mut backlogs, &dedup, publish).map(|()| {
                    let ids = batch.add(round, &mut dedup, publish);
                    if let Some((key, content)) = publish.request.clone() {
                        let answer = Answered { content, ids: ids.clone() };
                        answered.insert(key.clone(), answer.clone());
                        new_answers.push((key, answer));
                    }
                    ids
                }),
            };
            match ids {
                Ok(ids) => round.outcomes[publish.job].answer.ids = ids,
                Err(problem) => round.outcomes[publish.job].refuse(problem),
            }
        }
        for (partition, (_, messages)) in batch.logs {
            round.logs.append(partition, messages, round.now);
        }
        dedup.save(round).await?;
        round.tx.remember(&new_answers, round.now).await
    }

    /// For each limited topic, the bytes that are delayed or that its slowest group has yet to settle.
    async fn backlogs(&self, round: &mut Round<'_>) -> Result<HashMap<i64, i64>> {
        let topics: HashMap<_, _> = self.limited().map(|topic| (topic.id, topic)).collect();
        let ids: Vec<_> = topics.into_values().flat_map(Topic::partitions).collect();
        let settled = round.tx.settled_bytes(ids.clone()).await?;
        let mut backlogs = HashMap::new();
        for partition in ids.into_iter().filter_map(|id| round.logs.partition(id)) {
            let done = settled.get(&partition.id).unwrap_or(&partition.tail_bytes);
            *backlogs.entry(partition.topic_id).or_default() +=
                (partition.head_bytes - done).max(0) + partition.delayed_bytes;
        }
        Ok(backlogs)
    }
}

/// Hands out ids so that those of each partition run on without a gap. A segment can then be found
/// from an id by its first one.
struct Appending {
    /// For each partition, its first id and its new messages.
    logs: BTreeMap<PartitionId, (i64, Vec<Stored>)>,
    next_delayed_id: i64,
}

impl Appending {
    fn new(publishes: &[Routed], first_id: i64) -> Self {
        let mut counts = BTreeMap::<PartitionId, usize>::new();
        for partition in publishes.iter().flat_map(|publish| &publish.partitions) {
            *counts.entry(*partition).or_default() += 1;
        }
        let mut batch = Self { logs: BTreeMap::new(), next_delayed_id: first_id };
        for (partition, count) in counts {
            batch.logs.insert(partition, (batch.next_delayed_id, Vec::with_capacity(count)));
            batch.next_delayed_id += count as i64;
        }
        batch
    }

    fn add(&mut self, round: &mut Round, dedup: &mut Dedup, publish: &Routed) -> Vec<MessageId> {
        let mut ids = Vec::with_capacity(publish.partitions.len());
        for (index, message) in publish.publication.messages.iter().enumerate() {
            let (partition, key) = (publish.partitions[index], publish.dedup_keys[index].as_ref());
            if let Some(id) = dedup.original(key) {
                ids.push(id);
                continue;
            }
            let published_at = round.now;
            let mut stored = |id| {
                ids.push(MessageId(id));
                Stored { id: MessageId(id), published_at, record: message.record.clone() }
            };
            if let Some(due_at) = message.timing.due_at(round.now) {
                round.logs.delay(Delayed {
                    partition,
                    due_at,
                    message: stored(self.next_delayed_id),
                });
                self.next_delayed_id += 1;
            } else {
                let (first_id, messages) = self.logs.entry(partition).or_default();
                messages.push(stored(*first_id + messages.len() as i64));
            }
            dedup.note(round, publish.topic, key, ids[index]);
        }
        ids
    }
}

fn route_all<'a>(
    round: &Round,
    job: usize,
    topic: &'a Topic,
    publication: &'a Publication,
) -> Routed<'a> {
    let spec = &topic.spec;
    let mut turn = round.caches.take_turns(topic.id, publication.messages.len());
    let partitions = publication.messages.iter().map(|message| {
        turn += 1;
        topic.id + i64::from(route(spec.routing, spec.partitions, message.record.entry().key, turn))
    });
    let idempotency = publication.idempotency.as_ref();
    let request = idempotency.map(|it| (RequestKey::new(topic.id, &it.digest), it.content));
    let digests = publication.messages.iter().map(|message| message.dedup);
    let dedup_keys = digests.map(|digest| Some(DedupKey::new(topic.id, &digest?))).collect();
    Routed { job, topic, publication, partitions: partitions.collect(), dedup_keys, request }
}

pub(crate) fn check_size(spec: &TopicSpec, publication: &Publication) -> Result<(), Problem> {
    let ((size, field), limit) = (&publication.largest_body, spec.max_message_bytes);
    if *size <= limit as usize {
        return Ok(());
    }
    let reason =
        format!("is {size} bytes long; send at most {limit}, or raise the topic's maxMessageBytes");
    Err(Problem::of_field(Code::TooLarge, Invalid::new(field, reason)))
}

/// Counts a publish against its topic's backlog, unless that is full.
fn charge(
    backlogs: &mut HashMap<i64, i64>,
    dedup: &Dedup,
    publish: &Routed,
) -> Result<(), Problem> {
    let Topic { id, name, spec, .. } = publish.topic;
    let Some((backlog, limit)) = backlogs.get_mut(id).zip(spec.max_backlog_bytes) else {
        return Ok(());
    };
    let messages = publish.publication.messages.iter().zip(&publish.dedup_keys);
    let new = messages.filter(|(_, key)| dedup.original(key.as_ref()).is_none());
    let bytes: i64 = new.map(|(message, _)| message.record.size()).sum();
    if *backlog >= limit && bytes > 0 {
        let detail = format!(
            "topic {name} holds {backlog} unconsumed bytes and its maxBacklogBytes is {limit}; try \
             again once its groups have caught up"
        );
        return Err(Problem::new(Code::BacklogFull, detail));
    }
    *backlog += bytes;
    Ok(())
}

fn mismatch() -> Problem {
    let fault = Invalid::new(
        "Idempotency-Key",
        "was used for other messages; use a new key for each publish",
    );
    Problem::of_field(Code::IdempotencyMismatch, fault)
}
