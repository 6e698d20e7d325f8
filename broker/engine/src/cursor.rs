//! One group's state in one partition: what is stored of it, and how it is loaded and saved.

use std::collections::VecDeque;

use rowmq_api::Mode;
use serde::{Deserialize, Serialize};

use crate::{
    Dismissal, KeyHash, Lane, LaneId, Lease, LeaseId, LogEntry, Millis, NEVER, Need, Offset,
    Outcome, PageId, Ticket, dismissals::Dismissals, expiry::Expiries, lanes::Lanes,
    leases::Leases,
};

/// The figures of a cursor that can be read without loading it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// The first offset that has not been looked at.
    pub next: Offset,
    /// The log must keep everything from here on, and also from each lane's floor.
    pub floor: Offset,
    pub in_flight: i64,
    /// Messages in lanes.
    pub aside: i64,
    /// Those of them that were told to wait for a retry.
    pub retrying: i64,
    pub dead: i64,
    /// Messages in the log or in lanes that an admin has settled already.
    pub dismissed: i64,
    pub totals: Totals,
    /// Of all bytes ever appended to the partition, those that the group is done with.
    pub settled_bytes: i64,
    /// No lane is due before this.
    pub due_at: Millis,
    /// The earliest deadline of a message in flight.
    pub lapse_at: Millis,
}

/// What has happened so far. These only grow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub acked: i64,
    /// Attempts that ended in a nack or a lapse.
    pub failed: i64,
    pub died: i64,
    pub expired: i64,
}

impl Progress {
    /// A new cursor at `offset`, which has `bytes` of the partition before it.
    pub fn starting_at(offset: Offset, bytes: i64) -> Self {
        Self {
            next: offset,
            floor: offset,
            in_flight: 0,
            aside: 0,
            retrying: 0,
            dead: 0,
            dismissed: 0,
            totals: Totals::default(),
            settled_bytes: bytes,
            due_at: NEVER,
            lapse_at: NEVER,
        }
    }

    /// Whether a receive could find something, in a partition that ends at `head`.
    pub fn has_work(&self, head: Offset, now: Millis) -> bool {
        self.next < head || self.due_at <= now || self.lapse_at <= now
    }

    /// The messages that are neither settled nor dead.
    pub fn backlog(&self, head: Offset) -> i64 {
        head - self.next + self.aside + self.in_flight - self.dismissed
    }
}

/// The rest of a cursor's own row, which no statement looks into.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ledger {
    pub(crate) last_token: i64,
    /// When the log last had its turn.
    pub(crate) scanned_at: Millis,
    /// How many seeks there have been. Tokens up to `stale_token` are from before the last.
    seeks: i64,
    pub(crate) stale_token: i64,
    lanes: i64,
    /// The open leases and their edits.
    open: Vec<(LeaseId, u32)>,
    pub(crate) delivered: i64,
}

impl Ledger {
    /// How many times a message has been handed out so far.
    pub fn delivered(&self) -> i64 {
        self.delivered
    }
}

/// A message to copy to the dead letters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Death {
    pub ticket: Ticket,
    pub reason: Option<String>,
}

/// What to store, all in one transaction. Removals come before writes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Changes {
    pub progress: Progress,
    pub ledger: Ledger,
    pub leases: Vec<Lease>,
    pub lanes: Vec<(LaneId, Lane)>,
    pub emptied_lanes: Vec<LaneId>,
    pub pages: Vec<(PageId, Vec<Ticket>)>,
    pub used_pages: Vec<PageId>,
    /// By block. An empty one is to be removed.
    pub dismissals: Vec<(i64, Vec<Dismissal>)>,
    pub deaths: Vec<Death>,
    /// Replayed messages that are settled or dead again, and whose copies can go.
    pub finished_replays: Vec<Offset>,
}

/// One group's state in one partition. See the [crate] documentation.
#[derive(Debug)]
pub struct Cursor {
    pub(crate) mode: Mode,
    /// As last loaded or saved.
    stored: Progress,
    /// The ledger has changed, even if nothing else has.
    pub(crate) must_save: bool,
    pub(crate) progress: Progress,
    pub(crate) ledger: Ledger,
    pub(crate) leases: Leases,
    pub(crate) lanes: Lanes,
    pub(crate) dismissals: Dismissals,
    pub(crate) expiries: Expiries,
    /// The log from `progress.next` on, as far as it has been supplied.
    pub(crate) ahead: VecDeque<LogEntry>,
    pub(crate) deaths: Vec<Death>,
    pub(crate) finished_replays: Vec<Offset>,
}

impl Cursor {
    /// A cursor as it is stored.
    pub fn new(mode: Mode, progress: Progress, ledger: Ledger) -> Self {
        let mut leases = Leases::default();
        leases.keep_current(&ledger.open);
        Self {
            mode,
            stored: progress,
            must_save: false,
            progress,
            lanes: Lanes::new(ledger.lanes, progress.due_at),
            ledger,
            leases,
            dismissals: Dismissals::default(),
            expiries: Expiries::default(),
            ahead: VecDeque::new(),
            deaths: Vec::new(),
            finished_replays: Vec::new(),
        }
    }

    /// Catches up with what another broker has stored, keeping the leases it did not touch.
    /// Changes must have been taken first.
    #[must_use]
    pub fn refresh(mut self, progress: Progress, ledger: Ledger) -> Self {
        self.leases.keep_current(&ledger.open);
        Self { leases: self.leases, ..Self::new(self.mode, progress, ledger) }
    }

