//! What a producer sends.

use std::collections::{BTreeMap, HashSet};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{
    Body, Invalid, MessageId, Name, Span, Validate, body,
    invalid::{check_bytes, check_count, check_map, check_range, parse},
    limits,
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
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", try_from = "Fields")]
#[non_exhaustive]
pub struct Message {
    #[serde(flatten)]
    pub body: Body,
    /// Messages of one key share a partition, and `Ordered` groups get them in order.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// The kind of message, for consumers to tell them apart.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tag: Option<String>,
    /// More values that a search finds the message by.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub lookup_keys: Vec<String>,
    #[serde(skip_serializing_if = "Headers::is_empty")]
    pub headers: Headers,
    /// Holds the message back for this long.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delay: Option<Span>,
    /// Holds the message back until this time on the database's clock.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deliver_at: Option<Timestamp>,
    /// A second message with this id, within the topic's `dedupWindow`, is not stored again.
    #[serde(skip_serializing_if = "Option::is_none")]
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
            // An unset variable would otherwise make every message a repeat of the first.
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

/// Every field of a publish request. serde's `flatten` and `untagged` would be shorter, but they
/// cannot keep a body's JSON as it was sent, nor say which field was wrong.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields, expecting = "a message")]
struct Fields {
    #[serde(deserialize_with = "body::present")]
    body: Option<Box<RawValue>>,
    body_base64: Option<String>,
    key: Option<String>,
    tag: Option<String>,
    lookup_keys: Option<Vec<String>>,
    headers: Option<Headers>,
    delay: Option<Span>,
    deliver_at: Option<Timestamp>,
    dedup_id: Option<String>,
    ttl: Option<Span>,
    max_attempts: Option<u32>,
    timeout: Option<Span>,
    topic: Option<Name>,
    messages: Option<Vec<Fields>>,
}

impl Fields {
    fn describes_a_message(&self) -> bool {
        let Self {
            body,
            body_base64,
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
            topic,
            messages: _,
        } = self;
        [body_base64, key, tag, dedup_id].iter().any(|text| text.is_some())
            || [delay, ttl, timeout].iter().any(|span| span.is_some())
            || body.is_some()
            || topic.is_some()
            || lookup_keys.is_some()
            || headers.is_some()
            || max_attempts.is_some()
            || deliver_at.is_some()
    }
}

impl TryFrom<Fields> for Message {
    type Error = Invalid;

    fn try_from(fields: Fields) -> Result<Self, Invalid> {
        if fields.messages.is_some() {
            return Err(Invalid::new("messages", "is not a field of a message"));
        }
        if fields.topic.is_some() {
            return Err(Invalid::new("topic", "is not a field of a message here; leave it out"));
        }
        Ok(Self {
            body: Body::from_fields(fields.body, fields.body_base64)?,
            key: fields.key,
            tag: fields.tag,
            lookup_keys: fields.lookup_keys.unwrap_or_default(),
            headers: fields.headers.unwrap_or_default(),
            delay: fields.delay,
            deliver_at: fields.deliver_at,
            dedup_id: fields.dedup_id,
            ttl: fields.ttl,
            max_attempts: fields.max_attempts,
            timeout: fields.timeout,
        })
    }
}

/// A message with its topic, for a request that may span topics.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Fields")]
#[non_exhaustive]
pub struct Addressed {
    pub topic: Name,
    #[serde(flatten)]
    pub message: Message,
}

impl Addressed {
    pub fn new(topic: Name, message: impl Into<Message>) -> Self {
        Self { topic, message: message.into() }
    }

    /// Validates the list in the request's `field`.
    pub(crate) fn validate_all(field: &str, all: &[Self]) -> Result<(), Invalid> {
        check_count(field, all.len(), limits::BATCH)?;
        let topics = all.iter().map(|one| &one.topic).collect::<HashSet<_>>().len();
        if topics > limits::TOPICS_AT_ONCE {
            let reason = format!("names {topics} topics; use at most {}", limits::TOPICS_AT_ONCE);
            return Err(Invalid::new(field, reason));
        }
        all.iter().enumerate().try_for_each(|(index, one)| {
            one.message.validate().map_err(|fault| fault.within(format_args!("{field}[{index}]")))
        })
    }
}

impl TryFrom<Fields> for Addressed {
    type Error = Invalid;

    fn try_from(mut fields: Fields) -> Result<Self, Invalid> {
        let missing = || Invalid::new("topic", "is missing; name the topic to publish to");
        Ok(Self { topic: fields.topic.take().ok_or_else(missing)?, message: fields.try_into()? })
    }
}

/// Messages that are stored together or not at all.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Publish {
    pub messages: Vec<Message>,
    #[serde(skip)]
    bare: bool,
}

impl Publish {
    pub fn new(messages: Vec<Message>) -> Self {
        Self { messages, bare: false }
    }

    /// Reads and validates a request: one message, or `{"messages": […]}`.
    pub fn decode(json: &[u8]) -> Result<Self, Invalid> {
        let mut fields: Fields = parse(json)?;
        let (all, bare) = match fields.messages.take() {
            None => (vec![fields], true),
            Some(_) if fields.describes_a_message() => {
                let reason = "comes with the fields of a message; move those into its entries";
                return Err(Invalid::new("messages", reason));
            }
            Some(all) => (all, false),
        };
        let mut publish = Self { messages: Vec::with_capacity(all.len()), bare };
        for (index, fields) in all.into_iter().enumerate() {
            let message = fields.try_into().map_err(|fault| publish.locate(index, fault))?;
            publish.messages.push(message);
        }
        publish.validate()?;
        Ok(publish)
    }

    /// Gives a fault of the message at `index` its path in the request.
    pub fn locate(&self, index: usize, fault: Invalid) -> Invalid {
        if self.bare { fault } else { fault.within(format_args!("messages[{index}]")) }
    }
}

impl Validate for Publish {
    fn validate(&self) -> Result<(), Invalid> {
        if self.messages.is_empty() {
            return Err(Invalid::new("messages", "is empty; send at least one"));
        }
        check_count("messages", self.messages.len(), limits::BATCH)?;
        let mut messages = self.messages.iter().enumerate();
        messages
            .try_for_each(|(index, one)| one.validate().map_err(|fault| self.locate(index, fault)))
    }
}

/// The answer to a publish, sent once its messages are committed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Published {
    /// In the order of the request's messages.
    pub ids: Vec<MessageId>,
}

