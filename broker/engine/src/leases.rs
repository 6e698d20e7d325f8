//! A cursor's open leases, and the keys that they make busy.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use crate::{
    Entry, Handle, KeyHash, Lease, LeaseId, Millis, NEVER, NOTE_BYTES, Need, Offset, Outcome,
    rewound,
};

/// The smallest node of the tree that lists a busy key's messages.
const BUSY_KEY_BYTES: usize = 256;

/// A lease with the summaries that would otherwise take a pass over every message in flight.
#[derive(Debug)]
struct Loaded {
    lease: Lease,
    deadline: Millis,
    floor: Offset,
}

impl From<Lease> for Loaded {
    fn from(lease: Lease) -> Self {
        let deadline = lease.held().map(|(_, entry)| entry.until).min().unwrap_or(NEVER);
        let floor = lease.held().find_map(|(_, entry)| entry.ticket.pin()).unwrap_or(NEVER);
        Self { lease, deadline, floor }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Leases {
    /// Every open lease, and until the next `flush` the closed ones that were looked at.
    loaded: BTreeMap<LeaseId, Loaded>,
    /// Open leases that another broker has made or changed.
    missing: Vec<LeaseId>,
    /// Asked for, and not in storage.
    absent: BTreeSet<LeaseId>,
    changed: BTreeSet<LeaseId>,
    /// Each busy key's messages in flight, by position. They all come from one receive.
    busy: HashMap<KeyHash, BTreeMap<u32, Handle>>,
}

impl Leases {
    /// Forgets whatever differs from `open`, the stored list of leases and their edits.
    pub fn keep_current(&mut self, open: &[(LeaseId, u32)]) {
        let mut outdated = std::mem::take(&mut self.loaded);
        self.missing.clear();
        for (id, edits) in open {
            if outdated.get(id).is_some_and(|loaded| loaded.lease.edits == *edits) {
                self.loaded.extend(outdated.remove_entry(id));
            } else {
                self.missing.push(*id);
            }
        }
        for (_, entry) in outdated.values().flat_map(|loaded| loaded.lease.held()) {
            self.unmark(entry);
        }
    }

    pub fn require_open(&self) -> Result<(), Need> {
        if self.missing.is_empty() { Ok(()) } else { Err(Need::Leases(self.missing.clone())) }
    }

    /// Asks for the closed leases among `ids`.
    pub fn require(&self, ids: impl Iterator<Item = LeaseId>) -> Result<(), Need> {
        let unknown: BTreeSet<_> =
            ids.filter(|id| !self.loaded.contains_key(id) && !self.absent.contains(id)).collect();
        if unknown.is_empty() { Ok(()) } else { Err(Need::Leases(unknown.into_iter().collect())) }
    }

    pub fn supply(&mut self, asked: &[LeaseId], found: Vec<Lease>) {
        self.missing.clear();
        for lease in found {
            lease.held().for_each(|(handle, entry)| self.mark(handle, entry));
            self.loaded.insert(lease.id, lease.into());
        }
        self.absent.extend(asked.iter().filter(|id| !self.loaded.contains_key(id)));
    }

    /// Adds a new lease, whose entries have been `mark`ed.
    pub fn open(&mut self, lease: Lease) {
        self.changed.insert(lease.id);
        self.loaded.insert(lease.id, lease.into());
    }

    pub fn mark(&mut self, handle: Handle, entry: &Entry) {
        if let Some(key) = entry.key {
            self.busy.entry(key).or_default().insert(entry.position, handle);
        }
    }

    fn unmark(&mut self, entry: &Entry) {
        let Some(key) = entry.key else { return };
        let Some(held) = self.busy.get_mut(&key) else { return };
        held.remove(&entry.position);
        if held.is_empty() {
            self.busy.remove(&key);
        }
    }

    /// The token of the receive that holds messages of `key`.
    pub fn holder(&self, key: KeyHash) -> Option<i64> {
        self.busy.get(&key)?.values().next().map(|handle| handle.token)
    }

    /// The messages in flight that come after `entry` in its key's order.
    pub fn behind(&self, entry: &Entry) -> Vec<Handle> {
        let held = entry.key.and_then(|key| self.busy.get(&key));
        held.iter().flat_map(|held| held.range(entry.position + 1..)).map(|(_, at)| *at).collect()
    }

    pub fn get(&self, id: LeaseId) -> Option<&Lease> {
        self.loaded.get(&id).map(|loaded| &loaded.lease)
    }

    pub fn entry(&self, handle: Handle) -> Option<Entry> {
        let lease = self.get(handle.lease())?;
        lease.index_of(handle.offset).map(|index| lease.entries[index])
    }

    /// Moves a held message's deadline, or ends its delivery. Returns the entry as it was.
    pub fn update(&mut self, handle: Handle, outcome: Outcome, until: Millis) -> Option<Entry> {
        let loaded = self.loaded.get_mut(&handle.lease())?;
        let index = loaded.lease.index_of(handle.offset)?;
        let before = Some(loaded.lease.entries[index]).filter(Entry::is_held)?;
        let latest = before.latest.filter(|_| outcome == Outcome::Held);
        let until = until.min(latest.unwrap_or(NEVER));
        loaded.lease.entries[index] = Entry { outcome, until, ..before };
        // `deadline` stays a lower bound until `flush` makes it exact.
        if outcome == Outcome::Held {
            loaded.deadline = loaded.deadline.min(until);
        } else {
            self.unmark(&before);
        }
        self.changed.insert(handle.lease());
        Some(before)
    }

    /// Moves the time that a held message's deadline may not pass.
    pub fn cap(&mut self, handle: Handle, latest: Millis) -> Option<()> {
        let lease = &mut self.loaded.get_mut(&handle.lease())?.lease;
        let index = lease.index_of(handle.offset)?;
        let entry = Some(&mut lease.entries[index]).filter(|entry| entry.is_held())?;
        entry.latest = Some(latest);
        let until = entry.until;
        self.update(handle, Outcome::Held, until).map(drop)
    }

    /// Moves the start and the deadlines of every open lease back.
    pub fn rewind(&mut self, step: Millis) {
        for (id, Loaded { lease, deadline, .. }) in &mut self.loaded {
            (lease.granted_at, *deadline) =
                (rewound(lease.granted_at, step), rewound(*deadline, step));
            for entry in lease.entries.iter_mut().filter(|entry| entry.is_held()) {
                entry.until = rewound(entry.until, step);
                entry.latest = entry.latest.map(|latest| rewound(latest, step));
            }
            self.changed.insert(*id);
        }
    }

    /// An upper bound that takes no pass over the messages in flight.
    pub fn heap_bytes(&self) -> usize {
        let listed = if self.busy.is_empty() { 0 } else { 2 * size_of::<(u32, Handle)>() };
        let of_lease = |lease: &Lease| {
            2 * size_of::<(LeaseId, Loaded)>()
                + lease.consumer.as_ref().map_or(0, |name| name.len())
                + lease.entries.capacity() * (size_of::<Entry>() + listed)
                + lease.notes.len() * (size_of::<String>() + NOTE_BYTES)
        };
        self.iter().map(of_lease).sum::<usize>()
            + self.missing.capacity() * size_of::<LeaseId>()
            + self.busy.capacity() * size_of::<(KeyHash, BTreeMap<u32, Handle>)>()
            + self.busy.len() * BUSY_KEY_BYTES
    }

    /// Adds a note to a delivery that has just been updated.
    pub fn annotate(&mut self, handle: Handle, note: Option<&str>) {
        if let Some((note, loaded)) =
            note.and_then(|note| Some((note, self.loaded.get_mut(&handle.lease())?)))
        {
            loaded.lease.annotate(handle.offset, note);
        }
    }

    /// Whether at least `count` leases are open. Until `flush`, closed ones are loaded too.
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

    /// Returns the leases to store, and lets go of the closed ones.
    pub fn flush(&mut self) -> Vec<Lease> {
        let mut changed = Vec::new();
        for id in std::mem::take(&mut self.changed) {
            if let Some(Loaded { mut lease, .. }) = self.loaded.remove(&id) {
                lease.edits = lease.edits.wrapping_add(1);
                changed.push(lease.clone());
                self.loaded.insert(id, lease.into());
            }
        }
        self.loaded.retain(|_, loaded| loaded.deadline != NEVER);
        self.absent.clear();
        if self.busy.is_empty() {
            self.busy.shrink_to_fit();
        }
        changed
    }

    pub fn earliest_deadline(&self) -> Millis {
        self.loaded.values().map(|loaded| loaded.deadline).min().unwrap_or(NEVER)
    }

    pub fn floor(&self) -> Offset {
        self.loaded.values().map(|loaded| loaded.floor).min().unwrap_or(NEVER)
    }
}
