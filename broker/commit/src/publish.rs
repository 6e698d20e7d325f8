//! The publishes of a batch: plain publishes, prepares, acks that publish, and rows of the outbox.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    mem::take,
};

use rowmq_api::{Code, Invalid, MessageId, Problem};
use rowmq_engine::Millis;
use rowmq_store::{
    DedupKey, IdempotencyKey, IdempotencyRecord, OutboxId, PartitionId, Result, Topic,
};

use crate::{
    appender::{Appender, RoutedMessage},
    batch_tx::BatchTx,
    dedup::Dedup,
    job::{Job, Target, Work},
    load::Loaded,
    logs::Volume,
    publication::{Publication, PublishKind},
    storage::Snapshot,
    transactions::{TxnPreparation, TxnResolution},
};

/// Reserves two ids for each message: one in its partition's consecutive range, and a spare that is
/// used if the message is delayed. A prepare uses no partition range, so it always has an id left
/// for the transaction.
pub(crate) fn ids_needed(jobs: &[Job]) -> i64 {
    let count = |job: &Job| match &job.work {
        Work::Publish(publication) => publication.messages.len() as i64,
        _ => 0,
    };
    2 * jobs.iter().map(count).sum::<i64>()
}

/// A publication whose messages have partitions.
struct RoutedPublication<'a> {
    job: usize,
    kind: &'a PublishKind,
    topics: Vec<&'a Topic>,
    messages: Vec<RoutedMessage<'a>>,
    idempotency: Option<IdempotencyCheck>,
}

/// What is compared with a stored idempotency record.
#[derive(Clone)]
struct IdempotencyCheck {
    key: IdempotencyKey,
    content_hash: i64,
}

impl<'a> RoutedPublication<'a> {
    fn new(
        batch: &mut BatchTx,
        snapshot: &'a Snapshot,
        job: usize,
        publication: &'a Publication,
    ) -> Result<Self, Problem> {
        let Publication { kind, messages, idempotency, .. } = publication;
        let mut topics: Vec<&Topic> = Vec::new();
        for destination in &publication.topics {
            let topic = snapshot.topic(&destination.name)?;
            destination.check_size(&topic.spec)?;
            topics.push(topic);
        }
        let messages = messages.iter().map(|message| {
            let topic = topics[message.topic];
            let record = message.record.clone();
            let partition = batch.round_robin.partition_for(&batch.caches, topic, &record);
            let dedup = message.dedup.map(|digest| DedupKey::new(topic.id, &digest));
            RoutedMessage {
                topic,
                partition,
                record,
                timing: message.timing,
                dedup,
                dedup_window: message.dedup_window,
            }
        });
        let messages = messages.collect();
        let scope = match (kind, topics.first()) {
            (PublishKind::Plain, Some(topic)) => Some(topic.id),
            _ => None,
        };
        let idempotency = idempotency.as_ref().map(|it| IdempotencyCheck {
            key: IdempotencyKey::new(scope, &it.digest),
            content_hash: it.content_hash,
        });
        Ok(Self { job, kind, topics, messages, idempotency })
    }

    fn is_ack(&self) -> bool {
        matches!(self.kind, PublishKind::Ack { .. })
    }

    fn outbox_rows(&self) -> &'a [OutboxId] {
        if let PublishKind::Outbox(rows) = self.kind { rows } else { &[] }
    }
}

/// A publication that has passed `admit`, as its index among the batch's publications.
pub(crate) struct Admitted(usize);

/// The publishing side of a batch.
#[derive(Default)]
pub(crate) struct Publishing<'a> {
    pub appender: Appender,
    /// In the order of their jobs.
    publishes: Vec<RoutedPublication<'a>>,
    /// Topics with a [`Work::ProcessTimers`] job. Locking their partitions appends their due
    /// messages.
    timer_topics: Vec<&'a Topic>,
    preparation: TxnPreparation,
    /// The idempotency records that were read, and those that this batch has added.
    idempotency_records: HashMap<IdempotencyKey, IdempotencyRecord>,
    new_idempotency_records: Vec<(IdempotencyKey, IdempotencyRecord)>,
    /// The outbox rows to delete.
    published_outbox_rows: Vec<OutboxId>,
}

