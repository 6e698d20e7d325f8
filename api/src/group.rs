use std::collections::HashSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Invalid, Name, Retry, Span, Validate,
    invalid::{check_count, check_range},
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
    /// Where a subscription begins. It applies once, when the subscription is added.
    #[serde(default)]
    pub start_at: StartAt,
    /// How long a consumer holds a message, unless its receive asks for another length.
    #[serde(default = "default_lease")]
    pub lease: Span,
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
            max_in_flight: None,
            paused: false,
            retry: None,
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
}

impl Validate for GroupSpec {
    fn validate(&self) -> Result<(), Invalid> {
        if self.subscriptions.is_empty() {
            return Err(Invalid::new("subscriptions", "is empty; name at least one topic"));
        }
        check_count("subscriptions", self.subscriptions.len(), limits::SUBSCRIPTIONS)?;
        let mut topics = HashSet::new();
        for (index, Subscription { topic }) in self.subscriptions.iter().enumerate() {
            if !topics.insert(topic) {
                let field = format!("subscriptions[{index}].topic");
                return Err(Invalid::new(field, format!("{topic} is listed twice; keep one")));
            }
        }
        check_range("lease", self.lease, Span::MILLISECOND..=limits::LEASE)?;
        check_range("maxInFlight", self.max_in_flight, 1..=u32::MAX)?;
        self.retry.as_ref().map_or(Ok(()), Retry::validate).map_err(|fault| fault.within("retry"))
    }
}

/// One topic that a group consumes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Subscription {
    /// The topic's name in the broker.
    pub topic: Name,
}

impl Subscription {
    pub fn new(topic: Name) -> Self {
        Self { topic }
    }
}

/// `Parallel` gives any message to any consumer. `Ordered` is first in, first out for each key,
/// with one consumer per key at a time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum Mode {
    #[default]
    Parallel,
    Ordered,
}

/// `Earliest` begins with all that is stored, and `Latest` with the next message published.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum StartAt {
    #[default]
    Earliest,
    Latest,
}
