//! The keys that have messages in flight.

use std::collections::{VecDeque, hash_map::Entry};

use foldhash::HashMap;

use crate::{DeliveryId, KeyHash, Lease, LeaseEntry};

/// A message's index in its receive, and its delivery.
type Held = (u32, DeliveryId);

/// The keys of the leases in memory. One key's messages in flight all come from one receive.
#[derive(Debug, Default)]
pub(crate) struct BusyKeys {
    /// Each key's messages, by position.
    keys: HashMap<KeyHash, VecDeque<Held>>,
    /// The capacity of all queues in `keys`.
    slots: usize,
}

impl BusyKeys {
    pub fn add(&mut self, delivery_id: DeliveryId, entry: &LeaseEntry) {
        let Some(key) = entry.key else { return };
        let held = self.keys.entry(key).or_default();
        self.slots -= held.capacity();
        if held.is_empty() {
            held.reserve_exact(1);
        }
        let index = held.partition_point(|(position, _)| *position < entry.position);
        held.insert(index, (entry.position, delivery_id));
        self.slots += held.capacity();
    }

    pub fn remove(&mut self, entry: &LeaseEntry) {
        let Some(Entry::Occupied(mut held)) = entry.key.map(|key| self.keys.entry(key)) else {
            return;
        };
        if let Ok(index) = held.get().binary_search_by_key(&entry.position, |it| it.0) {
            held.get_mut().remove(index);
        }
        if held.get().is_empty() {
            self.slots -= held.remove().capacity();
        }
    }

    pub fn add_all(&mut self, lease: &Lease) {
        lease.held().for_each(|(delivery_id, entry)| self.add(delivery_id, entry));
    }

    pub fn remove_all(&mut self, lease: &Lease) {
        lease.held().for_each(|(_, entry)| self.remove(entry));
    }

    /// The messages of `key` that are in flight, in the key's order.
    pub fn deliveries(&self, key: KeyHash) -> impl Iterator<Item = DeliveryId> {
        self.keys.get(&key).into_iter().flatten().map(|(_, delivery_id)| *delivery_id)
    }

    /// The messages in flight that come after `entry` in its key's order.
    pub fn later_in_key(&self, entry: &LeaseEntry) -> Vec<DeliveryId> {
        let Some(held) = entry.key.and_then(|key| self.keys.get(&key)) else { return Vec::new() };
        let later = held.partition_point(|(position, _)| *position <= entry.position);
        held.range(later..).map(|(_, delivery_id)| *delivery_id).collect()
    }

    pub fn shrink_if_empty(&mut self) {
        if self.keys.is_empty() {
            self.keys.shrink_to_fit();
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.keys.capacity() * size_of::<(KeyHash, VecDeque<Held>)>()
            + self.slots * size_of::<Held>()
    }
}
