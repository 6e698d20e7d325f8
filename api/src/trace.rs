//! A stored message, its status in each group, and its history.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Body, Headers, Message, MessageId, Name, Version, schema::Time};

/// Where a message stands with a group. Of several groups, the one that comes first here counts.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Status {
    /// Its transaction is undecided.
    Prepared,
    Delayed,
    InFlight,
    Retrying,
    Ready,
    Dead,
    Done,
    Expired,
    /// The group's filter, its start or a seek left it out.
    Skipped,
    Deleted,
}

impl Status {
    /// Whether the status is final and needs no attention. A dead letter is not settled.
    pub fn is_settled(self) -> bool {
        self > Self::Dead
    }
}

/// A message that a broker stores.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct StoredMessage {
    pub id: MessageId,
    pub topic: Name,
    pub status: Status,
    /// Absent if the payload is binary, or has been deleted.
    #[serde(default, deserialize_with = "crate::body::present")]
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<serde_json::Value>")]
    body: Option<Box<serde_json::value::RawValue>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tag: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lookup_keys: Vec<String>,
    #[serde(default, skip_serializing_if = "Headers::is_empty")]
    pub headers: Headers,
    #[schemars(with = "Time")]
    pub published_at: Timestamp,
    /// When a delayed message falls due.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Time>")]
    pub due_at: Option<Timestamp>,
    /// Absent until its transaction commits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub partition: Option<u32>,
    /// Its place in the partition, while it is in the log.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offset: Option<u64>,
    pub groups: Vec<Standing>,
    /// Only in the answer about one message.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trace: Option<Trace>,
    /// The value for `If-Match`, without its quotes. Each action on the message changes it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<Version>,
}

impl StoredMessage {
    /// A message without any groups. `content` is `None` for a deleted message.
    pub fn new(
        id: MessageId,
        topic: Name,
        status: Status,
        published_at: Timestamp,
        content: Option<Message>,
    ) -> Self {
        let (body, body_base64) =
            content.as_ref().map(|it| it.body.to_fields()).unwrap_or_default();
        let Message { key, tag, lookup_keys, headers, .. } = content.unwrap_or_else(|| "".into());
        let (due_at, partition, offset, groups, trace, version) = Default::default();
        Self {
            id,
            topic,
            status,
            body,
            body_base64,
            key,
            tag,
            lookup_keys,
            headers,
            published_at,
            due_at,
            partition,
            offset,
            groups,
            trace,
            version,
        }
    }

    /// The message's payload, or `None` if the message has been deleted.
    pub fn body(&self) -> Option<Body> {
        Body::from_fields(self.body.clone(), self.body_base64.clone()).ok()
    }
}

/// Where a message stands with one group, or with one consumer of a broadcast.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Standing {
    pub group: Name,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub consumer: Option<Name>,
    pub status: Status,
    /// When its next attempt may begin, while it is retrying.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Time>")]
    pub retry_at: Option<Timestamp>,
    /// Why it is dead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// Whether the group has a changed copy of its own. Read the message with `group` to see it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub edited: bool,
}

impl Standing {
    pub fn new(group: Name, consumer: Option<Name>, status: Status) -> Self {
        Self { group, consumer, status, retry_at: None, reason: None, edited: false }
    }
}

/// A message's history. Both lists are oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Trace {
    pub published_by: Origin,
    pub changes: Vec<Change>,
    pub attempts: Vec<Attempt>,
}

/// Who sent a request.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Origin {
    /// The name of its token. Absent for the admin.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<Name>,
    /// The name that it gave itself, if any, or that of the user who was signed in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client: Option<Name>,
}

impl Origin {
    pub fn new(token: Option<Name>, client: Option<Name>) -> Self {
        Self { token, client }
    }
}

/// Something that an admin did to a message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Change {
    #[schemars(with = "Time")]
    pub at: Timestamp,
    pub by: Origin,
    pub action: Action,
    /// The group that it was done for, unless it concerned all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<Name>,
}

impl Change {
    pub fn new(at: Timestamp, by: Origin, action: Action, group: Option<Name>) -> Self {
        Self { at, by, action, group }
    }
}

/// What an admin can do to a message. Stored data depends on the order of the variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Action {
    /// Ends its wait, or delivers it again.
    Retry,
    /// Settles it as if it had been acknowledged.
    Done,
    /// Makes it a dead letter.
    Dead,
    Delete,
    Edit,
}

/// One delivery of a message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Attempt {
    pub group: Name,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub consumer: Option<Name>,
    /// The delivery's `attempt`. A release repeats it, and a replay starts it again.
    pub attempt: u32,
    #[schemars(with = "Time")]
    pub started_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Time>")]
    pub ended_at: Option<Timestamp>,
    pub outcome: Outcome,
    /// The start of the nack's reason, or of the ack's note.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

impl Attempt {
    /// An attempt that is still in flight.
    pub fn new(group: Name, consumer: Option<Name>, attempt: u32, started_at: Timestamp) -> Self {
        let outcome = Outcome::InFlight;
        Self { group, consumer, attempt, started_at, ended_at: None, outcome, note: None }
    }
}

/// How an attempt ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Outcome {
    InFlight,
    Acked,
    Nacked,
    Released,
    Lapsed,
    TimedOut,
    /// Taken back because an earlier message of its key failed, by a seek or by an admin.
    Withdrawn,
}
