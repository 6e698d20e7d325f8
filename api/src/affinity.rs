//! Which broker is preferred for a topic's commits. Brokers and clients compute the same choice.
//!
//! The choice is a hint. Any broker can commit anything, so two programs that disagree only lose
//! speed.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// A publish of this many bytes pays for a commit of its own. If its topic has several partitions,
/// any broker commits it, so that one topic can outgrow one broker.
pub const OWN_COMMIT_BYTES: usize = 256 << 10;

/// The hash of a topic's name. A group follows the lowest hash among its topics.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TopicHash(u64);

impl TopicHash {
    pub fn of(topic: &str) -> Self {
        Self(xxh3_64(topic.as_bytes()))
    }
}

/// The hash of a broker's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BrokerHash(u64);

impl BrokerHash {
    pub fn of(id: &str) -> Self {
        Self(xxh3_64(id.as_bytes()))
    }

    /// The broker with the highest rank is preferred. This is rendezvous hashing, so a broker that
    /// comes or goes moves only its own topics.
    pub fn rank(self, topic: TopicHash) -> u64 {
        xxh3_64_with_seed(&topic.0.to_le_bytes(), self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn topics_are_spread_over_the_brokers() {
        let mut counts = [0; 3];
        for topic in (0..3000).map(|number| TopicHash::of(&format!("topic-{number}"))) {
            let rank = |broker: &usize| BrokerHash::of(&broker.to_string()).rank(topic);
            counts[(0..3).max_by_key(rank).unwrap()] += 1;
        }
        assert!(counts.iter().all(|count| (900..1100).contains(count)), "{counts:?}");
    }
}
