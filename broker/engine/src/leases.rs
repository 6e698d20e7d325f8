//! A cursor's open leases, and the keys that they make busy.
//!
//! An open lease is either *listed* or *indexed*. The cursor's row names each listed lease, and
//! every operation has them all in memory. When the list grows beyond its limit, the oldest leases
//! move to the *lease index*, which has rows of its own and is read only in part.

use std::collections::{BTreeMap, BTreeSet};

use rowmq_api::{Name, Span};

use crate::{
    DeliveryId, IndexChanges, IndexEntry, IndexKind, IndexSummary, KeyHash, Lease, LeaseEntry,
    LeaseFilter, LeaseId, Millis, Need, Offset, Outcome, busy_keys::BusyKeys,
    index_entry::consumer_hash, lease_index::LeaseIndex, loaded_lease::LoadedLease, rewound,
};

#[derive(Debug, Default)]
pub(crate) struct Leases {
    /// The listed leases and, until the next `flush`, the closed leases that an operation needed.
    listed: BTreeMap<LeaseId, LoadedLease>,
    /// How many of `listed` are open.
    listed_count: usize,
    /// Listed leases that must be loaded, because they are not cached or another broker has changed
    /// them. They are sorted.
    missing: Vec<LeaseId>,
    /// Leases that were asked for and are not in storage.
    absent: BTreeSet<LeaseId>,
    changed: BTreeSet<LeaseId>,
    index: LeaseIndex,
    busy: BusyKeys,
    /// The keys of the deliveries that have ended in indexed leases since the last `flush`.
    ended_keys: BTreeSet<KeyHash>,
}

/// What a cursor's row and its columns say of the open leases.
pub(crate) struct LeaseSummary {
    pub listed: Vec<(LeaseId, u32)>,
    pub index: Option<IndexSummary>,
    pub earliest_deadline: Millis,
    pub floor: Offset,
}

impl Leases {
    /// Drops the cached leases that differ from `listed`, the stored list of ids and versions. The
    /// versions of indexed leases are not in the row, so those leases are all dropped.
    pub fn retain_current(&mut self, listed: &[(LeaseId, u32)], index: Option<IndexSummary>) {
        let mut outdated = std::mem::take(&mut self.listed);
        self.missing.clear();
        for (id, version) in listed {
            if outdated.get(id).is_some_and(|loaded| loaded.lease.version == *version) {
                self.listed.extend(outdated.remove_entry(id));
            } else {
                self.missing.push(*id);
            }
        }
        self.missing.sort_unstable();
        self.absent.clear();
        self.listed_count = self.listed.len();
        let outdated_index = std::mem::replace(&mut self.index, LeaseIndex::new(index));
        for loaded in outdated.values().chain(outdated_index.iter()) {
            self.busy.remove_all(&loaded.lease);
        }
    }

    pub fn require_listed(&self) -> Result<(), Need> {
        if self.missing.is_empty() { Ok(()) } else { Err(Need::Leases(self.missing.clone())) }
    }

    /// Requires the leases among `ids` that are not in memory, whether they are open or closed.
    pub fn require(&self, ids: impl Iterator<Item = LeaseId>) -> Result<(), Need> {
        let unknown: BTreeSet<_> =
            ids.filter(|id| self.loaded(*id).is_none() && !self.absent.contains(id)).collect();
        if unknown.is_empty() { Ok(()) } else { Err(Need::Leases(unknown.into_iter().collect())) }
    }

    /// Whether every open lease is in memory, once the listed leases are.
    pub fn is_all_loaded(&self) -> bool {
        self.index.is_all_loaded()
    }

    /// Requires every open lease. The cost of this grows with their number.
    pub fn require_all(&self) -> Result<(), Need> {
        self.require_listed()?;
        self.require(self.index.all()?)
    }

    /// Whether the leases that hold messages of `key` are all in memory.
    pub fn knows_key(&self, key: KeyHash) -> bool {
        self.is_all_loaded()
            || self.index.knows_key(key, self.busy.deliveries(key).next().map(DeliveryId::lease_id))
    }

