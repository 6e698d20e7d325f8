use std::collections::HashSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Alerts, Invalid, Name, Retry, Span, Validate,
    alert::check_alerts,
    invalid::{check_bytes, check_count, check_range},
    limits,
};

/// A consumer group's configuration.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct GroupSpec {
    /// The topics to consume. They need not exist yet.
    #[schemars(length(min = 1, max = limits::SUBSCRIPTIONS))]
    pub subscriptions: Vec<Subscription>,
    /// The order that deliveries keep. It cannot change for an existing subscription.
    #[serde(default)]
    pub mode: Mode,
    /// Gives each registered consumer every message that is published while it is registered. It
    /// cannot change for an existing subscription.
    #[serde(default)]
    pub broadcast: bool,
    /// Where a subscription begins. It applies once, when the subscription is added.
    #[serde(default)]
    pub start_at: StartAt,
    /// How long a consumer holds a message, unless its receive asks for another length.
    #[serde(default = "default_lease")]
    pub lease: Span,
    /// The longest that one attempt may take. No lease or extension passes it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Span>,
    /// The most deliveries to all consumers together, through all brokers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<RateLimit>,
    /// The most messages that all consumers together hold at once.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = u32::MAX))]
    pub max_in_flight: Option<u32>,
    /// Stops deliveries. Messages keep arriving, and those in flight can still be settled.
    #[serde(default)]
    pub paused: bool,
    /// What follows a failure. By default 16 attempts, with waits that double from 1s up to 1h.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry: Option<Retry>,
    /// How long dead letters stay. By default until they are replayed or deleted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dead_letter_retention: Option<Span>,
    /// The application that the group belongs to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = limits::TEXT_BYTES))]
    pub application: Option<String>,
    /// Whom to ask about the group.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = limits::TEXT_BYTES))]
    pub owner: Option<String>,
    /// What the group is for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = limits::TEXT_BYTES))]
    pub description: Option<String>,
    /// What is watched, and who is told.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alerts: Option<Alerts>,
}

fn default_lease() -> Span {
    Span::from_secs(30)
}

impl GroupSpec {
    /// A group with default settings that consumes `topics`.
    pub fn new(topics: impl IntoIterator<Item = Name>) -> Self {
        Self {
            subscriptions: topics.into_iter().map(Subscription::new).collect(),
            mode: Mode::default(),
            start_at: StartAt::default(),
            lease: default_lease(),
            broadcast: false,
            timeout: None,
            rate_limit: None,
            max_in_flight: None,
            paused: false,
            retry: None,
            dead_letter_retention: None,
            application: None,
            owner: None,
            description: None,
            alerts: None,
        }
    }

    /// The spec as a broker stores and returns it, with every default written out.
    #[must_use]
    pub fn stored(mut self) -> Self {
        self.retry.get_or_insert_default();
        self
    }

    pub fn subscription(&self, topic: &str) -> Option<&Subscription> {
        self.subscriptions.iter().find(|subscription| subscription.topic.as_str() == topic)
    }

    /// The mode in force for one of the subscriptions.
    pub fn mode_of(&self, subscription: &Subscription) -> Mode {
        subscription.mode.unwrap_or(self.mode)
    }

    pub fn broadcasts(&self, subscription: &Subscription) -> bool {
        subscription.broadcast.unwrap_or(self.broadcast)
    }
}

impl Validate for GroupSpec {
    fn validate(&self) -> Result<(), Invalid> {
        if self.subscriptions.is_empty() {
            return Err(Invalid::new("subscriptions", "is empty; name at least one topic"));
        }
        check_count("subscriptions", self.subscriptions.len(), limits::SUBSCRIPTIONS)?;
        let mut topics = HashSet::new();
        for (index, subscription) in self.subscriptions.iter().enumerate() {
            let within = |fault: Invalid| fault.within(format_args!("subscriptions[{index}]"));
            if !topics.insert(&subscription.topic) {
                let reason = format!("{} is listed twice; keep one", subscription.topic);
                return Err(within(Invalid::new("topic", reason)));
            }
            subscription.validate().map_err(within)?;
        }
        if let Some(RateLimit { messages, per }) = self.rate_limit {
            check_range("rateLimit.messages", messages, 1..=u32::MAX)?;
            check_range("rateLimit.per", per, Span::MILLISECOND..=limits::LEASE)?;
        }
        check_range("lease", self.lease, Span::MILLISECOND..=limits::LEASE)?;
        check_range(
            "deadLetterRetention",
            self.dead_letter_retention,
            Span::ZERO..=limits::LONGEST,
        )?;
        check_range("maxInFlight", self.max_in_flight, 1..=u32::MAX)?;
        check_bytes("application", self.application.as_deref(), limits::TEXT_BYTES)?;
        check_bytes("owner", self.owner.as_deref(), limits::TEXT_BYTES)?;
        check_bytes("description", self.description.as_deref(), limits::TEXT_BYTES)?;
        check_alerts(self.alerts.as_ref())?;
        check_attempts(self.retry.as_ref(), self.timeout)
    }
}

fn check_attempts(retry: Option<&Retry>, timeout: Option<Span>) -> Result<(), Invalid> {
    check_range("timeout", timeout, Span::MILLISECOND..=limits::LEASE)?;
    retry.map_or(Ok(()), Retry::validate).map_err(|fault| fault.within("retry"))
}

/// A bucket that holds `messages` deliveries, and refills evenly within `per`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RateLimit {
    /// The deliveries in each period, and the largest burst.
    #[schemars(range(min = 1, max = u32::MAX))]
    pub messages: u32,
    /// The period.
    pub per: Span,
}

/// One topic that a group consumes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Subscription {
    /// The topic's name in the broker.
    pub topic: Name,
    /// Only messages with one of these tags are delivered. With none, all are.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = limits::TAGS), inner(length(max = limits::KEY_BYTES)))]
    pub tags: Vec<String>,
    /// Only messages for which this SQL-92 condition on the tag, key and headers is true.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub filter: Option<String>,
    /// Instead of the group's. It cannot change later.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mode: Option<Mode>,
    /// Instead of the group's. It cannot change later.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub broadcast: Option<bool>,
    /// Instead of the group's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry: Option<Retry>,
    /// Instead of the group's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Span>,
}

impl Subscription {
    pub fn new(topic: Name) -> Self {
        let (tags, filter, mode, broadcast, retry, timeout) = Default::default();
        Self { topic, tags, filter, mode, broadcast, retry, timeout }
    }
}

/// The broker checks `filter`, because only it has the parser.
impl Validate for Subscription {
    fn validate(&self) -> Result<(), Invalid> {
        check_count("tags", self.tags.len(), limits::TAGS)?;
        self.tags.iter().try_for_each(|tag| check_bytes("tags", Some(tag), limits::KEY_BYTES))?;
        check_attempts(self.retry.as_ref(), self.timeout)
    }
}

/// `Parallel` gives any message to any consumer. `Ordered` is first in, first out for each key,
/// with one consumer per key at a time. `Serial` keeps each partition to one registered consumer,
/// strictly in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum Mode {
    #[default]
    Parallel,
    Ordered,
    Serial,
}

/// `Earliest` begins with all that is stored, and `Latest` with the next message published.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum StartAt {
    #[default]
    Earliest,
    Latest,
}
