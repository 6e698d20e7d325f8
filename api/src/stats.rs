use std::ops::AddAssign;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{MessageId, Name, schema::Time};

/// Where a group's messages stand. Delayed messages are not counted until they are due.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Counts {
    /// Waiting for a consumer, or behind an earlier message of their key.
    pub ready: u64,
    /// Held by a consumer.
    pub in_flight: u64,
    /// Failed, and waiting for another attempt.
    pub retrying: u64,
    pub dead: u64,
    /// How many have been acknowledged so far.
    #[serde(default)]
    pub acked: u64,
    /// How many attempts have ended in a nack or a lapse so far.
    #[serde(default)]
    pub failed: u64,
    /// How many have been dropped so far because their `ttl` had run out.
    #[serde(default)]
    pub expired: u64,
    /// `ready + inFlight + retrying`.
    pub backlog: u64,
    /// The age of the oldest ready message, or 0 if there is none.
    pub oldest_ready_seconds: f64,
}

impl Counts {
    pub fn new(ready: u64, in_flight: u64, retrying: u64, dead: u64) -> Self {
        let backlog = ready + in_flight + retrying;
        Self { ready, in_flight, retrying, dead, backlog, ..Self::default() }
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.ready += other.ready;
        self.in_flight += other.in_flight;
        self.retrying += other.retrying;
        self.dead += other.dead;
        self.acked += other.acked;
        self.failed += other.failed;
        self.expired += other.expired;
        self.backlog += other.backlog;
        self.oldest_ready_seconds = self.oldest_ready_seconds.max(other.oldest_ready_seconds);
    }
}

/// A group's totals, and the same for each partition that it consumes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct GroupStats {
    #[serde(flatten)]
    pub counts: Counts,
    pub partitions: Vec<PartitionStats>,
    /// Whether the group is paused, by a request or by its spec.
    #[serde(default)]
    pub paused: bool,
}

impl GroupStats {
    pub fn new(partitions: Vec<PartitionStats>) -> Self {
        let mut counts = Counts::default();
        for partition in &partitions {
            counts += partition.counts;
        }
        Self { counts, partitions, paused: false }
    }
}

/// A group's progress through one partition.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct PartitionStats {
    pub topic: Name,
    pub partition: u32,
    /// In a broadcast subscription, whose progress this is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub consumer: Option<Name>,
    /// The oldest offset that is still stored.
    pub first_offset: u64,
    /// The group has settled every message below this offset.
    pub settled_offset: u64,
    /// The first offset that the group has not looked at.
    pub next_offset: u64,
    /// The offset that the next message will get.
    pub end_offset: u64,
    /// The oldest message that holds up its key or, in a `Serial` group, the partition.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blocked_by: Option<Blocker>,
    #[serde(flatten)]
    pub counts: Counts,
}

impl PartitionStats {
    /// A partition whose offsets are all 0.
    pub fn new(topic: Name, partition: u32, counts: Counts) -> Self {
        let (consumer, first_offset, settled_offset, next_offset, end_offset) = Default::default();
        Self {
            topic,
            partition,
            consumer,
            first_offset,
            settled_offset,
            next_offset,
            end_offset,
            blocked_by: None,
            counts,
        }
    }
}

/// A message that later ones must wait for, and that has failed or is held beyond the group's `lease`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Blocker {
    pub id: MessageId,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// Those that have failed, and the one in flight if there is one.
    pub attempts: u32,
    /// When its first attempt began.
    #[schemars(with = "Time")]
    pub since: Timestamp,
}

impl Blocker {
    pub fn new(id: MessageId, key: Option<String>, attempts: u32, since: Timestamp) -> Self {
        Self { id, key, attempts, since }
    }
}
