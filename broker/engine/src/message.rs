//! What the engine knows of a message. It never sees a body.

use rowmq_api::Span;
use serde::{Deserialize, Serialize};

use crate::{KeyHash, Millis, Offset};

/// What delivery needs to know of a message in the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogEntry {
    pub size: u32,
    pub key: Option<KeyHash>,
    pub limits: DeliveryLimits,
    /// The subscription's tags or filter exclude the message.
    pub filtered_out: bool,
}

/// Limits that a message has for itself. They override its group's settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeliveryLimits {
    /// From this time on, the message is dropped instead of delivered.
    pub expires_at: Option<Millis>,
    pub max_attempts: Option<u32>,
    /// The longest that one attempt may take.
    #[serde(with = "optional_millis")]
    pub timeout: Option<Span>,
}

impl DeliveryLimits {
    pub fn has_expired(&self, now: Millis) -> bool {
        self.expires_at.is_some_and(|at| at <= now)
    }
}

/// A message that the cursor has passed and the group has not settled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PendingMessage {
    pub offset: Offset,
    pub size: u32,
    /// How many attempts have failed.
    pub failures: u32,
    /// When a retry may begin. `None` if the message waits only for earlier messages or for a
    /// consumer.
    pub retry_at: Option<Millis>,
    /// Set when the message's lease expires. The message is then a *suspect*: it may be what
    /// crashes its consumers. A suspect is delivered only with other suspects, and in a receive of
    /// at most this many messages.
    pub batch_limit: Option<u32>,
    /// The message came back from the dead letters, and the log may no longer have it.
    pub replayed: bool,
    pub limits: DeliveryLimits,
}

impl PendingMessage {
    pub(crate) fn new(offset: Offset, LogEntry { size, limits, .. }: LogEntry) -> Self {
        Self {
            offset,
            size,
            failures: 0,
            retry_at: None,
            batch_limit: None,
            replayed: false,
            limits,
        }
    }

    pub(crate) fn has_expired(&self, now: Millis) -> bool {
        self.limits.has_expired(now)
    }

    /// When the backoff ends: at the retry time, or at the end of the TTL if that is sooner. An
    /// expired message must not keep its key waiting.
    pub(crate) fn backoff_ends_at(&self) -> Option<Millis> {
        self.retry_at.map(|at| at.min(self.limits.expires_at.unwrap_or(at)))
    }

    /// The offset that the log must keep for this message. A replayed message has a stored copy, so
    /// it pins nothing.
    pub(crate) fn pinned_offset(&self) -> Option<Offset> {
        (!self.replayed).then_some(self.offset)
    }
}

/// Stores a span as a number of milliseconds. `Span` itself serializes as text.
mod optional_millis {
    use rowmq_api::Span;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(span: &Option<Span>, to: S) -> Result<S::Ok, S::Error> {
        span.map(Span::millis).serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Span>, D::Error> {
        Ok(Option::deserialize(from)?.map(Span::from_millis))
    }
}
