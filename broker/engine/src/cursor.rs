//! One group's state in one partition: what is stored of it, and how it is loaded and saved.

use std::collections::VecDeque;

use rowmq_api::Mode;
use serde::{Deserialize, Serialize};

use crate::{
    Dismissal, IndexChanges, IndexEntry, IndexKind, IndexSummary, KeyHash, Lane, LaneId, Lease,
    LeaseFilter, LeaseId, LogEntry, Millis, Need, Offset, Outcome, PageId, PendingMessage,
    dismissals::Dismissals, lanes::Lanes, leases::Leases, ttl::Expiries,
};

/// The most leases that a cursor's row lists, if the cursor may use the lease index.
pub const MAX_LISTED_LEASES: usize = 256;
/// The most leases that a cursor's row lists otherwise. Further receives wait.
pub(crate) const MAX_LEASES_WITHOUT_INDEX: usize = 8192;

/// A cursor's position and counts. They are stored as columns, so they can be read without loading
/// the cursor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// The first offset that the cursor has not passed.
    pub next: Offset,
    /// The log must keep every message from this offset on. Each lane has a floor of its own too.
    pub floor: Offset,
    pub in_flight: i64,
    /// How many messages wait in lanes.
    pub in_lanes: i64,
    /// How many of the messages in lanes have a retry time.
    pub retrying: i64,
    /// How many dead letters are stored.
    pub dead: i64,
    /// How many messages in the log or in lanes an admin has settled already.
    pub dismissed: i64,
    pub totals: Totals,
    /// Of all bytes ever appended to the partition, how many the group has settled.
    pub settled_bytes: i64,
    /// No lane is due before this.
    pub due_at: Millis,
    /// The earliest deadline of a message in flight.
    pub lease_expiry_at: Millis,
}

/// Counters over a cursor's whole life. They only grow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub acked: i64,
    /// Attempts that ended in a nack or a lease expiry.
    pub failed: i64,
    pub dead_lettered: i64,
    /// Messages that were dropped because their TTL ended.
    pub expired: i64,
}

impl Progress {
    /// The progress of a new cursor at `offset`. `bytes` is the size of all messages before
    /// `offset`.
    pub fn starting_at(offset: Offset, bytes: i64) -> Self {
        Self {
            next: offset,
            floor: offset,
            in_flight: 0,
            in_lanes: 0,
            retrying: 0,
            dead: 0,
            dismissed: 0,
            totals: Totals::default(),
            settled_bytes: bytes,
            due_at: Millis::NEVER,
            lease_expiry_at: Millis::NEVER,
        }
    }

    /// Whether a receive could find something, in a partition that ends at `head`.
    pub fn has_work(&self, head: Offset, now: Millis) -> bool {
        self.next < head || self.due_at <= now || self.lease_expiry_at <= now
    }

    /// The messages that are neither settled nor dead.
    pub fn backlog(&self, head: Offset) -> i64 {
        head - self.next + self.in_lanes + self.in_flight - self.dismissed
    }
}

/// The part of a cursor's row that is stored as one blob, because no SQL statement needs its
/// fields.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CursorState {
    /// The token of the latest receive.
    pub(crate) last_token: i64,
    /// When a receive last moved `next` forward.
    pub(crate) scanned_at: Millis,
    /// How many seeks there have been.
    seeks: i64,
    /// Tokens up to this value are from before the last seek, so their receipts are stale.
    pub(crate) stale_token: i64,
    lane_count: i64,
    /// The id and the version of each open lease that is not indexed.
    listed_leases: Vec<(LeaseId, u32)>,
    pub(crate) delivered: i64,
    /// `None` if no lease is indexed. It is stored after the other fields, and only if it is
    /// present, so that older brokers can read a cursor that has none.
    #[serde(skip)]
    pub lease_index: Option<IndexSummary>,
}

impl CursorState {
    /// How many deliveries the cursor has made.
    pub fn delivered(&self) -> i64 {
        self.delivered
    }

    /// How many seeks there have been.
    pub fn seeks(&self) -> i64 {
        self.seeks
    }
}

/// A message to copy to the dead letters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NewDeadLetter {
    pub message: PendingMessage,
    pub reason: Option<String>,
}

/// What to store, all in one transaction. Removals come before writes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Changes {
    pub progress: Progress,
    pub state: CursorState,
    pub leases: Vec<Lease>,
    pub lease_index: IndexChanges,
    pub lanes: Vec<(LaneId, Lane)>,
    pub emptied_lanes: Vec<LaneId>,
    pub pages: Vec<(PageId, Vec<PendingMessage>)>,
    pub used_pages: Vec<PageId>,
    /// The dismissals of each changed block. A block with none is to be deleted.
    pub dismissals: Vec<(i64, Vec<Dismissal>)>,
    pub dead_letters: Vec<NewDeadLetter>,
    /// Replayed messages that are settled or dead again. Their stored copies can be deleted.
    pub finished_replays: Vec<Offset>,
}

