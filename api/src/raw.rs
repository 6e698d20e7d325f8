//! The options of a message whose body is the whole request.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Invalid, Message, Span, Validate, limits, schema::Time};

/// The fields of a raw message. Each can also be a header, such as `RowMQ-Deliver-At`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct RawOptions {
    /// Messages of one key share a partition, and `Ordered` groups get them in order.
    #[schemars(length(max = limits::KEY_BYTES))]
    pub key: Option<String>,
    /// The kind of message.
    #[schemars(length(max = limits::KEY_BYTES))]
    pub tag: Option<String>,
    /// Holds the message back for this long.
    pub delay: Option<Span>,
    /// Holds the message back until this time.
    #[schemars(with = "Option<Time>")]
    pub deliver_at: Option<Timestamp>,
    /// A second message with this id, within the topic's `dedupWindow`, is not stored again.
    #[schemars(length(min = 1, max = limits::KEY_BYTES))]
    pub dedup_id: Option<String>,
    /// How long after it falls due it may still be delivered.
    pub ttl: Option<Span>,
    /// Instead of the retry policy's. 0 means unlimited.
    pub max_attempts: Option<u32>,
    /// The longest that one attempt may take.
    pub timeout: Option<Span>,
}

impl RawOptions {
    /// Returns `message` with these options applied.
    pub fn applied_to(&self, message: Message) -> Message {
        let Self { key, tag, delay, deliver_at, dedup_id, ttl, max_attempts, timeout } =
            self.clone();
        let (key, tag) = (key.or(message.key), tag.or(message.tag));
        Message { key, tag, delay, deliver_at, dedup_id, ttl, max_attempts, timeout, ..message }
    }
}

impl Validate for RawOptions {
    fn validate(&self) -> Result<(), Invalid> {
        self.applied_to(Message::new("")).validate()
    }
}
