//! What this broker last saw of partitions, cursors and consumers.
//!
//! A batch plans by these hints before it has asked the database. It then either reads the rows, or
//! sends guards that check the hints. So a wrong hint costs a round trip, and nothing else.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    hash::Hash,
};

use rowmq_engine::{Millis, Offset, Progress};
use rowmq_store::{
    ClockSample, ConsumerLiveness, CursorId, CursorSnapshot, Partition, PartitionId,
};

use crate::{clock::ClockEstimate, heartbeats::ConsumerKey};

/// The most hints of one kind. At this number, all of that kind are dropped.
const MAX_HINTS: usize = 1 << 15;

/// A snapshot of each cursor that a batch watches.
pub(crate) type Snapshots = BTreeMap<CursorId, CursorSnapshot>;

/// How many more reads must find a row unchanged, before a batch assumes the row instead of reading
/// it. A row that another broker has just written will probably be written by that broker again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Doubt(u8);

impl Doubt {
    pub const NONE: Self = Self(0);

    pub fn record_read(&mut self, has_changed: bool) {
        self.0 = if has_changed { 8 } else { self.0.saturating_sub(1) };
    }
}

#[derive(Debug)]
struct PartitionHint {
    head: Offset,
    due_at: Millis,
    /// The whole row, unless the partition has changed since this broker last locked it.
    row: Option<Partition>,
    doubt: Doubt,
}

impl Default for PartitionHint {
    fn default() -> Self {
        Self { head: Offset(0), due_at: Millis::NEVER, row: None, doubt: Doubt::NONE }
    }
}

#[derive(Debug)]
struct CursorHint {
    progress: Progress,
    doubt: Doubt,
}

#[derive(Debug, Default)]
pub(crate) struct Hints {
    pub clock: Option<ClockEstimate>,
    partitions: HashMap<PartitionId, PartitionHint>,
    cursors: HashMap<CursorId, CursorHint>,
    consumers: HashMap<ConsumerKey, ConsumerLiveness>,
    /// How many running batches of this broker lock each partition.
    writers: HashMap<PartitionId, usize>,
}

/// The hints for the cursors that a batch watches.
#[derive(Debug, Default)]
pub(crate) struct Expected {
    pub snapshots: Snapshots,
    /// The cursors that another broker has lately written, or whose partitions it has.
    pub doubtful: BTreeSet<CursorId>,
    /// Some cursor has never been read, and is only taken to be at the start of its log.
    pub has_unknown: bool,
}

impl Hints {
    pub fn record_clock(&mut self, sample: &ClockSample) {
        self.clock = Some(ClockEstimate::with_sample(self.clock, sample));
    }

    pub fn expected(&self, watched: impl Iterator<Item = (CursorId, PartitionId)>) -> Expected {
        let mut expected = Expected::default();
        for (cursor, partition) in watched {
            let (of_cursor, of_log) = (self.cursors.get(&cursor), self.partitions.get(&partition));
            let mut snapshot = idle_snapshot(cursor, partition, Offset(0));
            if let Some(PartitionHint { head, due_at, .. }) = of_log {
                (snapshot.head, snapshot.delayed_due_at) = (*head, *due_at);
            }
            snapshot.progress = of_cursor.map_or(snapshot.progress, |hint| hint.progress);
            expected.snapshots.insert(cursor, snapshot);
            expected.has_unknown |= of_cursor.is_none() || of_log.is_none();
            if self.doubts_cursor(cursor) || of_log.is_some_and(|hint| hint.doubt != Doubt::NONE) {
                expected.doubtful.insert(cursor);
            }
        }
        expected
    }

    pub fn cursor(&self, id: CursorId) -> Option<&Progress> {
        self.cursors.get(&id).map(|hint| &hint.progress)
    }

    pub fn doubts_cursor(&self, id: CursorId) -> bool {
        self.cursors.get(&id).is_some_and(|hint| hint.doubt != Doubt::NONE)
    }

    /// The row of a partition, if a batch that is its only writer may assume it.
    pub fn trusted_partition(&self, id: PartitionId) -> Option<&Partition> {
        let hint = self.partitions.get(&id).filter(|hint| hint.doubt == Doubt::NONE)?;
        hint.row.as_ref().filter(|_| self.writers(id) <= 1)
    }

    pub fn consumer(&self, key: &ConsumerKey) -> Option<ConsumerLiveness> {
        self.consumers.get(key).copied()
    }

    /// How many running batches of this broker lock a partition.
    pub fn writers(&self, id: PartitionId) -> usize {
        self.writers.get(&id).copied().unwrap_or_default()
    }

    pub fn add_writer(&mut self, id: PartitionId) {
        *self.writers.entry(id).or_default() += 1;
    }

    pub fn remove_writer(&mut self, id: PartitionId) {
        if let Some(count) = self.writers.remove(&id).filter(|count| *count > 1) {
            self.writers.insert(id, count - 1);
        }
    }

