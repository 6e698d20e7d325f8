//! The part of a cursor's lease index that is in memory, and what is known about the rest.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashSet;

use crate::{
    IndexChanges, IndexEntry, IndexKind, IndexSummary, KeyHash, Lease, LeaseFilter, LeaseId,
    Millis, Need, Offset,
    index_entry::{IndexStart, consumer_hash},
    loaded_lease::LoadedLease,
};

/// A cursor that is not cached seldom needs more than the next entry, so its first read is small.
/// Each further read is twice as large.
const FIRST_READ: usize = 8;
const LARGEST_READ: usize = 4096;
/// One transaction looks at about this many overdue leases of the index.
const MAX_OVERDUE: usize = 4096;
/// If more lookups than this are remembered at a commit, all are forgotten.
const MAX_LOOKUPS: usize = 16_384;

#[derive(Debug)]
struct IndexedLease {
    loaded: LoadedLease,
    /// The values of the lease's stored entries.
    deadline: Millis,
    floor: Offset,
    /// What the lease adds to [`LeaseIndex::lease_bytes`].
    bytes: usize,
    /// The other leases of its receive are certain to be in memory.
    has_whole_receive: bool,
}

impl IndexedLease {
    fn new(loaded: LoadedLease, has_whole_receive: bool) -> Self {
        let (deadline, floor, bytes) = (loaded.deadline, loaded.floor, loaded.heap_bytes());
        Self { loaded, deadline, floor, bytes, has_whole_receive }
    }

    fn entries(&self) -> impl Iterator<Item = IndexEntry> + use<> {
        let Lease { id, consumer, .. } = &self.loaded.lease;
        let entry = |kind, value| IndexEntry { kind, value, lease: *id };
        let consumer = consumer.as_ref().map(|it| entry(IndexKind::Consumer, consumer_hash(it)));
        [entry(IndexKind::Deadline, self.deadline.0), entry(IndexKind::Floor, self.floor.0)]
            .into_iter()
            .chain(consumer)
    }
}

/// How far the entries of one kind have been read.
#[derive(Clone, Copy, Debug)]
struct ReadPosition {
    /// Every entry up to this position is in memory.
    until: IndexEntry,
    next_read: usize,
}

/// A part of a [`LeaseFilter`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Lookup {
    Key(KeyHash),
    Consumer(i64),
    Block(i64),
}

#[derive(Debug)]
pub(crate) struct LeaseIndex {
    /// By block and token. A lease stays here until it closes, so a lookup never has to be repeated.
    leases: BTreeMap<(i64, i64), Box<IndexedLease>>,
    lease_bytes: usize,
    /// How many indexed leases are not in `leases`.
    unloaded: i64,
    /// Entries as they are stored: those of `leases`, and those that have been read. A change of a
    /// lease shows here only after `update`.
    entries: BTreeSet<IndexEntry>,
    deadlines: ReadPosition,
    floors: ReadPosition,
    /// The lookups whose leases are all in memory.
    lookups: HashSet<Lookup>,
}

fn key_of(id: LeaseId) -> (i64, i64) {
    (id.block, id.token)
}

impl Default for LeaseIndex {
    fn default() -> Self {
        let all_read = |kind| ReadPosition { until: IndexEntry::end(kind), next_read: FIRST_READ };
        Self {
            leases: BTreeMap::new(),
            lease_bytes: 0,
            unloaded: 0,
            entries: BTreeSet::new(),
            deadlines: all_read(IndexKind::Deadline),
            floors: all_read(IndexKind::Floor),
            lookups: HashSet::default(),
        }
    }
}

impl LeaseIndex {
    pub fn new(summary: Option<IndexSummary>) -> Self {
        let mut index = Self::default();
        if let Some(IndexSummary { count, deadlines, floors }) = summary {
            index.unloaded = count;
            (index.deadlines.until, index.floors.until) = (deadlines.position, floors.position);
            let first = [deadlines, floors].into_iter().filter(|start| start.is_entry);
            index.entries.extend(first.map(|start| start.position));
        }
        index
    }