/// One group's state in one partition. See the [crate] documentation.
#[derive(Debug)]
pub struct Cursor {
    pub(crate) mode: Mode,
    /// `progress` as it was last loaded or saved.
    stored_progress: Progress,
    /// `state` has changed, so the row must be saved even if nothing else has changed.
    pub(crate) must_save: bool,
    pub(crate) progress: Progress,
    pub(crate) state: CursorState,
    pub(crate) leases: Leases,
    max_listed_leases: Option<usize>,
    pub(crate) lanes: Lanes,
    pub(crate) dismissals: Dismissals,
    pub(crate) expiries: Expiries,
    /// The log from `progress.next` on, as far as it has been supplied.
    pub(crate) read_ahead: VecDeque<LogEntry>,
    pub(crate) dead_letters: Vec<NewDeadLetter>,
    pub(crate) finished_replays: Vec<Offset>,
}

impl Cursor {
    /// Builds a cursor from its stored row.
    pub fn new(mode: Mode, progress: Progress, state: CursorState) -> Self {
        Self::with_cached_leases(mode, progress, state, Leases::default())
    }

    fn with_cached_leases(
        mode: Mode,
        progress: Progress,
        state: CursorState,
        mut leases: Leases,
    ) -> Self {
        leases.retain_current(&state.listed_leases, state.lease_index);
        Self {
            mode,
            stored_progress: progress,
            must_save: false,
            progress,
            lanes: Lanes::new(state.lane_count, progress.due_at),
            state,
            leases,
            max_listed_leases: None,
            dismissals: Dismissals::default(),
            expiries: Expiries::default(),
            read_ahead: VecDeque::new(),
            dead_letters: Vec::new(),
            finished_replays: Vec::new(),
        }
    }

    /// Takes over a row that another broker has written. Listed leases that the other broker did
    /// not change are kept. Call [`Cursor::take_changes`] first.
    #[must_use]
    pub fn refresh(self, progress: Progress, state: CursorState) -> Self {
        Self::with_cached_leases(self.mode, progress, state, self.leases)
    }

    /// Lets the cursor move its oldest leases to the lease index while it lists more than `max`.
    /// With `None` it moves no lease there. Call this at the start of each transaction.
    pub fn set_max_listed_leases(&mut self, max: Option<usize>) {
        self.max_listed_leases = max;
    }

    /// Whether the cursor may not use the lease index, and is half-way to its limit without it.
    pub fn wants_lease_index(&self) -> bool {
        self.max_listed_leases.is_none()
            && self.leases.listed_count() >= MAX_LEASES_WITHOUT_INDEX / 2
    }

    /// The counts are always current. The times and the floor are updated by
    /// [`Cursor::take_changes`].
    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    /// Every lease that is made later has a higher token.
    pub fn last_token(&self) -> i64 {
        self.state.last_token
    }

    /// Whether the cursor is up to date with a row that has these contents.
    pub fn matches(&self, progress: &Progress, state: &CursorState) -> bool {
        self.progress == *progress && self.state == *state
    }

    /// About how much memory the cursor holds between two transactions.
    pub fn heap_bytes(&self) -> usize {
        self.read_ahead.capacity() * size_of::<LogEntry>()
            + self.state.listed_leases.capacity() * size_of::<(LeaseId, u32)>()
            + self.leases.heap_bytes()
            + self.lanes.heap_bytes()
    }

    pub fn supply_log(&mut self, entries: impl IntoIterator<Item = LogEntry>) {
        let mode = self.mode;
        let with_ordering_key =
            |entry: LogEntry| LogEntry { key: ordering_key(mode, &entry), ..entry };
        self.read_ahead.extend(entries.into_iter().map(with_ordering_key));
    }

    /// Whether the lease is in memory, so that a verdict on its deliveries need not read it.
    pub fn has_lease(&self, id: LeaseId) -> bool {
        self.leases.get(id).is_some()
    }

    /// Takes those of the `asked` leases that exist. The cursor need not have asked for them.
    pub fn supply_leases(&mut self, asked: &[LeaseId], found: Vec<Lease>) {
        self.leases.supply(asked, found);
    }

    pub fn supply_indexed_leases(&mut self, filter: &LeaseFilter, found: Vec<Lease>) {
        self.leases.supply_indexed(filter, found);
    }

    pub fn supply_index_entries(&mut self, kind: IndexKind, wanted: usize, found: Vec<IndexEntry>) {
        self.leases.supply_entries(kind, wanted, found);
    }

    pub fn supply_lanes(&mut self, asked: &[LaneId], found: Vec<(LaneId, Lane)>) {
        self.lanes.supply(asked, found);
    }

    pub fn supply_due_lanes(&mut self, found: Vec<(LaneId, Lane)>) {
        self.lanes.supply_due_lanes(found);
    }

