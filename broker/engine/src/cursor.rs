//! One group's state in one partition: what is stored of it, and how it is loaded and saved.

use std::collections::VecDeque;

use rowmq_api::Mode;
use serde::{Deserialize, Serialize};

use crate::{
    KeyHash, Lane, LaneId, Lease, LeaseId, LogEntry, Millis, NEVER, Need, Offset, Outcome, PageId,
    Terms, Ticket, lanes::Lanes, leases::Leases,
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
    /// How many have been dropped so far because their time had run out.
    pub expired: i64,
    /// Of all bytes ever appended to the partition, those that the group is done with.
    pub settled_bytes: i64,
    /// No lane is due before this.
    pub due_at: Millis,
    /// The earliest deadline of a message in flight.
    pub lapse_at: Millis,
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
            expired: 0,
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
        head - self.next + self.aside + self.in_flight
    }
}

/// The rest of a cursor's own row, which only the engine reads.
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
    sought: bool,
    pub(crate) progress: Progress,
    pub(crate) ledger: Ledger,
    pub(crate) leases: Leases,
    pub(crate) lanes: Lanes,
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
            sought: false,
            progress,
            lanes: Lanes::new(ledger.lanes, progress.due_at),
            ledger,
            leases,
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

    /// Puts dead letters at the back of their keys' lanes, with fresh attempts.
    pub fn replay(&mut self, dead: &[(Offset, LogEntry)], now: Millis) -> Result<(), Need> {
        self.leases.require_open()?;
        let mode = self.mode;
        let key = |entry: &LogEntry| binding_key(mode, entry);
        self.require_lanes(dead.iter().filter_map(|(_, entry)| key(entry)))?;
        for (offset, entry) in dead {
            let terms = Terms { expires_at: None, ..entry.terms };
            let ticket = Ticket { replayed: true, terms, ..Ticket::new(*offset, *entry) };
            self.set_aside(LaneId::of(key(entry), *offset), ticket, now);
            self.progress.dead -= 1;
            self.progress.settled_bytes -= i64::from(entry.size);
        }
        Ok(())
    }

    /// Starts again at `offset`, which has `bytes` of the partition before it. Every receipt turns
    /// stale, and the caller deletes the stored lanes. Returns how many seeks there have been.
    pub fn seek(&mut self, offset: Offset, bytes: i64, now: Millis) -> Result<i64, Need> {
        self.leases.require_open()?;
        let held: Vec<_> =
            self.leases.iter().flat_map(Lease::held).map(|(handle, _)| handle).collect();
        for handle in held {
            self.leases.update(handle, Outcome::Withdrawn, now);
        }
        let Progress { dead, expired, .. } = self.progress;
        self.progress = Progress { dead, expired, ..Progress::starting_at(offset, bytes) };
        (self.lanes, self.ahead) = (Lanes::new(0, NEVER), VecDeque::new());
        self.ledger.stale_token = self.ledger.last_token;
        self.ledger.seeks += 1;
        self.sought = true;
        Ok(self.ledger.seeks)
    }

    /// What the operations since the last call have changed, if anything.
    pub fn take_changes(&mut self) -> Option<Changes> {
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
            deaths: std::mem::take(&mut self.deaths),
            finished_replays: std::mem::take(&mut self.finished_replays),
        };
        self.lanes.flush(&mut changes);
        let moved = std::mem::replace(&mut self.stored, self.progress) != self.progress;
        let moved = std::mem::take(&mut self.sought) || moved;
        (moved || !changes.leases.is_empty() || !changes.lanes.is_empty()).then_some(changes)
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
            self.lanes.edit(id, |lane| lane.due = lane.retry_at().map_or(now, |at| at.max(now)));
        }
    }
}

/// The key whose order binds a message. A `Serial` partition behaves as one key.
fn binding_key(mode: Mode, entry: &LogEntry) -> Option<KeyHash> {
    match mode {
        Mode::Parallel => None,
        Mode::Serial => Some(KeyHash(0)),
        _ => entry.key,
    }
}
