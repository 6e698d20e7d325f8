//! Messages that are stored first, and published or dropped by a later decision.

use std::{fmt, str::FromStr};

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{
    Addressed, Body, Headers, Invalid, Message, MessageId, Name, PageQuery, Span, Validate, body,
    invalid::check_range,
    limits,
    schema::{Time, inline_schema},
};

/// Identifies a transaction. It comes from the same sequence as message ids, and is also a string
/// in JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct TransactionId(pub i64);

inline_schema!(TransactionId, {"type": "string", "pattern": MessageId::PATTERN});

impl FromStr for TransactionId {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let refuse =
            |_| Invalid::new("", "is not the id of a transaction; use what the prepare returned");
        text.parse().map(|MessageId(id)| Self(id)).map_err(refuse)
    }
}

impl TryFrom<String> for TransactionId {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        text.parse()
    }
}

impl From<TransactionId> for String {
    fn from(id: TransactionId) -> Self {
        id.to_string()
    }
}

impl fmt::Display for TransactionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Stores half messages, which no consumer sees until their transaction is committed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Prepare {
    /// Who is asked if no decision comes. All instances of an application share the name.
    pub producer: Name,
    #[schemars(length(min = 1, max = limits::BATCH))]
    pub messages: Vec<Addressed>,
    /// The time until the first check-back, up to 30d.
    #[serde(default = "default_check_after")]
    pub check_after: Span,
    /// The time from one check-back to the next, from 1ms to 30d.
    #[serde(default = "default_check_interval")]
    pub check_interval: Span,
    /// The transaction is given up when this many check-backs have brought no decision.
    #[serde(default = "default_max_checks")]
    #[schemars(range(min = 1, max = limits::CHECKS))]
    pub max_checks: u32,
}

fn default_check_after() -> Span {
    Span::from_secs(6)
}

fn default_check_interval() -> Span {
    Span::from_secs(30)
}

fn default_max_checks() -> u32 {
    15
}

impl Prepare {
    pub fn new(producer: Name, messages: Vec<Addressed>) -> Self {
        Self {
            producer,
            messages,
            check_after: default_check_after(),
            check_interval: default_check_interval(),
            max_checks: default_max_checks(),
        }
    }
}

impl Validate for Prepare {
    fn validate(&self) -> Result<(), Invalid> {
        if self.messages.is_empty() {
            return Err(Invalid::new("messages", "is empty; send at least one"));
        }
        Addressed::validate_all("messages", &self.messages)?;
        check_range("checkAfter", self.check_after, Span::ZERO..=limits::LEASE)?;
        check_range("checkInterval", self.check_interval, Span::MILLISECOND..=limits::LEASE)?;
        check_range("maxChecks", self.max_checks, 1..=limits::CHECKS)
    }
}

/// The answer to a prepare, a commit or a rollback.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct TransactionIds {
    pub id: TransactionId,
    /// In the order of the prepare's messages.
    pub ids: Vec<MessageId>,
    /// The transaction's topics that have been deleted. Their messages are not stored.
    #[serde(default, rename = "deletedTopics", skip_serializing_if = "Vec::is_empty")]
    pub deleted_topics: Vec<Name>,
}

