//! A round's publications: plain ones, prepares, those that acks carry, and the outbox's.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use rowmq_api::{Code, Invalid, MessageId, Problem};
use rowmq_store::{Answered, DedupKey, PartitionId, RequestKey, Result, Topic};

use crate::{
    decide::{Deciding, Preparing},
    dedup::Dedup,
    intake::{Intake, Placed, partition_for},
    job::{Job, Target, Work},
    publication::{Occasion, Publication},
    round::Round,
    storage::Snapshot,
};

/// Twice the messages, because it is not yet known which of them are delayed. A prepare's never are,
/// which leaves it an id for its transaction.
pub(crate) fn ids_needed(jobs: &[Job]) -> i64 {
    let count = |job: &Job| match &job.work {
        Work::Publish(publication) => publication.messages.len() as i64,
        _ => 0,
    };
    2 * jobs.iter().map(count).sum::<i64>()
}

struct Routed<'a> {
    job: usize,
    occasion: &'a Occasion,
    topics: Vec<&'a Topic>,
    messages: Vec<Placed<'a>>,
    request: Option<(RequestKey, i64)>,
}

impl<'a> Routed<'a> {
    fn new(
        round: &Round,
        snapshot: &'a Snapshot,
        job: usize,
        publication: &'a Publication,
    ) -> Result<Self, Problem> {
        let Publication { occasion, messages, idempotency, .. } = publication;
        publication.check_token(&snapshot.catalog)?;
        let mut topics: Vec<&Topic> = Vec::new();
        for destination in &publication.topics {
            let topic = snapshot.topic(&destination.name)?;
            destination.check_size(&topic.spec)?;
            topics.push(topic);
        }
        let mut counts = vec![0; topics.len()];
        messages.iter().for_each(|message| counts[message.topic] += 1);
        let turns = topics.iter().zip(counts);
        let mut turns: Vec<_> = turns.map(|(it, n)| round.caches.take_turns(it.id, n)).collect();
        let messages = messages.iter().map(|message| {
            let (topic, record) = (topics[message.topic], message.record.clone());
            turns[message.topic] += 1;
            let partition = partition_for(topic, &record, turns[message.topic]);
            let dedup = message.dedup.map(|digest| DedupKey::new(topic.id, &digest));
            Placed {
                topic,
                partition,
                record,
                timing: message.timing,
                dedup,
                dedup_for: message.dedup_for,
            }
        });
        let messages = messages.collect();
        let scope = match (occasion, topics.first()) {
            (Occasion::Plain, Some(topic)) => topic.id,
            _ => 0,
        };
        let request =
            idempotency.as_ref().map(|it| (RequestKey::new(scope, &it.digest), it.content));
        Ok(Self { job, occasion, topics, messages, request })
    }

    fn is_carried(&self) -> bool {
        matches!(self.occasion, Occasion::Ack { .. })
    }

    fn outbox_rows(&self) -> &'a [i64] {
        if let Occasion::Outbox(rows) = self.occasion { rows } else { &[] }
    }
}

/// A publication that nothing stands in the way of, by its place among the round's.
pub(crate) struct Admitted(usize);

#[derive(Default)]
pub(crate) struct Publishing<'a> {
    pub intake: Intake,
    /// In the order of their jobs.
    publishes: Vec<Routed<'a>>,
    tended: Vec<&'a Topic>,
    preparing: Preparing,
    answered: HashMap<RequestKey, Answered>,
    new_answers: Vec<(RequestKey, Answered)>,
    published_rows: Vec<i64>,
}

impl<'a> Publishing<'a> {
    /// Refuses the publications that the catalog rules out, and routes the rest.
    pub fn plan(round: &mut Round, snapshot: &'a Snapshot, jobs: &'a [Job]) -> Self {
        let mut plan = Self { preparing: Preparing::new(snapshot), ..Self::default() };
        for (index, job) in jobs.iter().enumerate() {
            let planned = match (&job.work, &job.target) {
                _ if round.outcomes[index].is_refused() => continue,
                (Work::Publish(publication), _) => Routed::new(round, snapshot, index, publication)
                    .map(|routed| plan.publishes.push(routed)),
                (_, Target::Topic(name)) => snapshot.topic(name).map(|it| plan.tended.push(it)),
                _ => continue,
            };
            planned.unwrap_or_else(|problem| round.outcomes[index].refuse(problem));
        }
        plan
    }

    /// Drops the outbox's publications that another broker has been quicker with, even in part.
    pub async fn claim_outbox_rows(&mut self, round: &mut Round<'_>) -> Result<()> {
        let ids = self.publishes.iter().flat_map(Routed::outbox_rows).copied().collect();
        let mut free: HashSet<_> = round.tx.lock_outbox(ids).await?.into_iter().collect();
        self.publishes.retain(|publish| {
            let is_whole = publish.outbox_rows().iter().all(|id| free.remove(id));
            if !is_whole {
                let problem = Problem::new(Code::Conflict, "another broker has taken the rows");
                round.outcomes[publish.job].refuse(problem);
            }
            is_whole
        });
        Ok(())
    }

    /// The partitions to lock. A limit on the backlog is a limit on all of a topic's together.
    pub fn partitions(&self) -> impl Iterator<Item = PartitionId> {
        let whole = self.limited().chain(self.tended.iter().copied());
        self.messages().map(|message| message.partition).chain(whole.flat_map(Topic::partitions))
    }

