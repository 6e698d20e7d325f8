//! A cursor's open leases, and the keys that they make busy.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use rowmq_api::Span;

use crate::{
    DeliveryId, KeyHash, Lease, LeaseEntry, LeaseId, MAX_NOTE_BYTES, Millis, Need, Offset, Outcome,
    rewound,
};

/// The size of the smallest node of the tree that lists a busy key's messages.
const BUSY_KEY_BYTES: usize = 256;

/// A lease with its earliest deadline and its floor, which would otherwise take a pass over every
/// message in flight.
#[derive(Debug)]
struct LoadedLease {
    lease: Lease,
    deadline: Millis,
    floor: Offset,
}

impl From<Lease> for LoadedLease {
    fn from(lease: Lease) -> Self {
        let deadline = lease.held().map(|(_, entry)| entry.until).min().unwrap_or(Millis::NEVER);
        let floor = lease
            .held()
            .find_map(|(_, entry)| entry.message.pinned_offset())
            .unwrap_or(Offset::NEVER);
        Self { lease, deadline, floor }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Leases {
    /// Every open lease and, until the next `flush`, the closed leases that an operation needed.
    loaded: BTreeMap<LeaseId, LoadedLease>,
    /// Open leases that must be loaded, because they are not cached or another broker has changed
    /// them.
    missing: Vec<LeaseId>,
    /// Leases that were asked for and are not in storage.
    absent: BTreeSet<LeaseId>,
    changed: BTreeSet<LeaseId>,
    /// Each busy key's messages in flight, by position. One key's messages all come from one
    /// receive.
    busy: HashMap<KeyHash, BTreeMap<u32, DeliveryId>>,
}

impl Leases {
    /// Drops the cached leases that differ from `open`, the stored list of lease ids and versions.
    pub fn retain_current(&mut self, open: &[(LeaseId, u32)]) {
        let mut outdated = std::mem::take(&mut self.loaded);
        self.missing.clear();
        for (id, version) in open {
            if outdated.get(id).is_some_and(|loaded| loaded.lease.version == *version) {
                self.loaded.extend(outdated.remove_entry(id));
            } else {
                self.missing.push(*id);
            }
        }
        for (_, entry) in outdated.values().flat_map(|loaded| loaded.lease.held()) {
            self.unmark_busy(entry);
        }
    }

    pub fn require_open(&self) -> Result<(), Need> {
        if self.missing.is_empty() { Ok(()) } else { Err(Need::Leases(self.missing.clone())) }
    }

    /// Requires the leases among `ids` that are not loaded, which are closed if they exist.
    pub fn require(&self, ids: impl Iterator<Item = LeaseId>) -> Result<(), Need> {
        let unknown: BTreeSet<_> =
            ids.filter(|id| !self.loaded.contains_key(id) && !self.absent.contains(id)).collect();
        if unknown.is_empty() { Ok(()) } else { Err(Need::Leases(unknown.into_iter().collect())) }
    }

    pub fn supply(&mut self, asked: &[LeaseId], found: Vec<Lease>) {
        for lease in found {
            // The lease in memory is newer than the stored lease.
            if self.loaded.contains_key(&lease.id) {
                continue;
            }
            lease.held().for_each(|(delivery_id, entry)| self.mark_busy(delivery_id, entry));
            self.loaded.insert(lease.id, lease.into());
        }
        self.absent.extend(asked.iter().filter(|id| !self.loaded.contains_key(id)));
        self.missing.retain(|id| !self.loaded.contains_key(id) && !self.absent.contains(id));
    }

    /// Adds a new lease. `mark_busy` must have been called for each of its entries.
    pub fn open(&mut self, lease: Lease) {
        self.changed.insert(lease.id);
        self.loaded.insert(lease.id, lease.into());
    }

    pub fn mark_busy(&mut self, delivery_id: DeliveryId, entry: &LeaseEntry) {
        if let Some(key) = entry.key {
            self.busy.entry(key).or_default().insert(entry.position, delivery_id);
        }
    }

    fn unmark_busy(&mut self, entry: &LeaseEntry) {
        let Some(key) = entry.key else { return };
        let Some(held) = self.busy.get_mut(&key) else { return };
        held.remove(&entry.position);
        if held.is_empty() {
            self.busy.remove(&key);
        }
    }

    /// The token of the receive that holds messages of `key`.
    pub fn holder(&self, key: KeyHash) -> Option<i64> {
        self.busy.get(&key)?.values().next().map(|delivery_id| delivery_id.token)
    }

    /// The messages in flight that come after `entry` in its key's order.
    pub fn later_in_key(&self, entry: &LeaseEntry) -> Vec<DeliveryId> {
        let held = entry.key.and_then(|key| self.busy.get(&key));
        held.iter().flat_map(|held| held.range(entry.position + 1..)).map(|(_, at)| *at).collect()
    }

    pub fn get(&self, id: LeaseId) -> Option<&Lease> {
        self.loaded.get(&id).map(|loaded| &loaded.lease)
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
        let loaded = self.loaded.get_mut(&delivery_id.lease_id())?;
        let index = loaded.lease.index_of(delivery_id.offset)?;
        let before = Some(loaded.lease.entries[index]).filter(LeaseEntry::is_held)?;
        let timeout_at = before.timeout_at.filter(|_| outcome == Outcome::Held);
        let until = until.min(timeout_at.unwrap_or(Millis::NEVER));
        loaded.lease.entries[index] = LeaseEntry { outcome, until, ..before };
        // `deadline` stays a lower bound until `flush` makes it exact.
        if outcome == Outcome::Held {
            loaded.deadline = loaded.deadline.min(until);
        } else {
            self.unmark_busy(&before);
        }
        self.changed.insert(delivery_id.lease_id());
        Some(before)
    }

    /// Sets the time at which a held message's attempt times out, and moves its deadline back to
    /// that time if the deadline is later.
    pub fn set_timeout_at(&mut self, delivery_id: DeliveryId, timeout_at: Millis) -> Option<()> {
        let lease = &mut self.loaded.get_mut(&delivery_id.lease_id())?.lease;
        let index = lease.index_of(delivery_id.offset)?;
        let entry = Some(&mut lease.entries[index]).filter(|entry| entry.is_held())?;
        entry.timeout_at = Some(timeout_at);
        let until = entry.until;
        self.update(delivery_id, Outcome::Held, until).map(drop)
    }

    /// Moves the start and the deadlines of every open lease back.
    pub fn rewind(&mut self, step: Span) {
        for (id, LoadedLease { lease, deadline, .. }) in &mut self.loaded {
            lease.granted_at = rewound(lease.granted_at, step);
            *deadline = rewound(*deadline, step);
            for entry in lease.entries.iter_mut().filter(|entry| entry.is_held()) {
                entry.until = rewound(entry.until, step);
                entry.timeout_at = entry.timeout_at.map(|timeout_at| rewound(timeout_at, step));
            }
            self.changed.insert(*id);
        }
    }

    /// An upper bound, computed without a pass over the messages in flight.
    pub fn heap_bytes(&self) -> usize {
        let listed = if self.busy.is_empty() { 0 } else { 2 * size_of::<(u32, DeliveryId)>() };
        let of_lease = |lease: &Lease| {
            2 * size_of::<(LeaseId, LoadedLease)>()
                + lease.consumer.as_ref().map_or(0, |name| name.len())
                + lease.entries.capacity() * (size_of::<LeaseEntry>() + listed)
                + lease.notes.len() * (size_of::<String>() + MAX_NOTE_BYTES)
        };
        self.iter().map(of_lease).sum::<usize>()
            + self.missing.capacity() * size_of::<LeaseId>()
            + self.busy.capacity() * size_of::<(KeyHash, BTreeMap<u32, DeliveryId>)>()
            + self.busy.len() * BUSY_KEY_BYTES
    }

    /// Adds a note to a delivery that has just been updated.
    pub fn annotate(&mut self, delivery_id: DeliveryId, note: Option<&str>) {
        if let Some((note, loaded)) =
            note.and_then(|note| Some((note, self.loaded.get_mut(&delivery_id.lease_id())?)))
        {
            loaded.lease.annotate(delivery_id.offset, note);
        }
    }

    /// Whether at least `count` leases are open. Until `flush`, `loaded` has closed leases too.
    pub fn has_open(&self, count: usize) -> bool {
        self.loaded.len() >= count
            && self.iter().filter(|lease| lease.held().next().is_some()).count() >= count
    }

    pub fn iter(&self) -> impl Iterator<Item = &Lease> {
        self.loaded.values().map(|loaded| &loaded.lease)
    }

    /// The leases that may hold a message past its deadline, oldest receive first.
    pub fn overdue(&self, now: Millis) -> impl Iterator<Item = &Lease> {
        self.loaded
            .values()
            .filter(move |loaded| loaded.deadline <= now)
            .map(|loaded| &loaded.lease)
    }

    /// Returns the leases to store, and drops the closed leases from memory.
    pub fn flush(&mut self) -> Vec<Lease> {
        let mut changed = Vec::new();
        for id in std::mem::take(&mut self.changed) {
            if let Some(LoadedLease { mut lease, .. }) = self.loaded.remove(&id) {
                lease.version = lease.version.wrapping_add(1);
                changed.push(lease.clone());
                self.loaded.insert(id, lease.into());
            }
        }
        self.loaded.retain(|_, loaded| loaded.deadline != Millis::NEVER);
        self.absent.clear();
        if self.busy.is_empty() {
            self.busy.shrink_to_fit();
        }
        changed
    }

    pub fn earliest_deadline(&self) -> Millis {
        self.loaded.values().map(|loaded| loaded.deadline).min().unwrap_or(Millis::NEVER)
    }

    pub fn floor(&self) -> Offset {
        self.loaded.values().map(|loaded| loaded.floor).min().unwrap_or(Offset::NEVER)
    }
}
