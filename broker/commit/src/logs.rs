//! The partitions that a batch has locked, and what the batch appends to them.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
};

use rowmq_engine::{Millis, Offset};
use rowmq_store::{
    DelayedMessage, Error as StoreError, Partition, PartitionId, Result, Segment, Session,
    StoredMessage, TopicId,
};

use crate::{batch_tx::BatchTx, caches::Caches};

struct LockedLog {
    partition: Partition,
    /// The row as it was locked.
    stored: Partition,
    appended: Vec<Arc<Segment>>,
}

/// A number of messages, and their total size.
#[derive(Clone, Copy, Default)]
pub(crate) struct Volume {
    pub messages: usize,
    pub bytes: i64,
}

pub(crate) struct LockedLogs {
    logs: BTreeMap<PartitionId, LockedLog>,
    delayed: Vec<DelayedMessage>,
    segment_bytes: usize,
    announcement: Option<Announcement>,
}

/// Tells the broker's other batches which partitions a batch is about to change, until it is
/// dropped.
struct Announcement {
    caches: Arc<Caches>,
    partitions: BTreeSet<PartitionId>,
}

impl Drop for Announcement {
    fn drop(&mut self) {
        let mut hints = self.caches.hints.lock();
        self.partitions.iter().for_each(|id| hints.remove_writer(*id));
    }
}

impl LockedLogs {
    pub fn new(segment_bytes: usize) -> Self {
        Self { logs: BTreeMap::new(), delayed: Vec::new(), segment_bytes, announcement: None }
    }

    /// Counts this batch as a writer of `partitions`.
    pub fn announce(&mut self, caches: &Arc<Caches>, partitions: &BTreeSet<PartitionId>) {
        let mut hints = caches.hints.lock();
        partitions.iter().for_each(|id| hints.add_writer(*id));
        drop(hints);
        self.announcement =
            Some(Announcement { caches: caches.clone(), partitions: partitions.clone() });
    }

    /// Takes the locked partitions, and appends a bounded number of their delayed messages that are
    /// due. The locks are held until the commit, so that offsets are in commit order.
    pub async fn open(
        &mut self,
        tx: &mut Session,
        partitions: Vec<Partition>,
        now: Millis,
    ) -> Result<()> {
        let mut bytes_left = 4 * Segment::TARGET_BYTES as i64;
        for mut partition in partitions {
            let id = partition.id;
            let stored = partition.clone();
            let mut due = Vec::new();
            if partition.due_at <= now && bytes_left > 0 {
                due = tx.take_due_delayed(&mut partition, now).await?;
                bytes_left -= stored.delayed_bytes - partition.delayed_bytes;
            }
            self.logs.insert(id, LockedLog { partition, stored, appended: Vec::new() });
            self.append(id, due, now);
        }
        Ok(())
    }

    /// Whether a locked partition has due messages that are not in its log yet.
    pub fn has_overdue(&self, id: PartitionId, now: Millis) -> bool {
        self.partition(id).is_some_and(|partition| partition.due_at <= now)
    }

    /// Appends more overdue messages: up to twice the `new` messages that are about to queue behind
    /// them. So the overdue messages get fewer however fast publishers are, and the work is in
    /// proportion to the requests.
    pub async fn catch_up(
        &mut self,
        tx: &mut Session,
        id: PartitionId,
        new: Volume,
        now: Millis,
    ) -> Result<()> {
        let Some(log) = self.logs.get_mut(&id).filter(|log| log.partition.due_at <= now) else {
            return Ok(());
        };
        let count = 2 * new.messages;
        let bytes = 2 * new.bytes;
        let due = tx.take_due_delayed_within(&mut log.partition, now, count, bytes).await?;
        self.append(id, due, now);
        Ok(())
    }

    pub fn partition(&self, id: PartitionId) -> Option<&Partition> {
        self.logs.get(&id).map(|log| &log.partition)
    }

