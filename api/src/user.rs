//! Users, passwords and sessions.

use std::fmt;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Invalid, Name, Named, Validate,
    invalid::{check_bytes, check_count},
    limits,
    schema::Time,
};

/// What a user may do.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct UserSpec {
    pub role: Role,
    /// The applications of a member or a viewer. A viewer who has none sees all applications.
    #[schemars(length(max = limits::TOKEN_SCOPE))]
    pub applications: Vec<Name>,
    /// A new user needs one, and an existing one keeps theirs without it. No answer has it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub password: Option<Password>,
}

impl Validate for UserSpec {
    fn validate(&self) -> Result<(), Invalid> {
        check_count("applications", self.applications.len(), limits::TOKEN_SCOPE)?;
        self.password.iter().try_for_each(|password| password.check_new("password"))
    }
}

/// An `Admin` may do everything. A `Member` sees and changes only what belongs to their applications.
/// A `Viewer` sees metrics, stats and lists, but no content of messages, and changes nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum Role {
    Admin,
    #[default]
    Member,
    Viewer,
}

/// One page of users, by name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Users {
    pub users: Vec<Named<UserSpec>>,
    /// The `cursor` of the next page, or null after the last.
    pub next: Option<String>,
}

/// Text that `Debug` does not show.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct Password(#[schemars(length(max = limits::KEY_BYTES))] pub String);

impl Password {
    fn check_new(&self, field: &str) -> Result<(), Invalid> {
        if self.0.chars().count() < limits::PASSWORD_CHARS {
            let reason = format!("must have at least {} characters", limits::PASSWORD_CHARS);
            return Err(Invalid::new(field, reason));
        }
        check_bytes(field, Some(&self.0), limits::KEY_BYTES)
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(…)")
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SignIn {
    pub user: Name,
    pub password: Password,
    /// Makes the session last 30 days instead of 12 hours.
    #[serde(default)]
    pub remember: bool,
}

impl SignIn {
    pub fn new(user: Name, password: impl Into<String>) -> Self {
        Self { user, password: Password(password.into()), remember: false }
    }
}

impl Validate for SignIn {
    fn validate(&self) -> Result<(), Invalid> {
        check_bytes("password", Some(&self.password.0), limits::KEY_BYTES)
    }
}

/// A session, which holds on every broker.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SignedIn {
    /// Send it as a bearer token.
    pub token: Password,
    #[schemars(with = "Time")]
    pub expires_at: Timestamp,
}

impl SignedIn {
    pub fn new(token: String, expires_at: Timestamp) -> Self {
        Self { token: Password(token), expires_at }
    }
}

/// Changes the caller's own password, which ends all their sessions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PasswordChange {
    pub current: Password,
    pub new: Password,
}

impl PasswordChange {
    pub fn new(current: impl Into<String>, new: impl Into<String>) -> Self {
        Self { current: Password(current.into()), new: Password(new.into()) }
    }
}

impl Validate for PasswordChange {
    fn validate(&self) -> Result<(), Invalid> {
        check_bytes("current", Some(&self.current.0), limits::KEY_BYTES)?;
        self.new.check_new("new")
    }
}