    pub fn require_keys(&self, keys: impl Iterator<Item = KeyHash>) -> Result<(), Need> {
        let unknown: BTreeSet<_> = keys.filter(|key| !self.knows_key(*key)).collect();
        if unknown.is_empty() {
            return Ok(());
        }
        Err(Need::IndexedLeases(LeaseFilter::Keys(unknown.into_iter().collect())))
    }

    pub fn require_block(&self, block: i64) -> Result<(), Need> {
        self.index.require_block(block)
    }

    /// Requires what makes the next summary's deadline and floor exact.
    pub fn require_bounds(&self) -> Result<(), Need> {
        if self.is_all_loaded() { Ok(()) } else { self.index.require_starts(&self.changed) }
    }

    pub fn supply(&mut self, asked: &[LeaseId], found: Vec<Lease>) {
        for lease in found {
            // The lease in memory is newer than the stored lease.
            if self.loaded(lease.id).is_some() {
                continue;
            }
            let loaded = LoadedLease::new(lease);
            self.busy.add_all(&loaded.lease);
            if loaded.is_open() && self.missing.binary_search(&loaded.lease.id).is_err() {
                self.index.load(loaded);
            } else {
                self.list(loaded);
            }
        }
        let absent = Vec::from_iter(asked.iter().filter(|id| self.loaded(**id).is_none()));
        self.absent.extend(absent);
        self.missing.retain(|id| !self.listed.contains_key(id) && !self.absent.contains(id));
    }

    pub fn supply_indexed(&mut self, filter: &LeaseFilter, found: Vec<Lease>) {
        self.supply(&[], found);
        self.index.record_lookup(filter);
    }

    pub fn supply_entries(&mut self, kind: IndexKind, wanted: usize, found: Vec<IndexEntry>) {
        self.index.supply_entries(kind, wanted, found);
    }

    /// Adds a new lease. `mark_busy` must have been called for each of its entries.
    pub fn open(&mut self, lease: Lease) {
        self.changed.insert(lease.id);
        self.list(LoadedLease::new(lease));
    }

    fn list(&mut self, loaded: LoadedLease) {
        self.listed_count += usize::from(loaded.is_open());
        self.listed.insert(loaded.lease.id, loaded);
    }

    /// How many listed leases are open.
    pub fn listed_count(&self) -> usize {
        self.listed_count
    }

    pub fn mark_busy(&mut self, delivery_id: DeliveryId, entry: &LeaseEntry) {
        self.busy.add(delivery_id, entry);
    }

    /// The token of the receive that holds messages of `key`. The key must be
    /// [known](Self::knows_key), or have a lane that is due.
    pub fn holder(&self, key: KeyHash) -> Option<i64> {
        self.busy.deliveries(key).next().map(|delivery_id| delivery_id.token)
    }

    /// The messages in flight that come after `entry` in its key's order. The key must be known.
    pub fn later_in_key(&self, entry: &LeaseEntry) -> Vec<DeliveryId> {
        self.busy.later_in_key(entry)
    }

    fn loaded(&self, id: LeaseId) -> Option<&LoadedLease> {
        self.listed.get(&id).or_else(|| self.index.get(id))
    }

    fn loaded_mut(&mut self, id: LeaseId) -> Option<&mut LoadedLease> {
        self.listed.get_mut(&id).or_else(|| self.index.get_mut(id))
    }

    pub fn get(&self, id: LeaseId) -> Option<&Lease> {
        self.loaded(id).map(|loaded| &loaded.lease)
    }

    pub fn entry(&self, delivery_id: DeliveryId) -> Option<LeaseEntry> {
        let lease = self.get(delivery_id.lease_id())?;
        lease.index_of(delivery_id.offset).map(|index| lease.entries[index])
    }