    /// Packs `messages` into new segments of a locked partition.
    pub fn append(&mut self, id: PartitionId, mut messages: Vec<StoredMessage>, now: Millis) {
        let Some(LockedLog { partition, appended, .. }) = self.logs.get_mut(&id) else { return };
        while !messages.is_empty() {
            let rest = messages.split_off(segment_len(&messages, self.segment_bytes));
            let first_offset = partition.head;
            partition.head += messages.len() as i64;
            partition.head_bytes +=
                messages.iter().map(|message| message.record.size()).sum::<i64>();
            partition.appended_at = partition.appended_at.max(now);
            let Partition { head_bytes: end_bytes, appended_at, .. } = *partition;
            appended.push(
                Segment { partition: id, first_offset, end_bytes, appended_at, messages }.into(),
            );
            messages = rest;
        }
    }

    /// Adds a delayed message to a locked partition.
    pub fn delay(&mut self, id: PartitionId, due_at: Millis, message: StoredMessage) {
        let Some(LockedLog { partition, .. }) = self.logs.get_mut(&id) else { return };
        partition.due_at = partition.due_at.min(due_at);
        partition.delayed_count += 1;
        partition.delayed_bytes += message.record.size();
        let arrival = partition.next_arrival();
        self.delayed.push(DelayedMessage { partition: id, due_at, arrival, message });
    }

    pub async fn save(&self, tx: &mut Session) -> Result<()> {
        let segments: Vec<&Segment> =
            self.logs.values().flat_map(|log| &log.appended).map(Arc::as_ref).collect();
        tx.insert_segments(segments).await?;
        tx.insert_delayed(&self.delayed).await?;
        let changed = self.logs.values().filter(|log| log.partition != log.stored);
        let changed: Vec<_> = changed.map(|log| &log.partition).collect();
        tx.update_partition_heads(&changed).await
    }

    /// The ids of the topics that have new messages, delayed or not.
    pub fn changed_topics(&self) -> impl Iterator<Item = TopicId> {
        let changed = self.logs.values().filter(|log| log.partition != log.stored);
        changed.map(|log| log.partition.topic_id)
    }

    /// Caches the partitions and their new segments. Call this only after the commit.
    pub fn cache(self, caches: &Caches) {
        for LockedLog { partition, appended, .. } in self.logs.into_values() {
            caches.insert_segments(partition.edition, appended);
            caches.hints.lock().record_partition(&partition);
        }
    }
}

/// How many of the first `messages` fit into one segment. It is at least one.
fn segment_len(messages: &[StoredMessage], segment_bytes: usize) -> usize {
    let mut bytes = 0;
    let fit = messages.iter().take(Segment::MAX_MESSAGES).take_while(|message| {
        bytes += Segment::framed_len(&message.record);
        bytes <= segment_bytes
    });
    fit.count().max(1)
}

impl BatchTx<'_> {
    /// The segment that holds the start of `offsets`: from this batch, the cache or the database.
    /// A read from the database brings the rest of `offsets` into the cache.
    pub async fn segment(
        &mut self,
        partition: PartitionId,
        edition: i64,
        offsets: Range<Offset>,
    ) -> Result<Arc<Segment>> {
        let holds_start = |segment: &&Arc<Segment>| segment.messages_from(offsets.start).is_some();
        let appended =
            self.logs.logs.get(&partition).and_then(|log| log.appended.iter().find(holds_start));
        if let Some(segment) =
            appended.cloned().or_else(|| self.caches.segment(partition, edition, offsets.start))
        {
            return Ok(segment);
        }
        let read: Vec<_> = self
            .tx
            .list_segments(partition, offsets.clone())
            .await?
            .into_iter()
            .map(Arc::new)
            .collect();
        let first = read.first().filter(holds_start).cloned();
        self.caches.insert_segments(edition, read);
        first.ok_or(StoreError::Damaged("segment"))
    }
}