impl Published {
    pub fn new(ids: Vec<MessageId>) -> Self {
        Self { ids }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_comes_back_as_it_was_sent() {
        for json in [
            r#"{"body":"a\u0000😀"}"#,
            r#"{"body":null}"#,
            r#"{"body":{"b": 1e999, "a": [12345678901234567890123, "\ud83d\ude00\\ud800"]}}"#,
            r#"{"bodyBase64":"/wA="}"#,
        ] {
            let publish = Publish::decode(json.as_bytes()).unwrap();
            assert_eq!(serde_json::to_string(&publish.messages[0]).unwrap(), json);
        }
    }

    #[test]
    fn a_refusal_names_the_field() {
        let deep = format!(r#"{{"body":{}{}}}"#, "[".repeat(65), "]".repeat(65));
        for (json, field) in [
            ("{}", "body"),
            (r#"{"body":"\ud800"}"#, "body"),
            (r#"{"body":{"a":"\ud800"}}"#, "body"),
            (&deep, "body"),
            (r#"{"body":1,"bodyBase64":""}"#, "bodyBase64"),
            (r#"{"body":1,"delay":"1s","deliverAt":"2030-01-01T00:00:00Z"}"#, "deliverAt"),
            (r#"{"messages":[]}"#, "messages"),
            (r#"{"messages":[{"body":1}],"key":"k"}"#, "messages"),
            (r#"{"messages":[{"body":1},{"bodyBase64":"*"}]}"#, "messages[1].bodyBase64"),
            (r#"{"messages":[{"body":1,"headers":{"n":1}}]}"#, "messages[0].headers.n"),
            (r#"{"messages":[{"body":1,"delay":"9223372036854775807ms"}]}"#, "messages[0].delay"),
        ] {
            assert_eq!(Publish::decode(json.as_bytes()).unwrap_err().field, field, "{json}");
        }
    }
}
