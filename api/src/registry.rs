//! The live consumers and brokers.

use std::collections::BTreeMap;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Invalid, Name, Origin, Span, Validate,
    invalid::{check_count, check_map, check_range},
    limits,
    schema::{Map, Time},
};

/// Announces a consumer, or renews it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Registration {
    /// How long the consumer counts as live after it was last heard from, from 1s to 30d.
    pub ttl: Span,
    /// Anything that helps people recognise the consumer.
    #[schemars(with = "Map")]
    pub labels: BTreeMap<String, String>,
    /// The subscriptions that it consumes, or none for all. They create a missing group.
    #[schemars(length(max = limits::SUBSCRIPTIONS))]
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
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Consumer {
    pub id: Name,
    pub ttl: Span,
    pub labels: BTreeMap<String, String>,
    pub topics: Vec<Name>,
    #[schemars(with = "Time")]
    pub last_seen_at: Timestamp,
    /// The partitions that it may get messages from.
    pub partitions: Vec<PartitionRef>,
    /// The messages that it holds. Only a list counts them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub in_flight: Option<u64>,
    /// When the first of their leases ends.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Time>")]
    pub lease_ends_at: Option<Timestamp>,
}

impl Consumer {
    pub fn new(
        id: Name,
        registration: Registration,
        last_seen_at: Timestamp,
        partitions: Vec<PartitionRef>,
    ) -> Self {
        let Registration { ttl, labels, topics } = registration;
        Self {
            id,
            ttl,
            labels,
            topics,
            last_seen_at,
            partitions,
            in_flight: None,
            lease_ends_at: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct PartitionRef {
    pub topic: Name,
    pub partition: u32,
}

impl PartitionRef {
    /// A sorted list as short text, such as `mail:0;orders:0-2,5`.
    pub fn ranges(sorted: &[Self]) -> String {
        let topics = sorted.chunk_by(|one, next| one.topic == next.topic).map(|of_topic| {
            let runs =
                of_topic.chunk_by(|one, next| next.partition.checked_sub(one.partition) == Some(1));
            let runs = runs.map(|run| match run {
                [first, .., last] => format!("{}-{}", first.partition, last.partition),
                _ => run[0].partition.to_string(),
            });
            format!("{}:{}", of_topic[0].topic, Vec::from_iter(runs).join(","))
        });
        Vec::from_iter(topics).join(";")
    }
}

/// One page of a group's live consumers, by id.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Consumers {
    pub consumers: Vec<Consumer>,
    /// The `cursor` of the next page, or null after the last.
    pub next: Option<String>,
}

/// A running broker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct BrokerInfo {
    /// New at each start.
    pub id: String,
    /// Where clients can reach it, if it advertises that.
    pub url: Option<String>,
    pub version: String,
    #[schemars(with = "Time")]
    pub started_at: Timestamp,
    #[schemars(with = "Time")]
    pub last_seen_at: Timestamp,
    /// Covers the same time as `load`. Only an admin gets it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub busiest_topic: Option<BusiestTopic>,
    /// Absent until the broker has run for one heartbeat.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub load: Option<Load>,
    /// The stored formats and features that it can read. Release 0.1.0 lists none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub reads: Vec<String>,
    /// Other brokers forward requests to it, so it is the preferred broker of some topics.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub forwarding: bool,
}

/// How busy a broker was between its last two heartbeats.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Load {
    /// Thousandths of a core.
    pub cpu_millis: u32,
    /// It spent its time waiting for a slow database, so more brokers would not help.
    pub database_bound: bool,
    /// It was short of CPU. Older brokers never say so.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub cpu_bound: bool,
    /// The most connections to the database that it opens.
    pub connections: u32,
    /// The most that the database server allows, to all its clients together.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_connections: Option<u32>,
}

impl BrokerInfo {
    pub fn new(id: String, url: Option<String>, version: String, started_at: Timestamp) -> Self {
        Self {
            id,
            url,
            version,
            started_at,
            last_seen_at: started_at,
            busiest_topic: None,
            load: None,
            reads: Vec::new(),
            forwarding: false,
        }
    }
}

/// The topic that, with its groups, gave a broker the most work that no other broker could share.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct BusiestTopic {
    pub name: Name,
    pub partitions: u32,
    /// Its share of all that the broker committed, by the number and the size of the requests.
    pub work_percent: u32,
    /// The share of the time in which it, or one of its groups, was in a running commit.
    pub time_percent: u32,
}

impl BusiestTopic {
    pub fn new(name: Name, partitions: u32) -> Self {
        Self { name, partitions, work_percent: 0, time_percent: 0 }
    }
}

/// The live brokers of one database.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Brokers {
    pub brokers: Vec<BrokerInfo>,
}

/// Someone who has sent messages to a topic within the last day.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Producer {
    pub topic: Name,
    pub by: Origin,
    #[schemars(with = "Time")]
    pub last_seen_at: Timestamp,
}

impl Producer {
    pub fn new(topic: Name, by: Origin, last_seen_at: Timestamp) -> Self {
        Self { topic, by, last_seen_at }
    }
}

/// The query string of [`Producers`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ProducerQuery {
    /// By default all topics.
    pub topic: Option<Name>,
}

impl Validate for ProducerQuery {
    fn validate(&self) -> Result<(), Invalid> {
        Ok(())
    }
}

/// The 100 producers that were seen last, newest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Producers {
    pub producers: Vec<Producer>,
}

/// The settings of the broker that answers, by their flags. Secrets are left out.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Settings {
    pub settings: BTreeMap<String, String>,
}