impl TransactionIds {
    pub fn new(id: TransactionId, ids: Vec<MessageId>) -> Self {
        Self { id, ids, deleted_topics: Vec::new() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum TransactionStatus {
    Prepared,
    /// Undecided, and its producer is no longer asked. It can still be decided.
    GivenUp,
    Committed,
    RolledBack,
}

impl TransactionStatus {
    pub fn is_decided(self) -> bool {
        matches!(self, Self::Committed | Self::RolledBack)
    }
}

/// A transaction, as a list, a look-up or a check-back shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Transaction {
    pub id: TransactionId,
    pub producer: Name,
    pub status: TransactionStatus,
    pub topics: Vec<Name>,
    pub message_count: u32,
    #[schemars(with = "Time")]
    pub prepared_at: Timestamp,
    /// The check-backs that have been handed out. In a check-back, it counts that one.
    pub checks: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Time>")]
    pub next_check_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Time>")]
    pub decided_at: Option<Timestamp>,
    /// Empty in a list, and once it is decided.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub messages: Vec<HalfMessage>,
}

impl Transaction {
    /// A transaction that has just been prepared, without its topics and messages.
    pub fn new(id: TransactionId, producer: Name, prepared_at: Timestamp) -> Self {
        let status = TransactionStatus::Prepared;
        let (topics, message_count, checks, next_check_at, decided_at, messages) =
            Default::default();
        Self {
            id,
            producer,
            status,
            topics,
            message_count,
            prepared_at,
            checks,
            next_check_at,
            decided_at,
            messages,
        }
    }
}

/// A message of an undecided transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "HalfFields")]
#[schemars(!try_from)]
#[non_exhaustive]
pub struct HalfMessage {
    pub id: MessageId,
    pub topic: Name,
    /// Its body, key, tag, look-up keys and headers.
    #[serde(flatten)]
    pub message: Message,
}

impl HalfMessage {
    pub fn new(id: MessageId, topic: Name, message: Message) -> Self {
        Self { id, topic, message }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct HalfFields {
    id: MessageId,
    topic: Name,
    key: Option<String>,
    tag: Option<String>,
    lookup_keys: Option<Vec<String>>,
    headers: Option<Headers>,
    #[serde(default, deserialize_with = "body::present")]
    body: Option<Box<RawValue>>,
    body_base64: Option<String>,
}

impl TryFrom<HalfFields> for HalfMessage {
    type Error = Invalid;

    fn try_from(fields: HalfFields) -> Result<Self, Invalid> {
        let message = Message {
            key: fields.key,
            tag: fields.tag,
            lookup_keys: fields.lookup_keys.unwrap_or_default(),
            headers: fields.headers.unwrap_or_default(),
            ..Message::new(Body::from_fields(fields.body, fields.body_base64)?)
        };
        Ok(Self::new(fields.id, fields.topic, message))
    }
}

/// Asks for a producer's transactions that are due for a check-back.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct CheckPoll {
    /// The most transactions to return.
    #[schemars(range(min = 1, max = limits::PAGE))]
    pub max: u32,
    /// How long to wait for the first, up to 5m.
    pub wait: Span,
}

impl CheckPoll {
    pub fn new(max: u32, wait: Span) -> Self {
        Self { max, wait }
    }
}

impl Default for CheckPoll {
    fn default() -> Self {
        Self::new(1, Span::ZERO)
    }
}

impl Validate for CheckPoll {
    fn validate(&self) -> Result<(), Invalid> {
        check_range("max", self.max, 1..=limits::PAGE)?;
        check_range("wait", self.wait, Span::ZERO..=limits::WAIT)
    }
}

/// The answer to a [`CheckPoll`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Checks {
    pub transactions: Vec<Transaction>,
}

/// The query string of the list of transactions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TransactionQuery {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub producer: Option<Name>,
    /// By default all that are undecided.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<TransactionStatus>,
    /// The previous page's `next`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
    /// The most to return. A page may be shorter, even empty, and still have a `next`.
    #[schemars(range(min = 1, max = limits::PAGE))]
    pub limit: u32,
}

impl Default for TransactionQuery {
    fn default() -> Self {
        Self { producer: None, status: None, cursor: None, limit: PageQuery::default().limit }
    }
}

impl Validate for TransactionQuery {
    fn validate(&self) -> Result<(), Invalid> {
        check_range("limit", self.limit, 1..=limits::PAGE)
    }
}

/// One page of transactions, by id.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Transactions {
    pub transactions: Vec<Transaction>,
    /// The `cursor` of the next page, or null after the last.
    pub next: Option<String>,
}