    /// `None` if no lease is indexed.
    pub fn summary(&self) -> Option<IndexSummary> {
        let count = self.unloaded + self.leases.len() as i64;
        let start = |kind| {
            let first = self.read_entries(kind).next().copied();
            IndexStart { position: first.unwrap_or(self.until(kind)), is_entry: first.is_some() }
        };
        (count > 0).then(|| IndexSummary {
            count,
            deadlines: start(IndexKind::Deadline),
            floors: start(IndexKind::Floor),
        })
    }

    pub fn is_all_loaded(&self) -> bool {
        self.unloaded <= 0
    }

    pub fn get(&self, id: LeaseId) -> Option<&LoadedLease> {
        self.leases.get(&key_of(id)).map(|indexed| &indexed.loaded)
    }

    pub fn get_mut(&mut self, id: LeaseId) -> Option<&mut LoadedLease> {
        self.leases.get_mut(&key_of(id)).map(|indexed| &mut indexed.loaded)
    }

    pub fn iter(&self) -> impl Iterator<Item = &LoadedLease> {
        self.leases.values().map(|indexed| &indexed.loaded)
    }

    pub fn in_block(&self, block: i64) -> impl Iterator<Item = &LoadedLease> {
        self.leases.range((block, i64::MIN)..=(block, i64::MAX)).map(|(_, it)| &it.loaded)
    }

    /// Every entry of `kind` up to this position is in memory.
    fn until(&self, kind: IndexKind) -> IndexEntry {
        match kind {
            _ if self.is_all_loaded() => IndexEntry::end(kind),
            IndexKind::Deadline => self.deadlines.until,
            IndexKind::Floor => self.floors.until,
            IndexKind::Consumer => IndexEntry::before(kind, i64::MIN),
        }
    }

    /// The first entries of `kind`, as far as none is missing between them.
    fn read_entries(&self, kind: IndexKind) -> impl Iterator<Item = &IndexEntry> {
        let until = self.until(kind);
        self.entries.range(IndexEntry::before(kind, i64::MIN)..).take_while(move |it| **it <= until)
    }

    /// Requires further entries of `kind`, unless all have been read.
    fn require_more(&self, kind: IndexKind, at_least: usize) -> Result<(), Need> {
        let after = self.until(kind);
        if after == IndexEntry::end(kind) {
            return Ok(());
        }
        let position = if kind == IndexKind::Deadline { self.deadlines } else { self.floors };
        let wanted = position.next_read.max(at_least).min(LARGEST_READ).next_power_of_two();
        Err(Need::IndexEntries { after, wanted })
    }

    pub fn supply_entries(&mut self, kind: IndexKind, wanted: usize, found: Vec<IndexEntry>) {
        let last = found.last().filter(|_| found.len() >= wanted);
        let position =
            if kind == IndexKind::Deadline { &mut self.deadlines } else { &mut self.floors };
        *position = ReadPosition {
            until: last.copied().unwrap_or(IndexEntry::end(kind)),
            next_read: wanted.saturating_mul(2),
        };
        self.entries.extend(found);
    }

    /// Requires the first deadline and the first floor among the leases that have not `changed`.
    pub fn require_starts(&self, changed: &BTreeSet<LeaseId>) -> Result<(), Need> {
        for kind in [IndexKind::Deadline, IndexKind::Floor] {
            if self.read_entries(kind).all(|entry| changed.contains(&entry.lease)) {
                self.require_more(kind, changed.len())?;
            }
        }
        Ok(())
    }

    /// The ids of all indexed leases.
    pub fn all(&self) -> Result<impl Iterator<Item = LeaseId>, Need> {
        self.require_more(IndexKind::Deadline, LARGEST_READ)?;
        Ok(self.read_entries(IndexKind::Deadline).map(|entry| entry.lease))
    }

    /// The first leases whose stored deadline has passed. The result stays the same until the
    /// commit. So a lease cannot expire in a transaction that has had no chance to renew it.
    pub fn overdue(&self, now: Millis) -> Result<Vec<LeaseId>, Need> {
        let mut ids: Vec<LeaseId> = Vec::new();
        for entry in self.read_entries(IndexKind::Deadline) {
            let starts_receive = ids.last().is_none_or(|last| last.token != entry.lease.token);
            if entry.value > now.0 || (ids.len() >= MAX_OVERDUE && starts_receive) {
                return Ok(ids);
            }
            ids.push(entry.lease);
        }
        if self.until(IndexKind::Deadline).value <= now.0 {
            self.require_more(IndexKind::Deadline, 0)?;
        }
        Ok(ids)
    }