    /// Moves a held message's deadline, or ends its delivery. Returns the entry as it was.
    pub fn update(
        &mut self,
        delivery_id: DeliveryId,
        outcome: Outcome,
        until: Millis,
    ) -> Option<LeaseEntry> {
        let id = delivery_id.lease_id();
        let loaded = self.loaded_mut(id)?;
        let index = loaded.lease.index_of(delivery_id.offset)?;
        let before = Some(loaded.lease.entries[index]).filter(LeaseEntry::is_held)?;
        let timeout_at = before.timeout_at.filter(|_| outcome == Outcome::Held);
        let until = until.min(timeout_at.unwrap_or(Millis::NEVER));
        loaded.lease.entries[index] = LeaseEntry { outcome, until, ..before };
        if outcome == Outcome::Held {
            loaded.deadline = loaded.deadline.min(until);
        } else {
            loaded.held -= 1;
            let has_closed = !loaded.is_open();
            self.busy.remove(&before);
            if self.index.get(id).is_some() {
                self.ended_keys.extend(before.key);
            } else {
                self.listed_count -= usize::from(has_closed);
            }
        }
        self.changed.insert(id);
        Some(before)
    }

    /// Sets the time at which a held message's attempt times out, and moves its deadline back to
    /// that time if the deadline is later.
    pub fn set_timeout_at(&mut self, delivery_id: DeliveryId, timeout_at: Millis) -> Option<()> {
        let lease = &mut self.loaded_mut(delivery_id.lease_id())?.lease;
        let index = lease.index_of(delivery_id.offset)?;
        let entry = Some(&mut lease.entries[index]).filter(|entry| entry.is_held())?;
        entry.timeout_at = Some(timeout_at);
        let until = entry.until;
        self.update(delivery_id, Outcome::Held, until).map(drop)
    }

    /// Adds a note to a delivery that has just been updated.
    pub fn annotate(&mut self, delivery_id: DeliveryId, note: Option<&str>) {
        if let Some(note) = note
            && let Some(loaded) = self.loaded_mut(delivery_id.lease_id())
        {
            loaded.lease.annotate(delivery_id.offset, note);
        }
    }

    pub fn erase_note(&mut self, delivery_id: DeliveryId) {
        if let Some(loaded) = self.loaded_mut(delivery_id.lease_id()) {
            loaded.lease.erase_note(delivery_id.offset);
            self.changed.insert(delivery_id.lease_id());
        }
    }

    /// Moves the start and the deadlines of every lease in memory back.
    pub fn rewind(&mut self, step: Span) {
        for id in Vec::from_iter(self.iter().map(|lease| lease.id)) {
            let Some(LoadedLease { lease, deadline, .. }) = self.loaded_mut(id) else { continue };
            lease.granted_at = rewound(lease.granted_at, step);
            *deadline = rewound(*deadline, step);
            for entry in lease.entries.iter_mut().filter(|entry| entry.is_held()) {
                entry.until = rewound(entry.until, step);
                entry.timeout_at = entry.timeout_at.map(|timeout_at| rewound(timeout_at, step));
            }
            self.changed.insert(id);
        }
    }

    /// An upper bound, computed without a pass over the indexed leases or the messages in flight.
    pub fn heap_bytes(&self) -> usize {
        self.listed.values().map(LoadedLease::heap_bytes).sum::<usize>()
            + self.listed.len() * 2 * size_of::<(LeaseId, LoadedLease)>()
            + self.missing.capacity() * size_of::<LeaseId>()
            + self.index.heap_bytes()
            + self.busy.heap_bytes()
    }

    /// Every lease in memory.
    pub fn iter(&self) -> impl Iterator<Item = &Lease> {
        self.index.iter().chain(self.listed.values()).map(|loaded| &loaded.lease)
    }

    /// The leases of `block` that are in memory.
    pub fn in_block(&self, block: i64) -> impl Iterator<Item = &Lease> {
        let listed = self.listed.values().filter(move |loaded| loaded.lease.id.block == block);
        self.index.in_block(block).chain(listed).map(|loaded| &loaded.lease)
    }