    fn messages(&self) -> impl Iterator<Item = &Placed<'a>> {
        self.publishes.iter().flat_map(|publish| &publish.messages)
    }

    fn limited(&self) -> impl Iterator<Item = &'a Topic> {
        let topics = self.publishes.iter().flat_map(|publish| &publish.topics).copied();
        topics.filter(|topic| topic.spec.max_backlog_bytes.is_some())
    }

    /// Readies the intake once the logs are locked, with ids from `first_id` on.
    pub async fn open(
        &mut self,
        round: &mut Round<'_>,
        first_id: i64,
        deciding: &Deciding<'a>,
    ) -> Result<()> {
        let mut incoming = BTreeMap::<PartitionId, (usize, i64)>::new();
        for message in self.messages().chain(deciding.messages()) {
            if round.logs.has_overdue(message.partition, round.now) {
                let (count, bytes) = incoming.entry(message.partition).or_default();
                (*count, *bytes) = (*count + 1, *bytes + message.record.size());
            }
        }
        for (partition, new) in incoming {
            round.logs.catch_up(&mut round.tx, partition, new, round.now).await?;
        }
        let keys = self.messages().chain(deciding.messages()).filter_map(|it| it.dedup.clone());
        let keys = keys.collect();
        let dedup = Dedup::load(round, keys).await?;
        let appended =
            self.publishes.iter().filter(|it| !matches!(it.occasion, Occasion::Prepare(_)));
        let expected = appended.flat_map(|publish| &publish.messages).map(|it| it.partition);
        self.intake = Intake::new(dedup, first_id, expected);
        let limited: BTreeSet<_> = self.limited().flat_map(Topic::partitions).collect();
        self.intake.measure(round, limited.into_iter().collect()).await
    }

    /// Takes in all but what acks carry, which must wait for their cursors.
    pub async fn apply(&mut self, round: &mut Round<'_>) -> Result<()> {
        self.recall(round, false).await?;
        let jobs = self.publishes.iter().filter(|it| !it.is_carried()).map(|it| it.job);
        for job in jobs.collect::<Vec<_>>() {
            if let Some(admitted) = self.admit(round, job) {
                self.accept(round, admitted);
            }
        }
        self.intake.flush(round);
        Ok(())
    }

    /// Call once the cursors are locked, so that an ack sees what its twin on another broker did.
    pub async fn recall_acks(&mut self, round: &mut Round<'_>) -> Result<()> {
        self.recall(round, true).await
    }

    async fn recall(&mut self, round: &mut Round<'_>, carried: bool) -> Result<()> {
        let publishes = self.publishes.iter().filter(|publish| publish.is_carried() == carried);
        let keys = publishes.filter_map(|publish| Some(publish.request.as_ref()?.0.clone()));
        let keys = keys.collect();
        self.answered.extend(round.tx.answered(keys).await?);
        Ok(())
    }

    /// Gives the job its outcome instead, if it is a repeat or must be refused.
    pub fn admit(&self, round: &mut Round, job: usize) -> Option<Admitted> {
        let index = self.publishes.binary_search_by_key(&job, |publish| publish.job).ok()?;
        let (publish, outcome) = (&self.publishes[index], &mut round.outcomes[job]);
        let request = publish.request.as_ref();
        match request.and_then(|(key, content)| Some((self.answered.get(key)?, content))) {
            Some((first, content)) if first.content == *content => {
                outcome.answer.ids = first.ids.clone()
            }
            Some(_) if publish.is_carried() => outcome.refuse(stale_receipt()),
            Some(_) => outcome.refuse(mismatch()),
            // The outbox's rows are in the database already, so refusing them would save nothing.
            None if matches!(publish.occasion, Occasion::Outbox(_)) => {
                return Some(Admitted(index));
            }
            None => match self.intake.check_room(&publish.messages) {
                Ok(()) => return Some(Admitted(index)),
                Err(problem) => outcome.refuse(problem),
            },
        }
        None
    }

    pub fn accept(&mut self, round: &mut Round, Admitted(index): Admitted) {
        let (publish, intake) = (&self.publishes[index], &mut self.intake);
        let Routed { job, topics, messages, .. } = publish;
        let ids: Vec<MessageId> = match publish.occasion {
            Occasion::Prepare(checks) => {
                self.preparing.add(round.now, intake, checks, topics, messages)
            }
            _ => messages.iter().map(|message| intake.add(round, message, None)).collect(),
        };
        self.published_rows.extend(publish.outbox_rows());
        if let Some((key, content)) = publish.request.clone() {
            let answer = Answered { content, ids: ids.clone() };
            self.answered.insert(key.clone(), answer.clone());
            self.new_answers.push((key, answer));
        }
        round.outcomes[*job].answer.ids = ids;
    }

    /// Call before the logs are saved.
    pub async fn save(mut self, round: &mut Round<'_>) -> Result<()> {
        self.intake.flush(round);
        self.intake.dedup.save(round).await?;
        round.tx.remember(&self.new_answers, round.now).await?;
        round.tx.delete_from_outbox(self.published_rows).await?;
        self.preparing.save(round).await
    }
}

fn mismatch() -> Problem {
    let fault = Invalid::new(
        "Idempotency-Key",
        "was used for other messages; use a new key for each publish",
    );
    Problem::of_field(Code::IdempotencyMismatch, fault)
}

pub(crate) fn stale_receipt() -> Problem {
    let reason = "has one that is stale or acked already, so nothing was acked or published; \
                  release the others, and handle the messages when they come again";
    Problem::of_field(Code::StaleReceipt, Invalid::new("receipts", reason))
}
