//! The stored rows of a cursor's lease index.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound::Excluded,
};

use rowmq_engine::{
    CursorState, IndexChanges, IndexEntry, IndexKind, KeyHash, Lease, LeaseFilter, LeaseId, Millis,
    Offset, Outcome,
};

type Leases = BTreeMap<LeaseId, Lease>;

#[derive(Default)]
pub struct LeaseIndex {
    entries: BTreeSet<IndexEntry>,
    busy_keys: BTreeMap<KeyHash, Vec<LeaseId>>,
}

fn is_open(lease: &Lease) -> bool {
    lease.closed_at() == Millis::NEVER
}

impl LeaseIndex {
    pub fn entries_after(&self, after: IndexEntry) -> impl Iterator<Item = IndexEntry> {
        self.entries.range((Excluded(after), Excluded(IndexEntry::end(after.kind)))).copied()
    }

    fn entries_of(&self, kind: IndexKind) -> impl Iterator<Item = IndexEntry> {
        self.entries_after(IndexEntry::before(kind, i64::MIN))
    }

    pub fn lease_count(&self) -> usize {
        self.entries_of(IndexKind::Deadline).count()
    }

    pub fn select(&self, filter: &LeaseFilter, leases: &Leases) -> BTreeSet<LeaseId> {
        match filter {
            LeaseFilter::Keys(keys) => {
                keys.iter().filter_map(|key| self.busy_keys.get(key)).flatten().copied().collect()
            }
            LeaseFilter::Consumer(hash) => {
                let from = self.entries_after(IndexEntry::before(IndexKind::Consumer, *hash));
                from.take_while(|entry| entry.value == *hash).map(|entry| entry.lease).collect()
            }
            LeaseFilter::Block(block) => {
                let in_block = leases.values().filter(|it| it.id.block == *block && is_open(it));
                in_block.map(|lease| lease.id).collect()
            }
        }
    }

    /// Writes come first here, so that a row which is both written and removed fails the test.
    pub fn apply(&mut self, changes: IndexChanges) {
        for entry in changes.added {
            assert!(self.entries.insert(entry), "{entry:?} was written twice");
        }
        self.busy_keys.extend(changes.busy_keys);
        for entry in changes.removed {
            assert!(self.entries.remove(&entry), "{entry:?} was not stored");
        }
        for key in changes.freed_keys {
            assert!(self.busy_keys.remove(&key).is_some(), "{key:?} was not stored");
        }
    }

    /// Each indexed lease is open and has exactly its rows, and no other row is left.
    pub fn audit(&self, leases: &Leases, state: &CursorState) {
        assert_eq!(state.lease_index.is_some(), !self.entries.is_empty());
        let (mut expected, mut named, mut keys) = (BTreeSet::new(), Vec::new(), BTreeSet::new());
        for IndexEntry { lease: id, .. } in self.entries_of(IndexKind::Deadline) {
            let held = leases[&id].entries.iter().filter(|entry| entry.outcome == Outcome::Held);
            let deadline = held.clone().map(|entry| entry.until).min().expect("the lease is open");
            let pinned = held.clone().map(|entry| entry.message).filter(|it| !it.replayed);
            let floor = pinned.map(|message| message.offset).min().unwrap_or(Offset::NEVER);
            expected.insert(IndexEntry { kind: IndexKind::Deadline, value: deadline.0, lease: id });
            expected.insert(IndexEntry { kind: IndexKind::Floor, value: floor.0, lease: id });
            named.extend(leases[&id].consumer.as_ref().map(|_| id));
            for key in held.filter_map(|entry| entry.key) {
                assert!(self.busy_keys[&key].contains(&id), "{key:?} does not lead to {id:?}");
                keys.insert(key);
            }
        }
        let ordered = self.entries.iter().filter(|entry| entry.kind != IndexKind::Consumer);
        assert_eq!(BTreeSet::from_iter(ordered.copied()), expected);
        assert_eq!(BTreeSet::from_iter(self.busy_keys.keys().copied()), keys);
        let mut by_consumer =
            Vec::from_iter(self.entries_of(IndexKind::Consumer).map(|it| it.lease));
        by_consumer.sort_unstable();
        named.sort_unstable();
        assert_eq!(by_consumer, named);
    }
}
