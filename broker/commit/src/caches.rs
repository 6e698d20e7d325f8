//! What a broker keeps in memory from one batch for the next.

use std::{
    collections::{BTreeSet, HashMap},
    ops::Range,
    sync::{Arc, OnceLock},
    time::Instant,
};

use parking_lot::Mutex;
use rowmq_engine::{Cursor, LeaseId, Millis, Offset};
use rowmq_store::{
    CursorId, GroupId, PartitionId, Result, Segment, ServerId, Store, StoredMessage, TopicId,
};

use crate::{group_state::CachedGroupState, hints::Hints, weighted_map::WeightedMap};

const MAX_SEGMENT_BYTES: usize = 32 << 20;
const MAX_CURSOR_BYTES: usize = 64 << 20;
const MAX_GROUP_STATE_BYTES: usize = 8 << 20;
/// What a record's allocation may take beyond its encoding.
const RECORD_OVERHEAD: usize = 96;
/// The most topics with a round-robin counter. At this number, all counters are dropped.
const MAX_COUNTERS: usize = 1 << 16;

/// The database that cached rows came from. After a fail-over or a restore, the same keys can name
/// other rows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Source {
    /// See [`Store::epoch`].
    pub epoch: u64,
    pub server: ServerId,
}

/// A broker's caches. They are replaced as a whole when their source changes, so a batch that still
/// runs on the old server cannot add to the new caches.
#[derive(Default)]
pub(crate) struct CurrentCaches {
    caches: Mutex<Arc<Caches>>,
}

impl CurrentCaches {
    /// The caches, for a batch that does not know its server yet. The batch may take ids and hints
    /// from them, but rows only if a guard checks the server.
    pub fn latest(&self) -> Arc<Caches> {
        self.caches.lock().clone()
    }

    /// The caches of `source`. If the current caches are of another source, empty caches replace
    /// them.
    pub fn of(&self, source: Source) -> Arc<Caches> {
        let mut caches = self.caches.lock();
        if *caches.source.get_or_init(|| source.clone()) != source {
            *caches = Arc::new(Caches { source: source.into(), ..Caches::default() });
        }
        caches.clone()
    }
}

#[derive(Default)]
pub(crate) struct Caches {
    /// Set by the first batch that learns the source.
    source: OnceLock<Source>,
    pub hints: Mutex<Hints>,
    /// By partition and first offset.
    segments: Mutex<WeightedMap<(PartitionId, Offset), CachedSegment, MAX_SEGMENT_BYTES>>,
    cursors: Mutex<WeightedMap<CursorId, (CursorVersion, Box<Cursor>), MAX_CURSOR_BYTES>>,
    group_states: Mutex<WeightedMap<GroupId, Arc<CachedGroupState>, MAX_GROUP_STATE_BYTES>>,
    /// For each topic, the counter that spreads its messages over its partitions.
    round_robin: Mutex<HashMap<TopicId, u64>>,
    /// Message ids that are reserved for this broker. The mutex is asynchronous, because it is held
    /// while more ids are reserved in the database.
    ids: tokio::sync::Mutex<Range<i64>>,
}

struct CachedSegment {
    /// The edition of the partition in which the segment had this content.
    edition: i64,
    segment: Arc<Segment>,
}

/// What a cached cursor is valid for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct CursorVersion {
    /// The revision of the cursor's row.
    pub row: i64,
    pub edition: i64,
    /// The revision of the group and topic settings with which the cursor has read the log.
    pub settings: i64,
}

impl Caches {
    pub fn source(&self) -> Option<&Source> {
        self.source.get()
    }

    /// About what time it is in the database. It is 0 before the first batch.
    pub fn estimated_time(&self) -> Millis {
        self.hints.lock().clock.map_or(Millis(0), |clock| clock.passed_at(Instant::now()))
    }

    /// Returns the first of `count` consecutive unused message ids. This may run a transaction of
    /// its own.
    pub async fn take_ids(&self, store: &Store, count: i64) -> Result<i64> {
        let mut ids = self.ids.lock().await;
        if ids.end - ids.start < count {
            let mut tx = store.begin().await?;
            let reserved = tx.reserve_message_ids().await;
            *ids = tx.finish(reserved).await.map_err(|error| match error {
                // No message depends on this commit, so for the caller nothing has happened.
                rowmq_store::Error::OutcomeUnknown(cause) => rowmq_store::Error::Unavailable(cause),
                error => error,
            })?;
        }
        ids.start += count;
        Ok(ids.start - count)
    }

    pub fn round_robin(&self, topic: TopicId) -> u64 {
        // Start at a random value. If every broker started at 0, the first partitions would get
        // more messages.
        self.round_robin.lock().get(&topic).copied().unwrap_or_else(|| rand::random::<u32>().into())
    }

    pub fn set_round_robin(&self, topic: TopicId, counter: u64) {
        let mut round_robin = self.round_robin.lock();
        if round_robin.len() >= MAX_COUNTERS {
            round_robin.clear();
        }
        round_robin.insert(topic, counter);
    }