    fn has_looked_up(&self, lookup: Lookup) -> bool {
        self.is_all_loaded() || self.lookups.contains(&lookup)
    }

    /// Whether all leases that hold `key` are in memory. `holder` is one of them, if one is known.
    pub fn knows_key(&self, key: KeyHash, holder: Option<LeaseId>) -> bool {
        // The leases of a receive are indexed together, so if one is not indexed, none is.
        let is_whole = |id| self.leases.get(&key_of(id)).is_none_or(|it| it.has_whole_receive);
        self.has_looked_up(Lookup::Key(key)) || holder.is_some_and(is_whole)
    }

    pub fn require_block(&self, block: i64) -> Result<(), Need> {
        let is_known = self.has_looked_up(Lookup::Block(block));
        if is_known { Ok(()) } else { Err(Need::IndexedLeases(LeaseFilter::Block(block))) }
    }

    /// The leases of the consumers whose name has this hash, oldest first.
    pub fn of_consumer(&self, hash: i64) -> Result<impl Iterator<Item = &LoadedLease>, Need> {
        if !self.has_looked_up(Lookup::Consumer(hash)) {
            return Err(Need::IndexedLeases(LeaseFilter::Consumer(hash)));
        }
        let kind = IndexKind::Consumer;
        let own = self.entries.range(IndexEntry::before(kind, hash)..IndexEntry::after(kind, hash));
        Ok(own.filter_map(|entry| self.get(entry.lease)))
    }

    /// Records that the leases which `filter` selects are all in memory.
    pub fn record_lookup(&mut self, filter: &LeaseFilter) {
        match filter {
            LeaseFilter::Keys(keys) => self.lookups.extend(keys.iter().copied().map(Lookup::Key)),
            LeaseFilter::Consumer(hash) => self.lookups.extend([Lookup::Consumer(*hash)]),
            LeaseFilter::Block(block) => self.lookups.extend([Lookup::Block(*block)]),
        }
    }

    /// Takes a lease that is stored in the index.
    pub fn load(&mut self, loaded: LoadedLease) {
        self.unloaded -= 1;
        self.insert(IndexedLease::new(loaded, false));
    }

    /// Adds a lease to the index. The other leases of its receive must be added with it.
    pub fn add(&mut self, mut loaded: LoadedLease, changes: &mut IndexChanges) {
        loaded.lease.entries.shrink_to_fit();
        let indexed = IndexedLease::new(loaded, true);
        changes.added.extend(indexed.entries());
        self.insert(indexed);
    }

    /// Brings the entries of a changed lease up to date, and drops the lease if it has closed.
    pub fn update(&mut self, id: LeaseId, changes: &mut IndexChanges) {
        let Some(old) = self.leases.remove(&key_of(id)) else { return };
        self.lease_bytes -= old.bytes;
        let old_entries = old.entries();
        let new =
            old.loaded.is_open().then(|| IndexedLease::new(old.loaded, old.has_whole_receive));
        let mut new_entries = new.as_ref().map(IndexedLease::entries).into_iter().flatten();
        for old_entry in old_entries {
            let new_entry = new_entries.next();
            if new_entry != Some(old_entry) {
                self.entries.remove(&old_entry);
                changes.removed.push(old_entry);
                changes.added.extend(new_entry);
            }
        }
        if let Some(new) = new {
            self.insert(new);
        }
    }

    fn insert(&mut self, indexed: IndexedLease) {
        self.lease_bytes += indexed.bytes;
        self.entries.extend(indexed.entries());
        self.leases.insert(key_of(indexed.loaded.lease.id), indexed.into());
    }

    pub fn limit_lookups(&mut self) {
        if self.lookups.len() > MAX_LOOKUPS || (self.is_all_loaded() && !self.lookups.is_empty()) {
            self.lookups = HashSet::default();
        }
    }

    pub fn heap_bytes(&self) -> usize {
        // A B-tree's nodes are at least half full.
        let slot = 2 * size_of::<((i64, i64), Box<IndexedLease>)>() + size_of::<IndexedLease>();
        self.lease_bytes
            + self.leases.len() * slot
            + self.entries.len() * 2 * size_of::<IndexEntry>()
            + self.lookups.capacity() * size_of::<Lookup>()
    }
}