    /// Records a partition as a batch has just locked it.
    pub fn record_locked_partition(&mut self, row: &Partition) {
        let is_only_writer = self.writers(row.id) <= 1;
        if let Some(hint) = self.partitions.get_mut(&row.id).filter(|_| is_only_writer) {
            let is_same =
                hint.row.as_ref().map_or(hint.head >= row.head, |it| it.has_same_head(row));
            hint.doubt.record_read(!is_same);
        }
        self.record_partition(row);
    }

    /// Records a partition as a batch has left it.
    pub fn record_partition(&mut self, row: &Partition) {
        let hint = entry(&mut self.partitions, row.id, PartitionHint::default);
        // Two batches may end in another order than they have committed in.
        if row.head >= hint.head {
            (hint.head, hint.due_at, hint.row) = (row.head, row.due_at, Some(row.clone()));
        }
    }

    /// Records a snapshot that a batch has read in place of `expected`.
    pub fn record_snapshot(&mut self, expected: &CursorSnapshot, read: &CursorSnapshot) {
        if !self.is_other_than_hint(read.cursor, &read.progress) {
            self.record_cursor_read(read.cursor, false);
        }
        self.record_cursor(read.cursor, read.progress);
        if self.writers(read.partition) > 0 {
            return;
        }
        let is_known = self.partitions.contains_key(&read.partition);
        let hint = entry(&mut self.partitions, read.partition, PartitionHint::default);
        // If the hint has changed, a batch has ended meanwhile, and may have been later than the read.
        if (hint.head, hint.due_at) == (expected.head, expected.delayed_due_at) {
            let has_changed = (hint.head, hint.due_at) != (read.head, read.delayed_due_at);
            hint.doubt.record_read(has_changed && is_known);
            hint.row.take_if(|_| has_changed);
            (hint.head, hint.due_at) = (read.head, read.delayed_due_at);
        }
    }

    /// Whether a cursor has a hint, and has made or ended deliveries since.
    pub fn is_other_than_hint(&self, id: CursorId, progress: &Progress) -> bool {
        let position = |it: &Progress| (it.next, it.in_flight);
        self.cursors.get(&id).is_some_and(|hint| position(&hint.progress) != position(progress))
    }

    /// Records whether a read has found that another broker has changed a cursor.
    pub fn record_cursor_read(&mut self, id: CursorId, has_changed: bool) {
        if let Some(hint) = self.cursors.get_mut(&id) {
            hint.doubt.record_read(has_changed);
        }
    }

    pub fn record_cursor(&mut self, id: CursorId, progress: Progress) {
        let new = || CursorHint { progress, doubt: Doubt::NONE };
        entry(&mut self.cursors, id, new).progress = progress;
    }

    pub fn record_consumer(&mut self, key: ConsumerKey, liveness: Option<ConsumerLiveness>) {
        match liveness {
            Some(liveness) => *entry(&mut self.consumers, key, || liveness) = liveness,
            None => drop(self.consumers.remove(&key)),
        }
    }
}

fn entry<K: Eq + Hash, V>(hints: &mut HashMap<K, V>, key: K, new: impl FnOnce() -> V) -> &mut V {
    if hints.len() >= MAX_HINTS && !hints.contains_key(&key) {
        hints.clear();
    }
    hints.entry(key).or_insert_with(new)
}

/// The snapshot of a cursor that has settled a whole log, which ends at `head`.
pub(crate) fn idle_snapshot(
    cursor: CursorId,
    partition: PartitionId,
    head: Offset,
) -> CursorSnapshot {
    let progress = Progress::starting_at(head, 0);
    CursorSnapshot {
        cursor,
        partition,
        head,
        tail: Offset(0),
        delayed_due_at: Millis::NEVER,
        progress,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WATCHED: (CursorId, PartitionId) = (CursorId(7), PartitionId(1));

    /// Reads a snapshot whose log ends at `head`, and returns whether the cursor is then doubtful.
    fn read(hints: &mut Hints, head: i64) -> bool {
        let expected = hints.expected([WATCHED].into_iter()).snapshots[&WATCHED.0];
        hints.record_snapshot(&expected, &idle_snapshot(WATCHED.0, WATCHED.1, Offset(head)));
        !hints.expected([WATCHED].into_iter()).doubtful.is_empty()
    }

    #[test]
    fn a_change_by_another_broker_is_doubted_until_reads_agree_again() {
        let hints = &mut Hints::default();
        assert!(hints.expected([WATCHED].into_iter()).has_unknown);
        assert!(!read(hints, 5), "the first read is no change");
        let doubts = [6; 10].map(|head| read(hints, head));
        assert_eq!(doubts.iter().filter(|is_doubtful| **is_doubtful).count(), 8);
        assert!(!doubts[9]);
    }

    #[test]
    fn a_change_by_a_running_batch_of_this_broker_is_not_doubted() {
        let hints = &mut Hints::default();
        read(hints, 5);
        hints.add_writer(WATCHED.1);
        assert!(!read(hints, 6));
        hints.remove_writer(WATCHED.1);
        assert!(read(hints, 7));
    }
}
