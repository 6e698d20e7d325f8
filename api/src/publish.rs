//! The requests that carry messages, and their decoding.

use std::{borrow::Cow, collections::HashSet, fmt};

use jiff::Timestamp;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{
    Deserialize, Deserializer, Serialize,
    de::{SeqAccess, Visitor},
};
use serde_json::{json, value::RawValue};

use crate::{
    Body, Headers, Invalid, Message, MessageId, Name, Span, Validate, body,
    invalid::{check_count, parse},
    limits,
};

/// Every field of a publish request. serde's `flatten` and `untagged` would be shorter, but they
/// cannot keep a body's JSON as it was sent, or report which field was wrong.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields, expecting = "a message")]
pub(crate) struct Fields {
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
    messages: Option<MessageList>,
}

/// The entries of `messages`. Each becomes a message as soon as it is read, because a list of
/// [`Fields`] is large and would be copied again.
#[derive(Default)]
struct MessageList {
    messages: Vec<Message>,
    /// The first entry that is no message. A fault in the JSON after it is reported first.
    fault: Option<Invalid>,
}

impl<'de> Deserialize<'de> for MessageList {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_seq(Self::default())
    }
}

impl<'de> Visitor<'de> for MessageList {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a sequence")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        /// Most lists have one entry or up to about this many. Growing in steps would copy them.
        const USUAL_BATCH: usize = 128;
        while let Some(fields) = entries.next_element::<Fields>()? {
            let index = self.messages.len();
            match Message::try_from(fields) {
                _ if self.fault.is_some() => {}
                Ok(message) => {
                    if index == self.messages.capacity() {
                        self.messages.reserve(if index == 0 { 1 } else { USUAL_BATCH - 1 });
                    }
                    self.messages.push(message);
                }
                Err(fault) => self.fault = Some(fault.within(format_args!("messages[{index}]"))),
            }
        }
        Ok(self)
    }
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
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "Fields")]
#[schemars(!try_from, extend("additionalProperties" = false))]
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

    /// A request whose body is one message without a list. Its errors name fields without an index.
    pub fn one(message: Message) -> Self {
        Self { messages: vec![message], bare: true }
    }

    /// Reads and validates a request: one message, or `{"messages": […]}`.
    pub fn decode(json: &[u8]) -> Result<Self, Invalid> {
        let mut fields: Fields = parse(json)?;
        let publish = match fields.messages.take() {
            None => Self::one(fields.try_into()?),
            Some(_) if fields.describes_a_message() => {
                let reason = "comes with the fields of a message; move those into its entries";
                return Err(Invalid::new("messages", reason));
            }
            Some(MessageList { fault: Some(fault), .. }) => return Err(fault),
            Some(MessageList { messages, .. }) => Self::new(messages),
        };
        publish.validate()?;
        Ok(publish)
    }

    /// Puts the path of the message at `index` in front of an error's field.
    pub fn locate(&self, index: usize, fault: Invalid) -> Invalid {
        if self.bare { fault } else { fault.within(format_args!("messages[{index}]")) }
    }
}

impl JsonSchema for Publish {
    fn schema_name() -> Cow<'static, str> {
        "Publish".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let message = generator.subschema_for::<Message>();
        let messages =
            json!({"type": "array", "items": message, "minItems": 1, "maxItems": limits::BATCH});
        json_schema!({
            "description": "One message, or several that are stored together or not at all.",
            "oneOf": [message, {
                "title": "Batch",
                "type": "object",
                "properties": {"messages": messages},
                "required": ["messages"],
                "additionalProperties": false,
            }],
        })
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
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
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
            (r#"{"messages":[{},{"body":1},{"bodyBase64":"*"}]}"#, "messages[0].body"),
            (r#"{"messages":[{},{"body":1,"key":1}]}"#, "messages[1].key"),
            (r#"{"messages":[{"body":1,"headers":{"n":1}}]}"#, "messages[0].headers.n"),
            (r#"{"messages":[{"body":1,"delay":"9223372036854775807ms"}]}"#, "messages[0].delay"),
        ] {
            assert_eq!(Publish::decode(json.as_bytes()).unwrap_err().field, field, "{json}");
        }
    }
}
