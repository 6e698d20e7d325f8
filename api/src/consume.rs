//! The requests and replies of a consumer.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{
    Body, Headers, Invalid, Message, MessageId, Name, Receipt, Span, Validate, body,
    invalid::{check_bytes, check_count, check_range},
    limits,
    schema::{Time, one_body},
};

/// Asks for messages, and may acknowledge earlier ones on the way.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Receive {
    /// Registers the caller under this name, or renews its registration.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub consumer: Option<Name>,
    /// The most messages to return.
    #[schemars(range(min = 1, max = limits::BATCH))]
    pub max: u32,
    /// How long to wait for the first message, up to 5m.
    pub wait: Span,
    /// How long to hold the messages, instead of the group's `lease`. From 1ms to 30d.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lease: Option<Span>,
    /// Acknowledged before any waiting.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = limits::BATCH))]
    pub ack: Vec<Receipt>,
    /// Narrows the receive to these subscriptions, or creates a missing group with them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = limits::SUBSCRIPTIONS))]
    pub topics: Vec<Name>,
}

impl Default for Receive {
    fn default() -> Self {
        Self { consumer: None, max: 1, wait: Span::ZERO, lease: None, ack: vec![], topics: vec![] }
    }
}

impl Validate for Receive {
    fn validate(&self) -> Result<(), Invalid> {
        check_range("max", self.max as usize, 1..=limits::BATCH)?;
        check_range("wait", self.wait, Span::ZERO..=limits::WAIT)?;
        check_range("lease", self.lease, Span::MILLISECOND..=limits::LEASE)?;
        check_count("ack", self.ack.len(), limits::BATCH)?;
        check_count("topics", self.topics.len(), limits::SUBSCRIPTIONS)
    }
}

/// The answer to a [`Receive`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Received {
    /// Messages of one `orderKey` are in the order in which they must be handled.
    pub messages: Vec<Delivery>,
    /// The receipts in `ack` that came too late.
    pub stale: Vec<Receipt>,
    /// How long the messages are held. Absent when there are none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lease: Option<Span>,
}

/// A message that a consumer holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", try_from = "DeliveryFields")]
#[schemars(!try_from, transform = one_body)]
#[non_exhaustive]
pub struct Delivery {
    pub id: MessageId,
    pub topic: Name,
    #[serde(flatten)]
    pub body: Body,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tag: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub lookup_keys: Vec<String>,
    #[serde(skip_serializing_if = "Headers::is_empty")]
    pub headers: Headers,
    /// 1 on the first delivery.
    pub attempt: u32,
    #[schemars(with = "Time")]
    pub published_at: Timestamp,
    pub receipt: Receipt,
    /// Present when the group promises order. Handle messages that share it one after another,
    /// and drop the rest of them when one fails: the broker takes them back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub order_key: Option<String>,
    /// The attempt fails this long after the receive, however its lease is extended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Span>,
}

impl Delivery {
    /// The first delivery of `message`, with no promise of order.
    pub fn new(
        id: MessageId,
        topic: Name,
        message: Message,
        published_at: Timestamp,
        receipt: Receipt,
    ) -> Self {
        let Message { body, key, tag, lookup_keys, headers, .. } = message;
        Self {
            id,
            topic,
            body,
            key,
            tag,
            lookup_keys,
            headers,
            attempt: 1,
            published_at,
            receipt,
            order_key: None,
            timeout: None,
        }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct DeliveryFields {
    id: MessageId,
    topic: Name,
    #[serde(default, deserialize_with = "body::present")]
    body: Option<Box<RawValue>>,
    body_base64: Option<String>,
    key: Option<String>,
    tag: Option<String>,
    #[serde(default)]
    lookup_keys: Vec<String>,
    #[serde(default)]
    headers: Headers,
    attempt: u32,
    published_at: Timestamp,
    receipt: Receipt,
    order_key: Option<String>,
    timeout: Option<Span>,
}

impl TryFrom<DeliveryFields> for Delivery {
    type Error = Invalid;

    fn try_from(fields: DeliveryFields) -> Result<Self, Invalid> {
        let body = Body::from_fields(fields.body, fields.body_base64)?;
        let DeliveryFields {
            id,
            topic,
            key,
            tag,
            lookup_keys,
            headers,
            attempt,
            published_at,
            receipt,
            order_key,
            timeout,
            ..
        } = fields;
        Ok(Self {
            id,
            topic,
            body,
            key,
            tag,
            lookup_keys,
            headers,
            attempt,
            published_at,
            receipt,
            order_key,
            timeout,
        })
    }
}

/// A release, which gives messages back at no cost in attempts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Receipts {
    #[schemars(length(max = limits::BATCH))]
    pub receipts: Vec<Receipt>,
}

impl Receipts {
    pub fn new(receipts: Vec<Receipt>) -> Self {
        Self { receipts }
    }
}

impl Validate for Receipts {
    fn validate(&self) -> Result<(), Invalid> {
        check_count("receipts", self.receipts.len(), limits::BATCH)
    }
}

/// Reports that handling failed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(extend("not" = {
    "required": ["dead", "delay"],
    "properties": {"dead": {"const": true}, "delay": {"type": "string"}},
}))]
#[non_exhaustive]
pub struct Nack {
    #[schemars(length(max = limits::BATCH))]
    pub receipts: Vec<Receipt>,
    /// Shown in the trace, and with the dead letter if this failure is the last.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = limits::TEXT_BYTES))]
    pub reason: Option<String>,
    /// The wait before the next attempt, instead of the retry policy's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delay: Option<Span>,
    /// Dead-letters the messages now, whatever attempts they have left.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dead: bool,
}

impl Nack {
    pub fn new(receipts: Vec<Receipt>) -> Self {
        Self { receipts, ..Self::default() }
    }
}

impl Validate for Nack {
    fn validate(&self) -> Result<(), Invalid> {
        check_count("receipts", self.receipts.len(), limits::BATCH)?;
        check_bytes("reason", self.reason.as_deref(), limits::TEXT_BYTES)?;
        check_range("delay", self.delay, Span::ZERO..=limits::LONGEST)?;
        if self.dead && self.delay.is_some() {
            return Err(Invalid::new(
                "delay",
                "comes with dead, which ends retries; send only one",
            ));
        }
        Ok(())
    }
}

/// Asks for more time. The receipts stay the same.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Extend {
    #[schemars(length(max = limits::BATCH))]
    pub receipts: Vec<Receipt>,
    /// The new lease, counted from now, from 1ms to 30d. By default the group's `lease`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lease: Option<Span>,
}

impl Extend {
    pub fn new(receipts: Vec<Receipt>, lease: Option<Span>) -> Self {
        Self { receipts, lease }
    }
}

impl Validate for Extend {
    fn validate(&self) -> Result<(), Invalid> {
        check_count("receipts", self.receipts.len(), limits::BATCH)?;
        check_range("lease", self.lease, Span::MILLISECOND..=limits::LEASE)
    }
}

/// The answer to an ack, a nack, a release or an extension.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Settled {
    /// The receipts that changed nothing, because their leases had ended.
    pub stale: Vec<Receipt>,
    /// The ids of the messages that an ack published, in the order of its `publish`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ids: Vec<MessageId>,
}

impl Settled {
    pub fn new(stale: Vec<Receipt>) -> Self {
        Self { stale, ids: Vec::new() }
    }
}