impl<'a> Publishing<'a> {
    /// Refuses the publications that the catalog does not allow, and routes the others.
    pub fn plan(batch: &mut BatchTx, snapshot: &'a Snapshot, jobs: &'a [Job]) -> Self {
        let mut plan = Self { preparation: TxnPreparation::new(snapshot), ..Self::default() };
        for (index, job) in jobs.iter().enumerate() {
            let planned = match (&job.work, &job.target) {
                _ if batch.outcomes[index].is_refused() => continue,
                (Work::Publish(publication), _) => {
                    RoutedPublication::new(batch, snapshot, index, publication)
                        .map(|routed| plan.publishes.push(routed))
                }
                (_, Target::Topic(name)) => {
                    snapshot.topic(name).map(|it| plan.timer_topics.push(it))
                }
                _ => continue,
            };
            planned.unwrap_or_else(|problem| batch.outcomes[index].refuse(problem));
        }
        plan
    }

    /// Locks the outbox rows. Refuses a publication if another broker has already published any of
    /// its rows.
    pub async fn lock_outbox_rows(&mut self, batch: &mut BatchTx<'_>) -> Result<()> {
        let ids = self.publishes.iter().flat_map(RoutedPublication::outbox_rows).copied().collect();
        let mut locked_rows: HashSet<_> =
            batch.tx.lock_outbox_rows(ids).await?.into_iter().collect();
        self.publishes.retain(|publish| {
            let has_all_rows = publish.outbox_rows().iter().all(|id| locked_rows.remove(id));
            if !has_all_rows {
                let problem = Problem::new(Code::Conflict, "another broker has taken the rows");
                batch.outcomes[publish.job].refuse(problem);
            }
            has_all_rows
        });
        Ok(())
    }

    /// The partitions to lock. A backlog limit covers a whole topic, so the publishes to such a
    /// topic take turns at its first partition.
    pub async fn partitions(
        &self,
        batch: &mut BatchTx<'_>,
        resolution: &TxnResolution<'a>,
    ) -> Result<BTreeSet<PartitionId>> {
        let mut partitions = BTreeSet::new();
        partitions.extend(self.all_messages(resolution).map(|message| message.partition));
        partitions.extend(self.limited_topics().into_iter().map(|topic| topic.partition(0)));
        for topic in &self.timer_topics {
            match topic.spec.partitions {
                1 => partitions.extend(topic.partitions()),
                _ => partitions.extend(batch.tx.list_due_partitions(topic).await?),
            }
        }
        Ok(partitions)
    }

