//! Gives each new message an id, and appends it, delays it or drops it as a duplicate. Every kind
//! of publish goes through here.

use std::collections::{BTreeMap, HashMap};

use rowmq_api::{Code, MessageId, Problem, Span};
use rowmq_store::{DedupKey, PartitionId, Record, StoredMessage, Topic, TopicId};

use crate::{batch_tx::BatchTx, dedup::Dedup, publication::Timing};

/// A message whose partition has been chosen.
pub(crate) struct RoutedMessage<'a> {
    pub topic: &'a Topic,
    pub partition: PartitionId,
    pub record: Record,
    pub timing: Timing,
    pub dedup: Option<DedupKey>,
    /// Overrides the topic's `dedupWindow`.
    pub dedup_window: Option<Span>,
}

#[derive(Default)]
pub(crate) struct Appender {
    pub dedup: Dedup,
    /// The next id of each partition's range. A partition's new ids are consecutive, so that an
    /// index on each segment's first id can find any of its messages.
    next_ids: BTreeMap<PartitionId, i64>,
    /// The next id outside those ranges: for delayed messages, prepared messages and transactions.
    next_spare_id: i64,
    /// Messages that are not yet packed into segments.
    added: BTreeMap<PartitionId, Vec<StoredMessage>>,
    /// For each topic with a backlog limit, the bytes that are delayed or that its slowest group
    /// has not settled.
    backlogs: HashMap<TopicId, i64>,
}

impl Appender {
    /// Gives each partition a range of ids, starting at `first_id`. `expected` has the partition of
    /// each message that is expected.
    pub fn new(
        dedup: Dedup,
        backlogs: HashMap<TopicId, i64>,
        first_id: i64,
        expected: impl Iterator<Item = PartitionId>,
    ) -> Self {
        let mut appender = Self { dedup, backlogs, next_spare_id: first_id, ..Self::default() };
        let mut counts = BTreeMap::<PartitionId, usize>::new();
        expected.for_each(|partition| *counts.entry(partition).or_default() += 1);
        for (partition, count) in counts {
            let first = appender.take_spare_ids(count);
            appender.next_ids.insert(partition, first);
        }
        appender
    }

    /// Returns the first of `count` consecutive ids outside the partitions' ranges.
    pub fn take_spare_ids(&mut self, count: usize) -> i64 {
        self.next_spare_id += count as i64;
        self.next_spare_id - count as i64
    }

    /// Fails if a message that is not a duplicate goes to a topic whose backlog is full.
    pub fn check_backlog(&self, messages: &[RoutedMessage]) -> Result<(), Problem> {
        for RoutedMessage { topic, dedup, .. } in messages {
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

    /// Appends or delays a message, and returns its id, which is `id` if that is given. A duplicate
    /// is dropped, and the id of its original is returned.
    pub fn add(
        &mut self,
        batch: &mut BatchTx,
        message: &RoutedMessage,
        id: Option<MessageId>,
    ) -> MessageId {
        let RoutedMessage { topic, partition, timing, .. } = *message;
        if let Some(original) = self.dedup.original(message.dedup.as_ref()) {
            return original;
        }
        // A new message must not overtake delayed messages that are overdue. So it is stored as a
        // delayed message that is due now, behind them.
        let is_behind = batch.logs.has_overdue(partition, batch.now);
        let due_at = timing.due_at(batch.now).or(is_behind.then_some(batch.now));
        let id = id.unwrap_or_else(|| {
            let reserved = self.next_ids.get_mut(&partition).filter(|_| due_at.is_none());
            let next = reserved.unwrap_or(&mut self.next_spare_id);
            *next += 1;
            MessageId(*next - 1)
        });
        let window = message.dedup_window.unwrap_or(topic.spec.dedup_window);
        self.dedup.insert(batch, window, message.dedup.as_ref(), id);
        if let Some(backlog) = self.backlogs.get_mut(&topic.id) {
            *backlog += message.record.size();
        }
        let message = StoredMessage { id, published_at: batch.now, record: message.record.clone() };
        match due_at {
            Some(due_at) => batch.logs.delay(partition, due_at, message),
            None => self.added.entry(partition).or_default().push(message),
        }
        id
    }

    /// Appends what has been added since the last call.
    pub fn flush(&mut self, batch: &mut BatchTx) {
        for (partition, messages) in std::mem::take(&mut self.added) {
            batch.logs.append(partition, messages, batch.now);
        }
    }
}
