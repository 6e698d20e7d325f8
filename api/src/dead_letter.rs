use std::collections::HashSet;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{
    Body, Headers, Invalid, Message, MessageId, Name, PageQuery, Validate, body,
    invalid::{check_bytes, check_count, check_map},
    limits,
    schema::{Map, Time, one_body},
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

/// The query string of a group's dead letters.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DeadLetterQuery {
    /// The previous page's `next`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
    /// The most entries to return. A page may be shorter and still have a `next`.
    #[schemars(range(min = 1, max = limits::PAGE))]
    pub limit: u32,
    /// Only those with exactly this reason, which is empty if they were given none.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = limits::TEXT_BYTES))]
    pub reason: Option<String>,
}

impl Default for DeadLetterQuery {
    fn default() -> Self {
        PageQuery::default().into()
    }
}

impl From<PageQuery> for DeadLetterQuery {
    fn from(PageQuery { cursor, limit }: PageQuery) -> Self {
        Self { cursor, limit, reason: None }
    }
}

impl Validate for DeadLetterQuery {
    fn validate(&self) -> Result<(), Invalid> {
        check_bytes("reason", self.reason.as_deref(), limits::TEXT_BYTES)?;
        PageQuery::new(None, self.limit).validate()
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
    {
        "required": ["ids"],
        "properties": {"ids": {"minItems": 1}, "all": {"const": false}, "messages": {"maxItems": 0}},
    },
    {
        "required": ["all"],
        "properties": {"ids": {"maxItems": 0}, "all": {"const": true}, "messages": {"maxItems": 0}},
    },
    {
        "required": ["messages"],
        "properties": {"ids": {"maxItems": 0}, "all": {"const": false}, "messages": {"minItems": 1}},
    },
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
    /// Dead letters to change and give back, instead of `ids`. Only this group gets the changes.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = limits::PAGE))]
    pub messages: Vec<Repair>,
    /// With `messages`, refuses the request if one of them has died at this time or later. So a
    /// request that is sent twice replays nothing twice.
    #[serde(rename = "asOf", skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Time>")]
    pub as_of: Option<Timestamp>,
}

impl Replay {
    pub fn ids(ids: Vec<MessageId>) -> Self {
        Self { ids, ..Self::default() }
    }

    pub fn all() -> Self {
        Self { all: true, ..Self::default() }
    }

    pub fn with_reason(reason: impl Into<String>) -> Self {
        Self { reason: Some(reason.into()), ..Self::all() }
    }

    pub fn repaired(messages: Vec<Repair>) -> Self {
        Self { messages, ..Self::default() }
    }

    fn validate_messages(&self) -> Result<(), Invalid> {
        check_count("messages", self.messages.len(), limits::PAGE as usize)?;
        let mut seen = HashSet::new();
        for (index, repair) in self.messages.iter().enumerate() {
            let checked = match seen.insert(repair.id) {
                true => repair.validate(),
                false => Err(Invalid::new("id", "is listed twice")),
            };
            checked.map_err(|fault| fault.within(format_args!("messages[{index}]")))?;
        }
        Ok(())
    }
}

impl Validate for Replay {
    fn validate(&self) -> Result<(), Invalid> {
        match (!self.ids.is_empty(), self.all, !self.messages.is_empty()) {
            (false, false, false) => {
                Err(Invalid::new("ids", "is empty; name some ids, or set all to true"))
            }
            (true, true, _) => Err(Invalid::new("all", "comes with ids; send only one")),
            (true, _, true) | (_, true, true) => {
                Err(Invalid::new("messages", "comes with ids or all; send only one"))
            }
            (_, false, _) if self.reason.is_some() => {
                Err(Invalid::new("reason", "comes with ids; send it with all"))
            }
            (_, _, true) => self.validate_messages(),
            _ if self.as_of.is_some() => Err(Invalid::new("asOf", "needs messages")),
            _ => check_count("ids", self.ids.len(), limits::BATCH),
        }
    }
}

/// A dead letter to give back, with its changes. What is left out stays as it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "RepairFields")]
#[schemars(!try_from, deny_unknown_fields, extend("not" = {"required": ["body", "bodyBase64"]}))]
#[non_exhaustive]
pub struct Repair {
    pub id: MessageId,
    #[serde(flatten)]
    pub body: Option<Body>,
    /// Replaces all headers.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Map>")]
    pub headers: Option<Headers>,
}

impl Repair {
    pub fn new(id: MessageId, body: Option<Body>, headers: Option<Headers>) -> Self {
        Self { id, body, headers }
    }
}

impl Validate for Repair {
    fn validate(&self) -> Result<(), Invalid> {
        self.body.iter().try_for_each(Body::validate)?;
        self.headers.iter().try_for_each(|headers| check_map("headers", headers))
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct RepairFields {
    id: MessageId,
    #[serde(default, deserialize_with = "body::present")]
    body: Option<Box<RawValue>>,
    body_base64: Option<String>,
    headers: Option<Headers>,
}

impl TryFrom<RepairFields> for Repair {
    type Error = Invalid;

    fn try_from(fields: RepairFields) -> Result<Self, Invalid> {
        let RepairFields { id, body, body_base64, headers } = fields;
        let has_body = body.is_some() || body_base64.is_some();
        let body = has_body.then(|| Body::from_fields(body, body_base64)).transpose()?;
        Ok(Self { id, body, headers })
    }
}

/// The answer to a [`Replay`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Replayed {
    /// How many dead letters were found and given back.
    pub count: u64,
    /// The ids in `messages` that are no dead letters of the group. Nothing was done with them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub missing: Vec<MessageId>,
}

impl Replayed {
    pub fn new(count: u64) -> Self {
        Self { count, missing: Vec::new() }
    }
}
