//! An ordered map with a limit on the memory that its values take.

use std::{collections::BTreeMap, ops::RangeInclusive};

/// When the entries take more than `MAX_BYTES`, the oldest are dropped. The newest entry always
/// stays.
pub(crate) struct WeightedMap<K, V, const MAX_BYTES: usize> {
    entries: BTreeMap<K, Entry<V>>,
    /// The keys by their entries' `arrival`.
    arrivals: BTreeMap<u64, K>,
    bytes: usize,
}

struct Entry<V> {
    value: V,
    bytes: usize,
    arrival: u64,
}

impl<K, V, const MAX_BYTES: usize> Default for WeightedMap<K, V, MAX_BYTES> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), arrivals: BTreeMap::new(), bytes: 0 }
    }
}

impl<K: Ord + Copy, V, const MAX_BYTES: usize> WeightedMap<K, V, MAX_BYTES> {
    /// The memory that an entry takes in both B-trees, whose nodes are at least half full.
    const ENTRY_BYTES: usize = 2 * (size_of::<(K, Entry<V>)>() + size_of::<(u64, K)>());

    /// `heap_bytes` is the memory that `value` points to.
    pub fn insert(&mut self, key: K, value: V, heap_bytes: usize) {
        self.remove(key);
        let bytes = heap_bytes + Self::ENTRY_BYTES;
        while self.bytes + bytes > MAX_BYTES
            && let Some((_, oldest)) = self.arrivals.first_key_value()
        {
            self.remove(*oldest);
        }
        let arrival = self.arrivals.last_key_value().map_or(0, |(last, _)| last + 1);
        self.arrivals.insert(arrival, key);
        self.entries.insert(key, Entry { value, bytes, arrival });
        self.bytes += bytes;
    }

    pub fn remove(&mut self, key: K) -> Option<V> {
        let Entry { value, bytes, arrival } = self.entries.remove(&key)?;
        self.arrivals.remove(&arrival);
        self.bytes -= bytes;
        Some(value)
    }

    pub fn get(&self, key: K) -> Option<&V> {
        self.entries.get(&key).map(|entry| &entry.value)
    }

    /// The value of the highest key among `keys`.
    pub fn last_in(&self, keys: RangeInclusive<K>) -> Option<&V> {
        self.entries.range(keys).next_back().map(|(_, entry)| &entry.value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replaced_value_is_weighed_again_and_the_oldest_go_first() {
        let mut map = WeightedMap::<u8, (), 3500>::default();
        let keys = |map: &WeightedMap<u8, (), 3500>| Vec::from_iter(map.entries.keys().copied());
        (1..=3).for_each(|key| map.insert(key, (), 1000));
        assert_eq!(keys(&map), [1, 2, 3]);
        map.insert(1, (), 2000);
        assert_eq!(keys(&map), [1, 3]);
        map.insert(4, (), 9000);
        assert_eq!(keys(&map), [4]);
    }
}
