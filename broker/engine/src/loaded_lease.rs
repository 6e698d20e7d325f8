//! A lease in memory.

use crate::{Lease, LeaseEntry, MAX_NOTE_BYTES, Millis, Offset};

/// A lease with the figures that would otherwise take a pass over its messages.
#[derive(Debug)]
pub(crate) struct LoadedLease {
    pub lease: Lease,
    /// The earliest deadline. From a change until `recount`, it is a lower bound.
    pub deadline: Millis,
    pub floor: Offset,
    /// How many messages are in flight. This is always current.
    pub held: usize,
}

impl LoadedLease {
    pub fn new(lease: Lease) -> Self {
        let mut loaded = Self { lease, deadline: Millis::NEVER, floor: Offset::NEVER, held: 0 };
        loaded.recount();
        loaded
    }

    pub fn recount(&mut self) {
        (self.deadline, self.floor, self.held) = (Millis::NEVER, Offset::NEVER, 0);
        for (_, entry) in self.lease.held() {
            self.deadline = self.deadline.min(entry.until);
            self.floor = self.floor.min(entry.message.pinned_offset().unwrap_or(Offset::NEVER));
            self.held += 1;
        }
    }

    pub fn is_open(&self) -> bool {
        self.held > 0
    }

    /// An upper bound of the memory that the lease points to.
    pub fn heap_bytes(&self) -> usize {
        let Lease { consumer, entries, notes, .. } = &self.lease;
        consumer.as_ref().map_or(0, |name| name.len())
            + entries.capacity() * size_of::<LeaseEntry>()
            + notes.len() * (size_of::<String>() + MAX_NOTE_BYTES)
    }
}
