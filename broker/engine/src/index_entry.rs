//! What is stored of a cursor's lease index, and how it is asked for.

use rowmq_api::Name;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{KeyHash, LeaseId};

/// What an [`IndexEntry`] sorts its lease by. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum IndexKind {
    /// The lease's earliest deadline.
    Deadline = 0,
    /// The lowest offset that the log must keep for the lease.
    Floor = 1,
    /// The hash of the consumer's name. A lease without a consumer has no such entry.
    Consumer = 2,
}

/// One entry of the lease index. Entries sort by their fields, in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct IndexEntry {
    pub kind: IndexKind,
    pub value: i64,
    pub lease: LeaseId,
}

impl IndexEntry {
    /// A position before all entries that have this value.
    pub const fn before(kind: IndexKind, value: i64) -> Self {
        Self { kind, value, lease: LeaseId { token: i64::MIN, block: i64::MIN } }
    }

    /// A position after all entries that have this value.
    pub const fn after(kind: IndexKind, value: i64) -> Self {
        Self { kind, value, lease: LeaseId { token: i64::MAX, block: i64::MAX } }
    }

    /// A position after all entries of `kind`.
    pub const fn end(kind: IndexKind) -> Self {
        Self::after(kind, i64::MAX)
    }
}

pub(crate) fn consumer_hash(name: &Name) -> i64 {
    xxh3_64(name.as_bytes()).cast_signed()
}

/// Selects some of a cursor's indexed leases.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LeaseFilter {
    /// The leases that [`IndexChanges::busy_keys`] has recorded for these keys.
    Keys(Vec<KeyHash>),
    /// The leases whose [`IndexKind::Consumer`] entry has this value.
    Consumer(i64),
    /// The open leases of this block.
    Block(i64),
}

/// What a cursor's row holds of its lease index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexSummary {
    /// How many leases are indexed.
    pub(crate) count: i64,
    pub(crate) deadlines: IndexStart,
    pub(crate) floors: IndexStart,
}

/// No entry of one kind comes before `position`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct IndexStart {
    pub position: IndexEntry,
    /// The index has an entry at `position`.
    pub is_entry: bool,
}

/// What to store in the lease index. No entry and no key is in two of the lists.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct IndexChanges {
    pub removed: Vec<IndexEntry>,
    pub added: Vec<IndexEntry>,
    /// The keys of which no indexed lease holds a message any more.
    pub freed_keys: Vec<KeyHash>,
    /// The keys of newly indexed leases, each with the leases that hold its messages. A key keeps
    /// that list until it is freed, even if some of the leases close.
    pub busy_keys: Vec<(KeyHash, Vec<LeaseId>)>,
}

impl IndexChanges {
    /// How many rows the changes write or delete.
    pub fn rows(&self) -> usize {
        self.removed.len() + self.added.len() + self.freed_keys.len() + self.busy_keys.len()
    }
}
