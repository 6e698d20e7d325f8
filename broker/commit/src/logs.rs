//! The partitions that a round has locked, and what it appends to them.

use std::{
    collections::{BTreeMap, BTreeSet},
    iter::repeat,
    ops::Range,
    sync::Arc,
};

use rowmq_engine::{Millis, Offset};
use rowmq_store::{
    Delayed, Error as StoreError, Partition, PartitionId, Result, Segment, Session, Stored,
};

use crate::round::{Round, catalog_changed};

struct Log {
    partition: Partition,
    /// The row as it was locked.
    stored: Partition,
    appended: Vec<Arc<Segment>>,
}

pub(crate) struct Logs {
    logs: BTreeMap<PartitionId, Log>,
    delayed: Vec<Delayed>,
    segment_bytes: usize,
}

impl Logs {
    pub fn new(segment_bytes: usize) -> Self {
        Self { logs: BTreeMap::new(), delayed: Vec::new(), segment_bytes }
    }

    /// Locks partitions, and appends a bounded number of their due messages.
    pub async fn lock(
        &mut self,
        tx: &mut Session,
        ids: BTreeSet<PartitionId>,
        now: Millis,
    ) -> Result<()> {
        let wanted = ids.len();
        let partitions = tx.lock_partitions(ids).await?;
        if partitions.len() != wanted {
            return Err(catalog_changed());
        }
        let mut room = 4 * Segment::TARGET_BYTES as i64;
        for mut partition in partitions {
            let (id, stored) = (partition.id, partition.clone());
            let mut due = Vec::new();
            if partition.due_at <= now && room > 0 {
                due = tx.take_due(&mut partition, now).await?;
                room -= stored.delayed_bytes - partition.delayed_bytes;
            }
            self.logs.insert(id, Log { partition, stored, appended: Vec::new() });
            self.append(id, due, now);
        }
        Ok(())
    }

    /// Whether a locked partition has due messages that are not in its log yet.
    pub fn has_overdue(&self, id: PartitionId, now: Millis) -> bool {
        self.partition(id).is_some_and(|partition| partition.due_at <= now)
    }

    /// Appends more overdue messages, in proportion to the new ones that are about to queue behind
    /// them. So the queue shrinks however fast publishers are, and the work follows the requests.
    pub async fn catch_up(
        &mut self,
        tx: &mut Session,
        id: PartitionId,
        (new_messages, new_bytes): (usize, i64),
        now: Millis,
    ) -> Result<()> {
        let Some(log) = self.logs.get_mut(&id).filter(|log| log.partition.due_at <= now) else {
            return Ok(());
        };
        let (count, bytes) = (2 * new_messages, 2 * new_bytes);
        let due = tx.take_due_within(&mut log.partition, now, count, bytes).await?;
        self.append(id, due, now);
        Ok(())
    }

    pub fn partition(&self, id: PartitionId) -> Option<&Partition> {
        self.logs.get(&id).map(|log| &log.partition)
    }

    /// Packs `messages` into new segments of a locked partition.
    pub fn append(&mut self, id: PartitionId, mut messages: Vec<Stored>, now: Millis) {
        let Some(Log { partition, appended, .. }) = self.logs.get_mut(&id) else { return };
        while !messages.is_empty() {
            let rest = messages.split_off(fitting(&messages, self.segment_bytes));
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

    pub fn delay(&mut self, id: PartitionId, due_at: Millis, message: Stored) {
        let Some(Log { partition, .. }) = self.logs.get_mut(&id) else { return };
        partition.due_at = partition.due_at.min(due_at);
        partition.delayed_count += 1;
        partition.delayed_bytes += message.record.size();
        let arrival = partition.next_arrival();
        self.delayed.push(Delayed { partition: id, due_at, arrival, message });
    }

    pub async fn save(&self, tx: &mut Session) -> Result<()> {
        let segments: Vec<&Segment> =
            self.logs.values().flat_map(|log| &log.appended).map(Arc::as_ref).collect();
        tx.append(segments).await?;
        tx.delay(&self.delayed).await?;
        let changed = self.logs.values().filter(|log| log.partition != log.stored);
        let changed: Vec<_> = changed.map(|log| log.partition.clone()).collect();
        tx.save_partitions(&changed).await
    }

    /// The ids of the topics that have new messages, delayed or not.
    pub fn grown_topics(&self) -> impl Iterator<Item = i64> {
        let changed = self.logs.values().filter(|log| log.partition != log.stored);
        changed.map(|log| log.partition.topic_id)
    }

    /// Each after the edition of its partition.
    pub fn into_segments(self) -> impl Iterator<Item = (i64, Arc<Segment>)> {
        self.logs.into_values().flat_map(|log| repeat(log.partition.edition).zip(log.appended))
    }
}

/// How many of the first `messages` make a segment.
fn fitting(messages: &[Stored], segment_bytes: usize) -> usize {
    let mut bytes = 0;
    let fit = messages.iter().take(Segment::MOST_MESSAGES).take_while(|message| {
        bytes += Segment::room_for(&message.record);
        bytes <= segment_bytes
    });
    fit.count().max(1)
}

impl Round<'_> {
    /// The segment that holds the start of `offsets`: from this round, the cache or the database.
    /// A read from the database brings the rest of `offsets` into the cache.
    pub async fn segment(
        &mut self,
        partition: PartitionId,
        edition: i64,
        offsets: Range<Offset>,
    ) -> Result<Arc<Segment>> {
        let holds_start = |segment: &&Arc<Segment>| segment.from(offsets.start).is_some();
        let own =
            self.logs.logs.get(&partition).and_then(|log| log.appended.iter().find(holds_start));
        if let Some(segment) =
            own.cloned().or_else(|| self.caches.segment(partition, edition, offsets.start))
        {
            return Ok(segment);
        }
        let read: Vec<_> =
            self.tx.segments(partition, offsets.clone()).await?.into_iter().map(Arc::new).collect();
        let first = read.first().filter(holds_start).cloned();
        self.caches.keep_segments(repeat(edition).zip(read));
        first.ok_or(StoreError::Damaged("segment"))
    }
}