    /// The leases of `consumer`, oldest receive first.
    pub fn of_consumer(&self, consumer: &Name) -> Result<impl Iterator<Item = &Lease>, Need> {
        self.require_listed()?;
        let all = self.index.of_consumer(consumer_hash(consumer))?.chain(self.listed.values());
        Ok(all.map(|it| &it.lease).filter(move |lease| lease.consumer.as_ref() == Some(consumer)))
    }

    /// Leases that may hold a message past its deadline, oldest receive first. Of the indexed
    /// leases, one transaction gets a bounded number.
    pub fn overdue(&self, now: Millis) -> Result<impl Iterator<Item = &Lease>, Need> {
        self.require_listed()?;
        let mut indexed = BTreeSet::from_iter(self.index.overdue(now)?);
        self.require(indexed.iter().copied())?;
        // An extension may have made a deadline earlier than it is stored.
        indexed.extend(&self.changed);
        let all =
            indexed.into_iter().filter_map(|id| self.index.get(id)).chain(self.listed.values());
        Ok(all.filter(move |loaded| loaded.deadline <= now).map(|loaded| &loaded.lease))
    }

    /// Returns what to store, and drops the closed leases from memory. Moves the oldest leases to
    /// the index until at most `max_listed` are listed.
    pub fn flush(&mut self, max_listed: usize) -> (Vec<Lease>, IndexChanges) {
        let mut leases = Vec::with_capacity(self.changed.len());
        let mut changes = IndexChanges::default();
        for id in std::mem::take(&mut self.changed) {
            let Some(loaded) = self.loaded_mut(id) else { continue };
            loaded.lease.version = loaded.lease.version.wrapping_add(1);
            loaded.recount();
            leases.push(loaded.lease.clone());
            self.index.update(id, &mut changes);
        }
        if self.listed.len() > self.listed_count {
            self.listed.retain(|_, loaded| loaded.is_open());
        }
        self.move_to_index(max_listed, &mut changes);
        for key in std::mem::take(&mut self.ended_keys) {
            let holder = self.busy.deliveries(key).next();
            if holder.is_none_or(|holder| self.index.get(holder.lease_id()).is_none()) {
                changes.freed_keys.push(key);
            }
        }
        self.absent.clear();
        self.index.limit_lookups();
        self.busy.shrink_if_empty();
        (leases, changes)
    }

    /// Moves whole receives, so that one row of the index names all leases that hold a key.
    fn move_to_index(&mut self, max_listed: usize, changes: &mut IndexChanges) {
        let (mut keys, mut last_token) = (BTreeSet::new(), None);
        while let Some(oldest) = self.listed.first_entry()
            && (self.listed_count > max_listed || last_token == Some(oldest.key().token))
        {
            let loaded = oldest.remove();
            self.listed_count -= 1;
            last_token = Some(loaded.lease.id.token);
            keys.extend(loaded.lease.held().filter_map(|(_, entry)| entry.key));
            self.index.add(loaded, changes);
        }
        for key in keys {
            let holders = BTreeSet::from_iter(self.busy.deliveries(key).map(DeliveryId::lease_id));
            changes.busy_keys.push((key, holders.into_iter().collect()));
        }
    }

    /// Call this after `flush`.
    pub fn summary(&self) -> LeaseSummary {
        let index = self.index.summary();
        let mut summary = LeaseSummary {
            listed: Vec::with_capacity(self.listed.len()),
            index,
            earliest_deadline: index
                .map_or(Millis::NEVER, |it| Millis(it.deadlines.position.value)),
            floor: index.map_or(Offset::NEVER, |it| Offset(it.floors.position.value)),
        };
        for LoadedLease { lease, deadline, floor, .. } in self.listed.values() {
            summary.listed.push((lease.id, lease.version));
            summary.earliest_deadline = summary.earliest_deadline.min(*deadline);
            summary.floor = summary.floor.min(*floor);
        }
        summary
    }
}
