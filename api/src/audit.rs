//! The audit log, which records who changed or deleted what.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Invalid, Name, PageQuery, Validate, invalid::check_bytes, schema::Time};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct AuditEntry {
    #[schemars(with = "Time")]
    pub at: Timestamp,
    /// `admin` for the admin token, `user/NAME`, `token/NAME`, or `broker` for what it does itself.
    pub by: String,
    pub action: Deed,
    pub kind: Object,
    /// The name or the id of the object.
    pub name: String,
    /// How many messages it touched. Repeats in a row within a minute add up in one entry.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub count: Option<u64>,
    /// The fields that changed, or how the messages were selected.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub detail: String,
}

impl AuditEntry {
    /// An entry that has no time yet.
    pub fn new(by: String, action: Deed, kind: Object, name: impl ToString) -> Self {
        let (at, name) = (Timestamp::UNIX_EPOCH, name.to_string());
        Self { at, by, action, kind, name, count: None, detail: String::new() }
    }
}

/// What was done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Deed {
    Create,
    Update,
    Delete,
    Orphan,
    Seek,
    Replay,
    RetryMessages,
    FinishMessages,
    DeadLetterMessages,
    EditMessages,
    DeleteMessages,
    Commit,
    Rollback,
}

/// What it was done to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Object {
    Topic,
    Group,
    Token,
    Application,
    User,
    Transaction,
    OutboxRow,
}

/// The query string of the audit log.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct AuditQuery {
    /// Only what was done to objects of this name.
    pub name: Option<Name>,
    /// Only what this caller did: an entry's `by`, or the name of a user or a token alone.
    #[schemars(length(max = crate::limits::KEY_BYTES))]
    pub by: Option<String>,
    pub action: Option<Deed>,
    /// Only entries whose `by`, `name` or `detail` contains this text, in any case.
    #[schemars(length(max = crate::limits::KEY_BYTES))]
    pub text: Option<String>,
    /// The previous page's `next`.
    pub cursor: Option<String>,
    /// The most entries to return. By default 100.
    #[schemars(range(min = 1, max = crate::limits::PAGE))]
    pub limit: Option<u32>,
}

impl Validate for AuditQuery {
    fn validate(&self) -> Result<(), Invalid> {
        check_bytes("by", self.by.as_deref(), crate::limits::KEY_BYTES)?;
        check_bytes("text", self.text.as_deref(), crate::limits::KEY_BYTES)?;
        self.limit.map_or(Ok(()), |limit| PageQuery::new(None, limit).validate())
    }
}

/// One page of the audit log, newest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Audit {
    pub entries: Vec<AuditEntry>,
    /// The `cursor` of the next page, or null after the last.
    pub next: Option<String>,
}