    pub fn segment(
        &self,
        partition: PartitionId,
        edition: i64,
        offset: Offset,
    ) -> Option<Arc<Segment>> {
        let segments = self.segments.lock();
        let cached = segments.last_in((partition, Offset(0))..=(partition, offset))?;
        (cached.edition == edition && offset < cached.segment.end_offset())
            .then(|| cached.segment.clone())
    }

    /// The first of `offsets` that no cached segment holds, of any edition.
    pub fn first_uncached(&self, partition: PartitionId, offsets: Range<Offset>) -> Option<Offset> {
        let (segments, Range { start: mut next, end }) = (self.segments.lock(), offsets);
        while next < end {
            match segments.last_in((partition, Offset(0))..=(partition, next)) {
                Some(cached) if next < cached.segment.end_offset() => {
                    next = cached.segment.end_offset();
                }
                _ => return Some(next),
            }
        }
        None
    }

    /// Caches `segments`, which must be committed. `edition` is that of their partition.
    pub fn insert_segments(&self, edition: i64, segments: impl IntoIterator<Item = Arc<Segment>>) {
        let mut cache = self.segments.lock();
        for segment in segments {
            let bytes = size_of::<Segment>()
                + segment.encoded_len()
                + segment.messages.capacity() * size_of::<StoredMessage>()
                + segment.messages.len() * RECORD_OVERHEAD;
            let key = (segment.partition, segment.first_offset);
            cache.insert(key, CachedSegment { edition, segment }, bytes);
        }
    }

    pub fn cursor_version(&self, id: CursorId) -> Option<CursorVersion> {
        self.cursors.lock().get(id).map(|(version, _)| *version)
    }

    /// A cached cursor's next offset, and the token of its newest lease.
    pub fn cursor_position(&self, id: CursorId) -> Option<(Offset, i64)> {
        self.cursors.lock().get(id).map(|(_, it)| (it.progress().next, it.last_token()))
    }

    /// Whether a cursor is cached together with all of `leases`.
    pub fn has_leases(&self, id: CursorId, leases: &BTreeSet<LeaseId>) -> bool {
        let cursors = self.cursors.lock();
        cursors.get(id).is_some_and(|(_, cursor)| leases.iter().all(|it| cursor.has_lease(*it)))
    }

    /// Removes a cursor from the cache while a batch uses it, so that a failed batch leaves no
    /// half-changed cursor behind.
    pub fn take_cursor(&self, id: CursorId) -> Option<(CursorVersion, Cursor)> {
        self.cursors.lock().remove(id).map(|(version, cursor)| (version, *cursor))
    }

    pub fn insert_cursor(&self, id: CursorId, version: CursorVersion, cursor: Cursor) {
        let bytes = size_of::<Cursor>() + cursor.heap_bytes();
        self.cursors.lock().insert(id, (version, cursor.into()), bytes);
    }

    pub fn group_state(&self, id: GroupId) -> Option<Arc<CachedGroupState>> {
        self.group_states.lock().get(id).cloned()
    }

    pub fn insert_group_state(&self, id: GroupId, state: CachedGroupState) {
        let bytes = state.heap_bytes();
        self.group_states.lock().insert(id, state.into(), bytes);
    }
}

#[cfg(test)]
mod tests {
    use rowmq_api::Mode;
    use rowmq_engine::{CursorState, Grant, LogEntry, MAX_READ_AHEAD, Millis, Progress};

    use super::*;

    /// A cursor that has been given 8,192 entries of the log, and has leased `max` of them.
    fn after_receive(max: u32) -> Cursor {
        let mut cursor = Cursor::new(
            Mode::Parallel,
            Progress::starting_at(Offset(0), 0),
            CursorState::default(),
        );
        cursor.supply_log(std::iter::repeat_n(LogEntry::default(), 8192));
        cursor.grant(&mut Grant::new(None, max, Millis(1000)), Offset(8192), Millis(0)).unwrap();
        cursor
    }

    #[test]
    fn a_cursor_keeps_little_of_the_log_and_counts_its_leases() {
        assert!(after_receive(1).heap_bytes() < 2 * MAX_READ_AHEAD * size_of::<LogEntry>());
        let caches = Caches::default();
        (0..100).for_each(|id| {
            caches.insert_cursor(CursorId(id), CursorVersion::default(), after_receive(8192))
        });
        assert!(
            caches.take_cursor(CursorId(0)).is_none() && caches.take_cursor(CursorId(99)).is_some()
        );
    }

    #[test]
    fn a_batch_on_the_old_server_adds_nothing_to_the_caches_of_the_new_server() {
        let all = CurrentCaches::default();
        let [old, new] = ["a", "b"].map(|it| Source { epoch: 0, server: ServerId(it.into()) });
        let running = all.of(old.clone());
        running.insert_cursor(CursorId(1), CursorVersion::default(), after_receive(1));
        assert!(all.of(old).take_cursor(CursorId(1)).is_some());
        all.of(new.clone());
        running.insert_cursor(CursorId(1), CursorVersion::default(), after_receive(1));
        assert!(all.of(new).take_cursor(CursorId(1)).is_none());
    }
}