    pub fn supply_page(&mut self, id: PageId, page: Vec<PendingMessage>) {
        self.lanes.supply_page(id, page);
    }

    pub fn supply_dismissals(&mut self, block: i64, found: Vec<Dismissal>) {
        self.dismissals.supply(block, found);
    }

    /// Restarts the cursor at `offset`. `bytes` is the size of all messages before `offset`. Every
    /// receipt becomes stale, and the caller must delete the stored lanes and dismissals. Returns
    /// how many seeks there have been.
    pub fn seek(&mut self, offset: Offset, bytes: i64, now: Millis) -> Result<i64, Need> {
        self.leases.require_all()?;
        let held: Vec<_> =
            self.leases.iter().flat_map(Lease::held).map(|(delivery_id, _)| delivery_id).collect();
        for delivery_id in held {
            self.leases.update(delivery_id, Outcome::Withdrawn, now);
        }
        let Progress { dead, totals, .. } = self.progress;
        self.progress = Progress { dead, totals, ..Progress::starting_at(offset, bytes) };
        self.lanes = Lanes::new(0, Millis::NEVER);
        self.read_ahead = VecDeque::new();
        self.dismissals = Dismissals::default();
        self.state.stale_token = self.state.last_token;
        self.state.seeks += 1;
        self.must_save = true;
        Ok(self.state.seeks)
    }

    /// Requires the next entries of the lease index, if the operations have changed its first
    /// leases. Without this call, the stored floor and lease expiry may be lower than the real ones.
    pub fn require_bounds(&self) -> Result<(), Need> {
        self.leases.require_bounds()
    }

    /// What the operations since the last call have changed, if anything.
    pub fn take_changes(&mut self) -> Option<Changes> {
        self.expiries.clear();
        // Every operation first loads the listed leases. If they are missing, no operation has run.
        self.leases.require_listed().ok()?;
        let (leases, lease_index) = self.leases.flush(self.max_listed_leases.unwrap_or(usize::MAX));
        let summary = self.leases.summary();
        self.progress.floor = summary.floor.min(self.progress.next);
        self.progress.lease_expiry_at = summary.earliest_deadline;
        self.progress.due_at = self.lanes.earliest_due();
        self.state.lane_count = self.lanes.total();
        self.state.listed_leases = summary.listed;
        self.must_save |= self.state.lease_index != summary.index;
        self.state.lease_index = summary.index;
        let mut changes = Changes {
            progress: self.progress,
            state: CursorState::default(),
            leases,
            lease_index,
            lanes: Vec::new(),
            emptied_lanes: Vec::new(),
            pages: Vec::new(),
            used_pages: Vec::new(),
            dismissals: self.dismissals.flush(),
            dead_letters: std::mem::take(&mut self.dead_letters),
            finished_replays: std::mem::take(&mut self.finished_replays),
        };
        self.lanes.flush(&mut changes);
        let changed = std::mem::replace(&mut self.stored_progress, self.progress) != self.progress;
        let changed = std::mem::take(&mut self.must_save) || changed;
        let rows = changes.leases.len() + changes.lanes.len() + changes.dismissals.len();
        (changed || rows > 0).then(|| Changes { state: self.state.clone(), ..changes })
    }

    /// Whether the key's lane and the leases that hold the key are in memory, or known not to exist.
    pub(crate) fn knows_key(&self, key: KeyHash) -> bool {
        self.lanes.is_known(key.into()) && self.leases.knows_key(key)
    }

    pub(crate) fn require_keys(
        &self,
        keys: impl Iterator<Item = KeyHash> + Clone,
    ) -> Result<(), Need> {
        self.lanes.require(keys.clone().map(LaneId::from))?;
        self.leases.require_keys(keys)
    }

    pub(crate) fn append_to_lane(&mut self, lane: LaneId, message: PendingMessage, now: Millis) {
        self.lanes.push_back(lane, message);
        self.progress.in_lanes += 1;
        self.schedule(lane, now);
    }

    /// Gives a lane a due time, unless its key is in flight. A lane that has a due time keeps it,
    /// and so keeps its place in the schedule.
    pub(crate) fn schedule(&mut self, id: LaneId, now: Millis) {
        let busy = id.key().is_some_and(|key| self.leases.holder(key).is_some());
        if !busy && self.lanes.get(id).is_some_and(|lane| lane.due == Millis::NEVER) {
            self.lanes
                .edit(id, |lane| lane.due = lane.backoff_ends_at().map_or(now, |at| at.max(now)));
        }
    }
}

/// The key by which a message is ordered, if any. A `Serial` partition behaves as one key.
pub(crate) fn ordering_key(mode: Mode, entry: &LogEntry) -> Option<KeyHash> {
    match mode {
        Mode::Parallel => None,
        Mode::Serial => Some(KeyHash(0)),
        _ => entry.key,
    }
}