    /// Counts are always current. Times and the floor are brought up to date by `take_changes`.
    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    /// Whether the cursor is what a row with these contents would load.
    pub fn matches(&self, progress: &Progress, ledger: &Ledger) -> bool {
        self.progress == *progress && self.ledger == *ledger
    }

    /// About how much memory the cursor holds between two transactions.
    pub fn heap_bytes(&self) -> usize {
        self.ahead.capacity() * size_of::<LogEntry>()
            + self.ledger.open.capacity() * size_of::<(LeaseId, u32)>()
            + self.leases.heap_bytes()
            + self.lanes.heap_bytes()
    }

    pub fn supply_log(&mut self, entries: impl IntoIterator<Item = LogEntry>) {
        let mode = self.mode;
        let bind = |entry: LogEntry| LogEntry { key: binding_key(mode, &entry), ..entry };
        self.ahead.extend(entries.into_iter().map(bind));
    }

    pub fn supply_leases(&mut self, asked: &[LeaseId], found: Vec<Lease>) {
        self.leases.supply(asked, found);
    }

    pub fn supply_lanes(&mut self, asked: &[LaneId], found: Vec<(LaneId, Lane)>) {
        self.lanes.supply(asked, found);
    }

    pub fn supply_due(&mut self, found: Vec<(LaneId, Lane)>) {
        self.lanes.supply_due(found);
    }

    pub fn supply_page(&mut self, id: PageId, page: Vec<Ticket>) {
        self.lanes.supply_page(id, page);
    }

    pub fn supply_dismissals(&mut self, block: i64, found: Vec<Dismissal>) {
        self.dismissals.supply(block, found);
    }

    /// Starts again at `offset`, which has `bytes` of the partition before it. Every receipt turns
    /// stale, and the caller deletes the stored lanes and dismissals. Returns how many seeks there have been.
    pub fn seek(&mut self, offset: Offset, bytes: i64, now: Millis) -> Result<i64, Need> {
        self.leases.require_open()?;
        let held: Vec<_> =
            self.leases.iter().flat_map(Lease::held).map(|(handle, _)| handle).collect();
        for handle in held {
            self.leases.update(handle, Outcome::Withdrawn, now);
        }
        let Progress { dead, totals, .. } = self.progress;
        self.progress = Progress { dead, totals, ..Progress::starting_at(offset, bytes) };
        (self.lanes, self.ahead) = (Lanes::new(0, NEVER), VecDeque::new());
        self.dismissals = Dismissals::default();
        self.ledger.stale_token = self.ledger.last_token;
        self.ledger.seeks += 1;
        self.must_save = true;
        Ok(self.ledger.seeks)
    }

    /// What the operations since the last call have changed, if anything.
    pub fn take_changes(&mut self) -> Option<Changes> {
        self.expiries.clear();
        // Every operation starts by loading the open leases, so without them none has run.
        self.leases.require_open().ok()?;
        let leases = self.leases.flush();
        self.progress.floor = self.leases.floor().min(self.progress.next);
        self.progress.lapse_at = self.leases.earliest_deadline();
        self.progress.due_at = self.lanes.earliest_due();
        self.ledger.lanes = self.lanes.total();
        self.ledger.open = self.leases.iter().map(|lease| (lease.id, lease.edits)).collect();
        let mut changes = Changes {
            progress: self.progress,
            ledger: self.ledger.clone(),
            leases,
            lanes: Vec::new(),
            emptied_lanes: Vec::new(),
            pages: Vec::new(),
            used_pages: Vec::new(),
            dismissals: self.dismissals.flush(),
            deaths: std::mem::take(&mut self.deaths),
            finished_replays: std::mem::take(&mut self.finished_replays),
        };
        self.lanes.flush(&mut changes);
        let moved = std::mem::replace(&mut self.stored, self.progress) != self.progress;
        let moved = std::mem::take(&mut self.must_save) || moved;
        let rows = changes.leases.len() + changes.lanes.len() + changes.dismissals.len();
        (moved || rows > 0).then_some(changes)
    }

    pub(crate) fn require_lanes(&self, keys: impl Iterator<Item = KeyHash>) -> Result<(), Need> {
        self.lanes.require(keys.map(LaneId::from))
    }

    pub(crate) fn set_aside(&mut self, lane: LaneId, ticket: Ticket, now: Millis) {
        self.lanes.push_back(lane, ticket);
        self.progress.aside += 1;
        self.schedule(lane, now);
    }

    /// Makes a lane due once its key is free. It joins the back of the schedule, and then keeps its
    /// place.
    pub(crate) fn schedule(&mut self, id: LaneId, now: Millis) {
        let busy = id.key().is_some_and(|key| self.leases.holder(key).is_some());
        if !busy && self.lanes.get(id).is_some_and(|lane| lane.due == NEVER) {
            self.lanes.edit(id, |lane| lane.due = lane.wake_at().map_or(now, |at| at.max(now)));
        }
    }
}

/// The key whose order binds a message. A `Serial` partition behaves as one key.
pub(crate) fn binding_key(mode: Mode, entry: &LogEntry) -> Option<KeyHash> {
    match mode {
        Mode::Parallel => None,
        Mode::Serial => Some(KeyHash(0)),
        _ => entry.key,
    }
}
