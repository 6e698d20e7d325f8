use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Discards, Invalid};

/// The stable reason for a refusal. Programs branch on this, never on the detail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Code {
    /// The request is malformed or a value is out of range.
    Invalid,
    /// The token is missing or unknown.
    Unauthorized,
    /// The caller may not do this.
    Forbidden,
    NotFound,
    MethodNotAllowed,
    /// The request's body did not arrive in time.
    RequestTimeout,
    /// The change touches a field that is fixed once set.
    Immutable,
    /// The change does not fit other configuration.
    Conflict,
    /// The object belongs to a manifest, or not to the one that the request speaks for.
    Managed,
    /// The change would discard messages. Repeat it with `force=true` to mean that.
    NotEmpty,
    /// An ack that carries publishes has a receipt that is stale. Nothing was acked or published.
    StaleReceipt,
    /// The transaction has been decided the other way.
    AlreadyDecided,
    TooLarge,
    /// The broker cannot read this `Content-Encoding` or format of events.
    UnsupportedMediaType,
    /// The `Idempotency-Key` was used for other content.
    IdempotencyMismatch,
    /// The broker's queue is full.
    Overloaded,
    /// The topic has reached its `maxBacklogBytes`.
    BacklogFull,
    Internal,
    /// Nothing was done: the database is away or the broker is stopping.
    Unavailable,
    /// The commit may or may not have happened.
    OutcomeUnknown,
    /// The request named a state that no longer holds, such as a version. Nothing was changed.
    PreconditionFailed,
    /// A code from a newer broker. Go by the status.
    #[serde(other)]
    #[schemars(skip)]
    Unknown,
}

impl Code {
    /// The HTTP status and its reason phrase.
    const fn http(self) -> (u16, &'static str) {
        match self {
            Self::Invalid => (400, "Bad Request"),
            Self::Unauthorized => (401, "Unauthorized"),
            Self::Forbidden => (403, "Forbidden"),
            Self::NotFound => (404, "Not Found"),
            Self::MethodNotAllowed => (405, "Method Not Allowed"),
            Self::RequestTimeout => (408, "Request Timeout"),
            Self::Immutable
            | Self::Conflict
            | Self::Managed
            | Self::NotEmpty
            | Self::StaleReceipt
            | Self::AlreadyDecided => (409, "Conflict"),
            Self::PreconditionFailed => (412, "Precondition Failed"),
            Self::TooLarge => (413, "Content Too Large"),
            Self::UnsupportedMediaType => (415, "Unsupported Media Type"),
            Self::IdempotencyMismatch => (422, "Unprocessable Content"),
            Self::Overloaded | Self::BacklogFull => (429, "Too Many Requests"),
            Self::Internal | Self::Unknown => (500, "Internal Server Error"),
            Self::Unavailable | Self::OutcomeUnknown => (503, "Service Unavailable"),
        }
    }
}

/// The body of every error answer, sent as `application/problem+json` (RFC 9457).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, thiserror::Error)]
#[error("{detail}")]
#[non_exhaustive]
pub struct Problem {
    pub status: u16,
    pub title: String,
    pub code: Code,
    /// What is wrong and what to do about it, for a person.
    pub detail: String,
    /// The path of the field at fault, if there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    /// What the change would discard, if that is why it was refused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub discards: Option<Box<Discards>>,
}

impl Problem {
    pub fn new(code: Code, detail: impl Into<String>) -> Self {
        let (status, title) = code.http();
        Self {
            status,
            title: title.to_owned(),
            code,
            detail: detail.into(),
            field: None,
            discards: None,
        }
    }

    /// A refusal that is caused by one field of the request.
    pub fn of_field(code: Code, fault: Invalid) -> Self {
        let detail = fault.to_string();
        Self {
            field: Some(fault.field).filter(|field| !field.is_empty()),
            ..Self::new(code, detail)
        }
    }

    /// Whether the same request may succeed later.
    pub fn is_transient(&self) -> bool {
        matches!(self.status, 408 | 429 | 503)
    }
}

impl From<Invalid> for Problem {
    fn from(fault: Invalid) -> Self {
        Self::of_field(Code::Invalid, fault)
    }
}