    fn all_messages<'s>(
        &'s self,
        resolution: &'s TxnResolution<'a>,
    ) -> impl Iterator<Item = &'s RoutedMessage<'a>> {
        self.publishes.iter().flat_map(|publish| &publish.messages).chain(resolution.messages())
    }

    /// About how many messages this batch appends to each partition before its receives run.
    pub fn incoming(
        &self,
        resolution: &TxnResolution<'a>,
        now: Millis,
    ) -> HashMap<PartitionId, i64> {
        let is_appended = |it: &&RoutedPublication| {
            matches!(it.kind, PublishKind::Plain | PublishKind::Outbox(_))
        };
        let published = self.publishes.iter().filter(is_appended).flat_map(|it| &it.messages);
        let mut counts = BTreeMap::new();
        for message in
            published.chain(resolution.messages()).filter(|it| it.timing.due_at(now).is_none())
        {
            *counts.entry(message.partition).or_default() += 1;
        }
        counts.into_iter().collect()
    }

    /// The topics that have a backlog limit.
    pub fn limited_topics(&self) -> Vec<&'a Topic> {
        let topics = self.publishes.iter().flat_map(|publish| &publish.topics).copied();
        let limited = topics.filter(|topic| topic.spec.max_backlog_bytes.is_some());
        BTreeMap::from_iter(limited.map(|topic| (topic.id, topic))).into_values().collect()
    }

    pub fn idempotency_keys(&self) -> Vec<IdempotencyKey> {
        self.publishes.iter().filter_map(|it| Some(it.idempotency.as_ref()?.key.clone())).collect()
    }

    pub fn dedup_keys(&self, resolution: &TxnResolution<'a>) -> Vec<DedupKey> {
        self.all_messages(resolution).filter_map(|message| message.dedup.clone()).collect()
    }

    /// Appends overdue delayed messages, and takes its records from `loaded`. The logs must be open.
    /// New messages get ids from `first_id` on.
    pub async fn start_appending(
        &mut self,
        batch: &mut BatchTx<'_>,
        first_id: i64,
        resolution: &TxnResolution<'a>,
        loaded: &mut Loaded,
    ) -> Result<()> {
        let mut incoming = BTreeMap::<PartitionId, Volume>::new();
        for message in self.all_messages(resolution) {
            if batch.logs.has_overdue(message.partition, batch.now) {
                let volume = incoming.entry(message.partition).or_default();
                volume.messages += 1;
                volume.bytes += message.record.size();
            }
        }
        for (partition, new) in incoming {
            batch.logs.catch_up(batch.tx, partition, new, batch.now).await?;
        }
        self.idempotency_records = take(&mut loaded.idempotency_records);
        let dedup = Dedup::new(take(&mut loaded.dedup_records), batch.now);
        let appended =
            self.publishes.iter().filter(|it| !matches!(it.kind, PublishKind::Prepare(_)));
        let expected = appended.flat_map(|publish| &publish.messages).map(|it| it.partition);
        self.appender = Appender::new(dedup, take(&mut loaded.backlogs), first_id, expected);
        Ok(())
    }

    /// Applies every publication except the acks that publish, which depend on their cursors.
    pub fn apply(&mut self, batch: &mut BatchTx) {
        let jobs = self.publishes.iter().filter(|it| !it.is_ack()).map(|it| it.job);
        for job in jobs.collect::<Vec<_>>() {
            if let Some(admitted) = self.admit(batch, job) {
                self.accept(batch, admitted);
            }
        }
        self.appender.flush(batch);
    }

    /// Checks whether the publication of `job` may be stored. If it is a retry or must be refused,
    /// sets the job's outcome and returns `None`.
    pub fn admit(&self, batch: &mut BatchTx, job: usize) -> Option<Admitted> {
        let index = self.publishes.binary_search_by_key(&job, |publish| publish.job).ok()?;
        let publish = &self.publishes[index];
        let outcome = &mut batch.outcomes[job];
        let check = publish.idempotency.as_ref();
        match check.and_then(|it| Some((self.idempotency_records.get(&it.key)?, it.content_hash))) {
            Some((first, content_hash)) if first.content_hash == content_hash => {
                outcome.result.ids = first.ids.clone()
            }
            Some(_) if publish.is_ack() => outcome.refuse(stale_receipt()),
            Some(_) => outcome.refuse(idempotency_mismatch()),
            // The outbox's rows are in the database already, so refusing them would save nothing.
            None if matches!(publish.kind, PublishKind::Outbox(_)) => {
                return Some(Admitted(index));
            }
            None => match self.appender.check_backlog(&publish.messages) {
                Ok(()) => return Some(Admitted(index)),
                Err(problem) => outcome.refuse(problem),
            },
        }
        None
    }

    /// Stores an admitted publication, in memory until `save`.
    pub fn accept(&mut self, batch: &mut BatchTx, Admitted(index): Admitted) {
        let publish = &self.publishes[index];
        let appender = &mut self.appender;
        let RoutedPublication { job, topics, messages, .. } = publish;
        let ids: Vec<MessageId> = match publish.kind {
            PublishKind::Prepare(checks) => {
                self.preparation.add(batch.now, appender, checks, topics, messages)
            }
            _ => messages.iter().map(|message| appender.add(batch, message, None)).collect(),
        };
        self.published_outbox_rows.extend(publish.outbox_rows());
        if let Some(IdempotencyCheck { key, content_hash }) = publish.idempotency.clone() {
            let record = IdempotencyRecord { content_hash, ids: ids.clone() };
            self.idempotency_records.insert(key.clone(), record.clone());
            self.new_idempotency_records.push((key, record));
        }
        batch.outcomes[*job].result.ids = ids;
    }

    /// Call this before the logs are saved, because it appends the messages of acks to them.
    pub async fn save(mut self, batch: &mut BatchTx<'_>) -> Result<()> {
        self.appender.flush(batch);
        self.appender.dedup.save(batch).await?;
        batch.tx.insert_idempotency_records(&self.new_idempotency_records, batch.now).await?;
        batch.tx.delete_outbox_rows(self.published_outbox_rows).await?;
        self.preparation.save(batch).await
    }
}

fn idempotency_mismatch() -> Problem {
    let invalid = Invalid::new(
        "Idempotency-Key",
        "was used for other messages; use a new key for each publish",
    );
    Problem::of_field(Code::IdempotencyMismatch, invalid)
}

pub(crate) fn stale_receipt() -> Problem {
    let reason = "has one that is stale or acked already, so nothing was acked or published; \
                  release the others, and handle the messages when they come again";
    Problem::of_field(Code::StaleReceipt, Invalid::new("receipts", reason))
}
