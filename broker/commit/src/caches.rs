//! What one round keeps for the next.

use std::{collections::HashMap, ops::Range, sync::Arc};

use parking_lot::Mutex;
use rowmq_engine::{Cursor, Offset};
use rowmq_store::{Catalog, CursorId, PartitionId, Result, Segment, Store, Stored};

use crate::{audiences::Audiences, weighted_map::WeightedMap};

const SEGMENT_BYTES: usize = 32 << 20;
const CURSOR_BYTES: usize = 64 << 20;
/// What a record's allocation may take beyond its encoding.
const RECORD_OVERHEAD: usize = 96;
const TURNS: usize = 1 << 16;

/// The database that cached rows came from. After a fail-over or a restore, the same keys can name
/// other rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Source {
    /// See [`Store::epoch`].
    pub epoch: u64,
    /// See [`rowmq_store::Session::moment_and_server`].
    pub server: i64,
}

/// A broker's caches. They are replaced as a whole when their source changes, so a round that is
/// still running on the old server can add nothing to the new ones.
#[derive(Default)]
pub(crate) struct CurrentCaches {
    caches: Mutex<Arc<Caches>>,
    audiences: Mutex<Arc<Audiences>>,
}

impl CurrentCaches {
    /// For a round that does not know its server yet. It may take ids, and must not read rows.
    pub fn latest(&self) -> Arc<Caches> {
        self.caches.lock().clone()
    }

    pub fn of(&self, source: Source) -> Arc<Caches> {
        let mut caches = self.caches.lock();
        if *caches.source.get_or_init(|| source) != source {
            *caches = Arc::new(Caches { source: source.into(), ..Caches::default() });
        }
        caches.clone()
    }

    pub fn audiences(&self, catalog: &Arc<Catalog>) -> Arc<Audiences> {
        let mut kept = self.audiences.lock();
        if !Arc::ptr_eq(&kept.catalog, catalog) {
            *kept = Audiences::new(catalog.clone()).into();
        }
        kept.clone()
    }
}

#[derive(Default)]
pub(crate) struct Caches {
    /// Set by the first round that learns it.
    source: std::sync::OnceLock<Source>,
    /// By partition and first offset, each with the edition of its partition that it belongs to.
    segments: Mutex<WeightedMap<(PartitionId, Offset), CachedSegment, SEGMENT_BYTES>>,
    cursors: Mutex<WeightedMap<CursorId, (Version, Box<Cursor>), CURSOR_BYTES>>,
    /// For each topic, how many messages have been spread over its partitions.
    turns: Mutex<HashMap<i64, u64>>,
    /// Message ids that are reserved for this broker.
    ids: tokio::sync::Mutex<Range<i64>>,
}

type CachedSegment = (i64, Arc<Segment>);

/// The revision of the row that a cursor matches, and of the rules that it has read the log by.
pub(crate) type Version = (i64, i64);

impl Caches {
    /// The first of `count` consecutive unused message ids. It may need a transaction of its own.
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

    /// The first of `count` turns in spreading a topic's messages.
    pub fn take_turns(&self, topic: i64, count: usize) -> u64 {
        let mut turns = self.turns.lock();
        if turns.len() >= TURNS {
            turns.clear();
        }
        // Brokers that all began at 0 would favour the first partitions.
        let next = turns.entry(topic).or_insert_with(|| rand::random::<u32>().into());
        std::mem::replace(next, *next + count as u64)
    }

    pub fn segment(
        &self,
        partition: PartitionId,
        edition: i64,
        offset: Offset,
    ) -> Option<Arc<Segment>> {
        let segments = self.segments.lock();
        let (cached, segment) = segments.last_in((partition, 0)..=(partition, offset))?;
        (*cached == edition && offset < segment.end_offset()).then(|| segment.clone())
    }

    /// The segments must be committed. Each comes after its edition.
    pub fn keep_segments(&self, segments: impl IntoIterator<Item = CachedSegment>) {
        let mut kept = self.segments.lock();
        for (edition, segment) in segments {
            let bytes = size_of::<Segment>()
                + segment.encoded_len()
                + segment.messages.capacity() * size_of::<Stored>()
                + segment.messages.len() * RECORD_OVERHEAD;
            kept.insert((segment.partition, segment.first_offset), (edition, segment), bytes);
        }
    }

    /// A round takes a cursor out, so that a round which fails leaves no half-changed one behind.
    pub fn take_cursor(&self, id: CursorId) -> Option<(Version, Cursor)> {
        self.cursors.lock().remove(id).map(|(version, cursor)| (version, *cursor))
    }

    pub fn keep_cursor(&self, id: CursorId, version: Version, cursor: Cursor) {
        let bytes = size_of::<Cursor>() + cursor.heap_bytes();
        self.cursors.lock().insert(id, (version, cursor.into()), bytes);
    }
}

#[cfg(test)]
mod tests {
    use rowmq_api::Mode;
    use rowmq_engine::{Grant, KEPT_AHEAD, Ledger, LogEntry, Progress};

    use super::*;

    /// A cursor that has been given 8,192 entries of the log, and has leased `max` of them.
    fn after_receive(max: u32) -> Cursor {
        let mut cursor =
            Cursor::new(Mode::Parallel, Progress::starting_at(0, 0), Ledger::default());
        cursor.supply_log(std::iter::repeat_n(LogEntry::default(), 8192));
        cursor.grant(&mut Grant::new(None, max, 1000), 8192, 0).unwrap();
        cursor
    }

    #[test]
    fn a_cursor_keeps_little_of_the_log_and_counts_its_leases() {
        assert!(after_receive(1).heap_bytes() < 2 * KEPT_AHEAD * size_of::<LogEntry>());
        let caches = Caches::default();
        (0..100).for_each(|id| caches.keep_cursor(id, (0, 0), after_receive(8192)));
        assert!(caches.take_cursor(0).is_none() && caches.take_cursor(99).is_some());
    }

    #[test]
    fn a_round_on_the_old_server_adds_nothing_to_the_caches_of_the_new() {
        let (all, [old, new]) =
            (CurrentCaches::default(), [1, 2].map(|it| Source { epoch: 0, server: it }));
        let running = all.of(old);
        running.keep_cursor(1, (0, 0), after_receive(1));
        assert!(all.of(old).take_cursor(1).is_some());
        all.of(new);
        running.keep_cursor(1, (0, 0), after_receive(1));
        assert!(all.of(new).take_cursor(1).is_none());
    }
}
