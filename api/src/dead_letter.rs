use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{
    Body, Headers, Invalid, Message, MessageId, Name, Validate, body,
    invalid::check_count,
    limits,
    schema::{Time, one_body},
};

/// A message that one group gave up on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", try_from = "Fields")]
#[schemars(!try_from, transform = one_body)]
#[non_exhaustive]
pub struct DeadLetter {
    pub id: MessageId,
    pub topic: Name,
    #[serde(flatten)]
    pub body: Body,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tag: Option<String>,
    #[serde(skip_serializing_if = "Headers::is_empty")]
    pub headers: Headers,
    #[schemars(with = "Time")]
    pub published_at: Timestamp,
    #[schemars(with = "Time")]
    pub dead_at: Timestamp,
    /// How often it was delivered.
    pub attempts: u32,
    /// The last nack's reason, or a note that the lease lapsed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

impl DeadLetter {
    /// A dead letter of `message`, with one attempt and no reason.
    pub fn new(
        id: MessageId,
        topic: Name,
        message: Message,
        published_at: Timestamp,
        dead_at: Timestamp,
    ) -> Self {
        let Message { body, key, tag, headers, .. } = message;
        Self {
            id,
            topic,
            body,
            key,
            tag,
            headers,
            published_at,
            dead_at,
            attempts: 1,
            reason: None,
        }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Fields {
    id: MessageId,
    topic: Name,
    published_at: Timestamp,
    dead_at: Timestamp,
    attempts: u32,
    reason: Option<String>,
    key: Option<String>,
    tag: Option<String>,
    #[serde(default)]
    headers: Headers,
    #[serde(default, deserialize_with = "body::present")]
    body: Option<Box<RawValue>>,
    body_base64: Option<String>,
}

impl TryFrom<Fields> for DeadLetter {
    type Error = Invalid;

    fn try_from(fields: Fields) -> Result<Self, Invalid> {
        let body = Body::from_fields(fields.body, fields.body_base64)?;
        let Fields {
            id, topic, key, tag, headers, published_at, dead_at, attempts, reason, ..
        } = fields;
        Ok(Self { id, topic, body, key, tag, headers, published_at, dead_at, attempts, reason })
    }
}

/// One page of a group's dead letters.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct DeadLetters {
    pub messages: Vec<DeadLetter>,
    /// The `cursor` of the next page, or null after the last.
    pub next: Option<String>,
}

/// Gives dead letters back to their group, with the same ids and fresh attempts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("oneOf" = [
    {"required": ["ids"], "properties": {"ids": {"minItems": 1}, "all": {"const": false}}},
    {"required": ["all"], "properties": {"ids": {"maxItems": 0}, "all": {"const": true}}},
]))]
#[non_exhaustive]
pub struct Replay {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = limits::BATCH))]
    pub ids: Vec<MessageId>,
    /// Every dead letter of the group, instead of `ids`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub all: bool,
    /// Narrows `all` to those with exactly this reason, which is empty if they were given none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

impl Replay {
    pub fn ids(ids: Vec<MessageId>) -> Self {
        Self { ids, all: false, reason: None }
    }

    pub fn all() -> Self {
        Self { ids: Vec::new(), all: true, reason: None }
    }

    pub fn with_reason(reason: impl Into<String>) -> Self {
        Self { reason: Some(reason.into()), ..Self::all() }
    }
}

impl Validate for Replay {
    fn validate(&self) -> Result<(), Invalid> {
        match (self.ids.is_empty(), self.all) {
            (true, false) => {
                Err(Invalid::new("ids", "is empty; name some ids, or set all to true"))
            }
            (false, true) => Err(Invalid::new("all", "comes with ids; send only one")),
            (false, false) if self.reason.is_some() => {
                Err(Invalid::new("reason", "comes with ids; send it with all"))
            }
            _ => check_count("ids", self.ids.len(), limits::BATCH),
        }
    }
}

/// The answer to a [`Replay`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Replayed {
    /// How many dead letters were found and given back.
    pub count: u64,
}

impl Replayed {
    pub fn new(count: u64) -> Self {
        Self { count }
    }
}
