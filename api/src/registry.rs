//! The live consumers and brokers.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    Invalid, Name, Span, Validate,
    invalid::{check_count, check_map, check_range},
    limits,
};

/// Announces a consumer, or renews it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Registration {
    /// How long the consumer counts as live after it was last heard from.
    pub ttl: Span,
    /// Anything that helps people recognise the consumer.
    pub labels: BTreeMap<String, String>,
    /// The subscriptions that it consumes, or none for all. They create a missing group.
    pub topics: Vec<Name>,
}

impl Default for Registration {
    fn default() -> Self {
        Self { ttl: Span::from_secs(30), labels: BTreeMap::new(), topics: Vec::new() }
    }
}

impl Validate for Registration {
    fn validate(&self) -> Result<(), Invalid> {
        check_range("ttl", self.ttl, Span::from_secs(1)..=limits::LEASE)?;
        check_map("labels", &self.labels)?;
        check_count("topics", self.topics.len(), limits::SUBSCRIPTIONS)
    }
}

/// A registered consumer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Consumer {
    pub id: Name,
    pub ttl: Span,
    pub labels: BTreeMap<String, String>,
    pub topics: Vec<Name>,
    pub last_seen_at: Timestamp,
    /// The partitions that it may get messages from.
    pub partitions: Vec<PartitionRef>,
}

impl Consumer {
    pub fn new(
        id: Name,
        registration: Registration,
        last_seen_at: Timestamp,
        partitions: Vec<PartitionRef>,
    ) -> Self {
        let Registration { ttl, labels, topics } = registration;
        Self { id, ttl, labels, topics, last_seen_at, partitions }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PartitionRef {
    pub topic: Name,
    pub partition: u32,
}

/// One page of a group's live consumers, by id.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Consumers {
    pub consumers: Vec<Consumer>,
    /// The `cursor` of the next page, or null after the last.
    pub next: Option<String>,
}

/// A running broker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct BrokerInfo {
    /// New at each start.
    pub id: String,
    /// Where clients can reach it, if it advertises that.
    pub url: Option<String>,
    pub version: String,
    pub started_at: Timestamp,
    pub last_seen_at: Timestamp,
    /// Absent until the broker has run for one heartbeat.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub load: Option<Load>,
}

/// How busy a broker was between its last two heartbeats.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Load {
    /// Thousandths of a core.
    pub cpu_millis: u32,
    /// It spent its time waiting for a slow database, so more brokers would not help.
    pub database_bound: bool,
    /// The most connections to the database that it opens.
    pub connections: u32,
    /// The most that the database server allows, to all its clients together.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_connections: Option<u32>,
}

impl BrokerInfo {
    pub fn new(id: String, url: Option<String>, version: String, started_at: Timestamp) -> Self {
        Self { id, url, version, started_at, last_seen_at: started_at, load: None }
    }
}

/// The live brokers of one database.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Brokers {
    pub brokers: Vec<BrokerInfo>,
}
