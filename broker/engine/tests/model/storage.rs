//! A database in memory. It applies [`Changes`], supplies [`Need`]s, and counts both.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound::{Excluded, Unbounded},
};

use rowmq_api::Span;
use rowmq_engine::{
    Changes, Cursor, CursorState, DUE_LANES_PER_READ, Dismissal, Lane, LaneId, Lease, LeaseId,
    LogEntry, Millis, Need, NewDeadLetter, Offset, PageId, PendingMessage, Progress,
};

use crate::lease_index::LeaseIndex;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IoStats {
    pub needs: usize,
    /// The leases, rows of their index, lanes and pages that were written or removed.
    pub rows_written: usize,
    pub leases_read: usize,
    pub index_rows_read: usize,
    pub pages_read: usize,
    pub full_due_pages: usize,
    pub dismissals_read: usize,
    pub expiries_read: usize,
}

pub struct Storage {
    /// Grows with each commit that changes something.
    pub version: u64,
    pub progress: Progress,
    pub state: CursorState,
    pub leases: BTreeMap<LeaseId, Lease>,
    pub lease_index: LeaseIndex,
    pub lanes: BTreeMap<LaneId, Lane>,
    pub pages: BTreeMap<PageId, Vec<PendingMessage>>,
    pub dismissals: BTreeMap<i64, Vec<Dismissal>>,
    pub dead: BTreeMap<Offset, NewDeadLetter>,
    /// The copies of dead letters that are being replayed.
    pub replays: BTreeSet<Offset>,
    /// How many entries one read of the log returns, however many were wanted.
    pub segment: usize,
    pub io_stats: IoStats,
    /// Retention has removed the log before this offset.
    pub tail: Offset,
    start: Offset,
    log: Vec<LogEntry>,
    by_due: BTreeSet<(Millis, LaneId)>,
}

impl Storage {
    /// An empty partition whose first message will have the offset `start`.
    pub fn new(start: Offset, segment: usize) -> Self {
        Self {
            version: 0,
            progress: Progress::starting_at(start, 0),
            state: CursorState::default(),
            leases: BTreeMap::new(),
            lease_index: LeaseIndex::default(),
            lanes: BTreeMap::new(),
            pages: BTreeMap::new(),
            dismissals: BTreeMap::new(),
            dead: BTreeMap::new(),
            replays: BTreeSet::new(),
            segment,
            io_stats: IoStats::default(),
            tail: start,
            start,
            log: Vec::new(),
            by_due: BTreeSet::new(),
        }
    }

    pub fn head(&self) -> Offset {
        self.start + self.log.len() as i64
    }

    pub fn append(&mut self, entries: impl IntoIterator<Item = LogEntry>) {
        self.log.extend(entries);
    }

    /// Replaces the log with how it looks under new settings. This outdates what brokers have
    /// cached.
    pub fn replace_log(&mut self, log: Vec<LogEntry>) {
        (self.log, self.version) = (log, self.version + 1);
    }

    pub fn rewind_lanes(&mut self, step: Span) {
        self.lanes.values_mut().for_each(|lane| lane.rewind(step));
        let scheduled = self.lanes.iter().filter(|(_, lane)| lane.due() != Millis::NEVER);
        self.by_due = scheduled.map(|(id, lane)| (lane.due(), *id)).collect();
    }

    pub fn entry(&self, offset: Offset) -> LogEntry {
        self.log[(offset - self.start) as usize]
    }

    pub fn bytes_before(&self, offset: Offset) -> i64 {
        self.start.up_to(offset).map(|at| i64::from(self.entry(at).size)).sum()
    }

    /// All messages in lanes, pages included.
    pub fn pending_messages(&self) -> impl Iterator<Item = &PendingMessage> {
        self.lanes.values().flat_map(Lane::unpaged).chain(self.pages.values().flatten())
    }

    /// What a seek to `offset` does beside the cursor's changes. The dead letters from there on
    /// are set apart, and only count from now on.
    pub fn clear_for_seek(&mut self, offset: Offset) {
        (self.lanes, self.by_due, self.pages, self.dismissals, self.replays) = Default::default();
        self.dead.retain(|at, _| *at < offset);
    }

    /// Retention may remove everything below this.
    pub fn floor(&self) -> Offset {
        self.lanes.values().map(Lane::floor).fold(self.progress.floor, Offset::min)
    }

