//! The one way by which new messages get into a round's logs.

use std::collections::{BTreeMap, HashMap};

use rowmq_api::{Code, MessageId, Problem, Span};
use rowmq_engine::route;
use rowmq_store::{DedupKey, PartitionId, Record, Result, Stored, Topic};

use crate::{dedup::Dedup, publication::Timing, round::Round};

/// A message that has been routed.
pub(crate) struct Placed<'a> {
    pub topic: &'a Topic,
    pub partition: PartitionId,
    pub record: Record,
    pub timing: Timing,
    pub dedup: Option<DedupKey>,
    /// Instead of the topic's `dedupWindow`.
    pub dedup_for: Option<Span>,
}

/// The partition for `record`. `turn` counts the topic's messages, to spread them.
pub(crate) fn partition_for(topic: &Topic, record: &Record, turn: u64) -> PartitionId {
    let spec = &topic.spec;
    topic.id + i64::from(route(spec.routing, spec.partitions, record.entry().key, turn))
}

#[derive(Default)]
pub(crate) struct Intake {
    pub dedup: Dedup,
    /// Each partition's new ids run on without a gap, so that a segment can be found from an id by
    /// its first one.
    next_ids: BTreeMap<PartitionId, i64>,
    /// For what does not join a log now.
    next_loose_id: i64,
    /// Not yet packed into segments.
    added: BTreeMap<PartitionId, Vec<Stored>>,
    /// For each limited topic, the bytes that are delayed or that its slowest group has yet to settle.
    backlogs: HashMap<i64, i64>,
}

impl Intake {
    /// Sets ids aside, from `first_id` on, for one message in each of `expected`.
    pub fn new(dedup: Dedup, first_id: i64, expected: impl Iterator<Item = PartitionId>) -> Self {
        let mut intake = Self { dedup, next_loose_id: first_id, ..Self::default() };
        let mut counts = BTreeMap::<PartitionId, usize>::new();
        expected.for_each(|partition| *counts.entry(partition).or_default() += 1);
        for (partition, count) in counts {
            let first = intake.take_loose_ids(count);
            intake.next_ids.insert(partition, first);
        }
        intake
    }

    /// The first of `count` consecutive ids.
    pub fn take_loose_ids(&mut self, count: usize) -> i64 {
        self.next_loose_id += count as i64;
        self.next_loose_id - count as i64
    }

    /// Measures the backlogs of topics, from all of their partitions, which must be locked.
    pub async fn measure(&mut self, round: &mut Round<'_>, ids: Vec<PartitionId>) -> Result<()> {
        let settled = round.tx.settled_bytes(ids.clone()).await?;
        for partition in ids.into_iter().filter_map(|id| round.logs.partition(id)) {
            let done = settled.get(&partition.id).unwrap_or(&partition.tail_bytes);
            *self.backlogs.entry(partition.topic_id).or_default() +=
                (partition.head_bytes - done).max(0) + partition.delayed_bytes;
        }
        Ok(())
    }

    /// Refuses `messages` if one that is no repeat goes to a topic whose backlog is full.
    pub fn check_room(&self, messages: &[Placed]) -> Result<(), Problem> {
        for Placed { topic, dedup, .. } in messages {
            if let Some(limit) = topic.spec.max_backlog_bytes
                && let Some(backlog) = self.backlogs.get(&topic.id).filter(|it| **it >= limit)
                && self.dedup.original(dedup.as_ref()).is_none()
            {
                let detail = format!(
                    "topic {} holds {backlog} unconsumed bytes and its maxBacklogBytes is {limit}; \
                     try again once its groups have caught up",
                    topic.name
                );
                return Err(Problem::new(Code::BacklogFull, detail));
            }
        }
        Ok(())
    }

    /// Takes a message in, under `id` if it has one already. A repeat is dropped, and gets the id
    /// of its original.
    pub fn add(&mut self, round: &mut Round, message: &Placed, id: Option<MessageId>) -> MessageId {
        let Placed { topic, partition, timing, .. } = *message;
        if let Some(original) = self.dedup.original(message.dedup.as_ref()) {
            return original;
        }
        // A new message must not overtake overdue ones, so it waits behind them as one that is due.
        let is_behind = round.logs.has_overdue(partition, round.now);
        let due_at = timing.due_at(round.now).or(is_behind.then_some(round.now));
        let id = id.unwrap_or_else(|| {
            let reserved = self.next_ids.get_mut(&partition).filter(|_| due_at.is_none());
            let next = reserved.unwrap_or(&mut self.next_loose_id);
            *next += 1;
            MessageId(*next - 1)
        });
        let window = message.dedup_for.unwrap_or(topic.spec.dedup_window);
        self.dedup.note(round, window, message.dedup.as_ref(), id);
        if let Some(backlog) = self.backlogs.get_mut(&topic.id) {
            *backlog += message.record.size();
        }
        let message = Stored { id, published_at: round.now, record: message.record.clone() };
        match due_at {
            Some(due_at) => round.logs.delay(partition, due_at, message),
            None => self.added.entry(partition).or_default().push(message),
        }
        id
    }

    /// Appends what has been added since the last call.
    pub fn flush(&mut self, round: &mut Round) {
        for (partition, messages) in std::mem::take(&mut self.added) {
            round.logs.append(partition, messages, round.now);
        }
    }
}
