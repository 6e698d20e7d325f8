//! Key hashes, and the choice of a partition for a message.

use rowmq_api::Routing;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// A key's 63-bit XXH3 hash. Stored data depends on it, so it never changes.
///
/// Two keys that collide are ordered as if they were one, which breaks no promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct KeyHash(pub(crate) i64);

impl KeyHash {
    pub fn of(key: &str) -> Self {
        Self((xxh3_64(key.as_bytes()) >> 1).cast_signed())
    }

    pub fn get(self) -> i64 {
        self.0
    }
}

/// Chooses one of `partitions` for a message. `counter` must grow by one for each message, or list
/// of messages, that is to be spread.
pub fn route(routing: Routing, partitions: u32, key: Option<KeyHash>, counter: u64) -> u32 {
    let partitions = u64::from(partitions.max(1));
    let choice = match (routing, key) {
        (Routing::Hash, Some(key)) => key.0.cast_unsigned(),
        (Routing::Random, _) => xxh3_64(&counter.to_le_bytes()),
        (Routing::First, _) => 0,
        (Routing::Last, _) => partitions - 1,
        // `RoundRobin`, and `Hash` without a key.
        _ => counter,
    };
    (choice % partitions) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_is_xxh3() {
        // XXH3's published value for empty input.
        assert_eq!(KeyHash::of("").get(), 0x2D06_8005_38D3_94C2 >> 1);
    }

    #[test]
    fn each_routing_picks_its_partitions() {
        let key = Some(KeyHash(6));
        let picks = |routing, key| [0, 1, 2, 3, 4].map(|counter| route(routing, 4, key, counter));
        assert_eq!(picks(Routing::Hash, key), [2; 5]);
        assert_eq!(picks(Routing::Hash, None), [0, 1, 2, 3, 0]);
        assert_eq!(picks(Routing::RoundRobin, key), [0, 1, 2, 3, 0]);
        assert_eq!(picks(Routing::First, key), [0; 5]);
        assert_eq!(picks(Routing::Last, key), [3; 5]);
        for partition in 0..4 {
            assert!((0..64).any(|counter| route(Routing::Random, 4, key, counter) == partition));
        }
    }
}