    pub fn supply(&mut self, need: &Need, cursor: &mut Cursor) {
        self.io_stats.needs += 1;
        let lane = |id: &LaneId| Some((*id, self.lanes.get(id)?.clone()));
        match need {
            Need::Log { from, wanted } => {
                assert!(*wanted > 0 && (self.progress.next..self.head()).contains(from));
                assert!(*from >= self.tail, "{from} is gone from the log");
                cursor.supply_log(
                    from.up_to(self.head()).take(self.segment).map(|at| self.entry(at)),
                );
            }
            Need::Leases(ids) => {
                let found = ids.iter().filter_map(|id| self.leases.get(id).cloned());
                self.io_stats.leases_read += ids.len();
                cursor.supply_leases(ids, found.collect());
            }
            Need::IndexedLeases(filter) => {
                let ids = self.lease_index.select(filter, &self.leases);
                let found = ids.iter().filter_map(|id| self.leases.get(id).cloned());
                self.io_stats.index_rows_read += ids.len();
                self.io_stats.leases_read += ids.len();
                cursor.supply_indexed_leases(filter, found.collect());
            }
            &Need::IndexEntries { after, wanted } => {
                let found = Vec::from_iter(self.lease_index.entries_after(after).take(wanted));
                self.io_stats.index_rows_read += found.len();
                cursor.supply_index_entries(after.kind, wanted, found);
            }
            Need::Lanes(ids) => cursor.supply_lanes(ids, ids.iter().filter_map(lane).collect()),
            Need::DueLanes { after } => {
                let later = self.by_due.range((Excluded(*after), Unbounded));
                let found: Vec<_> =
                    later.take(DUE_LANES_PER_READ).filter_map(|(_, id)| lane(id)).collect();
                self.io_stats.full_due_pages += usize::from(found.len() == DUE_LANES_PER_READ);
                cursor.supply_due_lanes(found);
            }
            Need::Dismissals(block) => {
                let found = self.dismissals.get(block).cloned().unwrap_or_default();
                self.io_stats.dismissals_read += found.len();
                cursor.supply_dismissals(*block, found);
            }
            Need::Expiries(pending_messages) => {
                self.io_stats.expiries_read += pending_messages.len();
                assert!(pending_messages.iter().all(|it| !it.replayed && it.offset >= self.tail));
                let expiry =
                    |it: &PendingMessage| (it.offset, self.entry(it.offset).limits.expires_at);
                cursor.supply_expiries(pending_messages.iter().map(expiry));
            }
            Need::Page(id) => {
                self.io_stats.pages_read += 1;
                cursor.supply_page(*id, self.pages.get(id).expect("the page is stored").clone());
            }
        }
    }

    /// Stores a transaction, which has put the dead letters `replayed` back.
    pub fn apply(&mut self, replayed: &BTreeSet<Offset>, changes: Changes) {
        self.version += 1;
        self.io_stats.rows_written += changes.leases.len()
            + changes.lease_index.rows()
            + changes.lanes.len()
            + changes.emptied_lanes.len()
            + changes.pages.len()
            + changes.used_pages.len();
        self.replays.extend(replayed);
        self.dead.retain(|offset, _| !replayed.contains(offset));

        for offset in changes.finished_replays {
            assert!(self.replays.remove(&offset), "{offset} was not being replayed");
        }
        for id in changes.used_pages {
            assert!(self.pages.remove(&id).is_some(), "{id:?} was not stored");
        }
        changes.emptied_lanes.into_iter().for_each(|id| self.remove_lane(id));

        for (id, lane) in changes.lanes {
            self.remove_lane(id);
            self.by_due.extend((lane.due() != Millis::NEVER).then_some((lane.due(), id)));
            self.lanes.insert(id, lane);
        }
        for (id, page) in changes.pages {
            assert!(self.pages.insert(id, page).is_none(), "{id:?} was written twice");
        }
        self.dismissals.extend(changes.dismissals);
        self.dismissals.retain(|_, block| !block.is_empty());
        for dead_letter in changes.dead_letters {
            assert!(
                dead_letter.message.replayed || dead_letter.message.offset >= self.tail,
                "nothing to copy"
            );
            assert_eq!(
                self.dead.insert(dead_letter.message.offset, dead_letter),
                None,
                "dead-lettered twice"
            );
        }
        self.lease_index.apply(changes.lease_index);
        self.leases.extend(changes.leases.into_iter().map(|lease| (lease.id, lease)));
        (self.progress, self.state) = (changes.progress, changes.state);
    }

    pub fn forget_leases_closed_before(&mut self, time: Millis) {
        self.leases.retain(|_, lease| lease.closed_at() >= time);
    }

    fn remove_lane(&mut self, id: LaneId) {
        if let Some(lane) = self.lanes.remove(&id) {
            self.by_due.remove(&(lane.due(), id));
        }
    }
}
