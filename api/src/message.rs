//! The message that a producer sends.

use std::collections::BTreeMap;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Body, Invalid, Span, Validate,
    invalid::{check_bytes, check_count, check_map, check_range},
    limits,
    publish::Fields,
    schema::{Map, Time, not_both, one_body},
};

pub type Headers = BTreeMap<String, String>;

/// A message to publish.
///
/// ```
/// use std::time::Duration;
///
/// let reminder = rowmq_api::Message::new("pay").key("order-7").delay(Duration::from_secs(60));
/// assert_eq!(
///     serde_json::to_string(&reminder).unwrap(),
///     r#"{"body":"pay","key":"order-7","delay":"1m"}"#
/// );
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", try_from = "Fields")]
#[schemars(!try_from, transform = one_body)]
#[schemars(extend("additionalProperties" = false, "not" = not_both("delay", "deliverAt")))]
#[non_exhaustive]
pub struct Message {
    #[serde(flatten)]
    pub body: Body,
    /// Messages of one key share a partition, and `Ordered` groups get them in order.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = limits::KEY_BYTES))]
    pub key: Option<String>,
    /// The kind of message, for consumers to tell them apart.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = limits::KEY_BYTES))]
    pub tag: Option<String>,
    /// More values that a search finds the message by.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Option<Vec<String>>")]
    #[schemars(length(max = limits::LOOKUP_KEYS), inner(length(max = limits::KEY_BYTES)))]
    pub lookup_keys: Vec<String>,
    /// Names and values add up to at most 32 KiB.
    #[serde(skip_serializing_if = "Headers::is_empty")]
    #[schemars(with = "Option<Map>")]
    pub headers: Headers,
    /// Holds the message back for this long.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delay: Option<Span>,
    /// Holds the message back until this time on the database's clock.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Time>")]
    pub deliver_at: Option<Timestamp>,
    /// A second message with this id, within the topic's `dedupWindow`, is not stored again.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = limits::KEY_BYTES))]
    pub dedup_id: Option<String>,
    /// How long after it falls due it may still be delivered, instead of the topic's `ttl`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl: Option<Span>,
    /// Instead of the retry policy's. 0 means unlimited.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_attempts: Option<u32>,
    /// The longest that one attempt may take, instead of the group's `timeout`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Span>,
}

impl Message {
    pub fn new(body: impl Into<Body>) -> Self {
        let (key, tag, headers, delay, deliver_at, dedup_id, ttl, max_attempts, timeout) =
            Default::default();
        let (body, lookup_keys) = (body.into(), Vec::new());
        Self {
            body,
            key,
            tag,
            lookup_keys,
            headers,
            delay,
            deliver_at,
            dedup_id,
            ttl,
            max_attempts,
            timeout,
        }
    }

    /// A message whose body is the JSON form of `value`.
    pub fn json(value: &impl Serialize) -> Result<Self, serde_json::Error> {
        Body::json(value).map(Self::new)
    }

    #[must_use]
    pub fn key(self, key: impl Into<String>) -> Self {
        Self { key: Some(key.into()), ..self }
    }

    #[must_use]
    pub fn tag(self, tag: impl Into<String>) -> Self {
        Self { tag: Some(tag.into()), ..self }
    }

    #[must_use]
    pub fn lookup_key(mut self, key: impl Into<String>) -> Self {
        self.lookup_keys.push(key.into());
        self
    }

    #[must_use]
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.insert(name.into(), value.into());
        self
    }

    #[must_use]
    pub fn delay(self, delay: impl Into<Span>) -> Self {
        Self { delay: Some(delay.into()), ..self }
    }

    #[must_use]
    pub fn deliver_at(self, time: Timestamp) -> Self {
        Self { deliver_at: Some(time), ..self }
    }

    #[must_use]
    pub fn dedup_id(self, id: impl Into<String>) -> Self {
        Self { dedup_id: Some(id.into()), ..self }
    }

    #[must_use]
    pub fn ttl(self, ttl: impl Into<Span>) -> Self {
        Self { ttl: Some(ttl.into()), ..self }
    }

    #[must_use]
    pub fn max_attempts(self, attempts: u32) -> Self {
        Self { max_attempts: Some(attempts), ..self }
    }

    #[must_use]
    pub fn timeout(self, timeout: impl Into<Span>) -> Self {
        Self { timeout: Some(timeout.into()), ..self }
    }
}

impl<B: Into<Body>> From<B> for Message {
    fn from(body: B) -> Self {
        Self::new(body)
    }
}

impl Validate for Message {
    fn validate(&self) -> Result<(), Invalid> {
        self.body.validate()?;
        check_bytes("key", self.key.as_deref(), limits::KEY_BYTES)?;
        check_bytes("tag", self.tag.as_deref(), limits::KEY_BYTES)?;
        check_count("lookupKeys", self.lookup_keys.len(), limits::LOOKUP_KEYS)?;
        for key in &self.lookup_keys {
            check_bytes("lookupKeys", Some(key), limits::KEY_BYTES)?;
        }
        check_map("headers", &self.headers)?;
        check_range("delay", self.delay, Span::ZERO..=limits::LONGEST)?;
        check_bytes("dedupId", self.dedup_id.as_deref(), limits::KEY_BYTES)?;
        if self.dedup_id.as_ref().is_some_and(String::is_empty) {
            // Otherwise an unset variable would make every message a duplicate of the first
            // message.
            return Err(Invalid::new("dedupId", "is empty; give it a value or leave it out"));
        }
        check_range("ttl", self.ttl, Span::MILLISECOND..=limits::LONGEST)?;
        check_range("timeout", self.timeout, Span::MILLISECOND..=limits::LEASE)?;
        if self.delay.is_some() && self.deliver_at.is_some() {
            return Err(Invalid::new("deliverAt", "comes with delay; send only one"));
        }
        Ok(())
    }
}
