//! Who may change a topic, a group or a token.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Invalid, Validate, invalid::check_bytes, limits};

/// The kinds of object that a manifest can manage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Topic,
    Group,
    Token,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Topic => "topic",
            Self::Group => "group",
            Self::Token => "token",
        })
    }
}

/// The manifest that an object comes from. While it exists, nothing else may change the object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Manager {
    /// From the operator, `Kind/namespace/name`.
    pub name: String,
    /// The manifest is gone, and has left the object behind.
    pub orphaned: bool,
}

impl Manager {
    pub fn new(name: impl Into<String>, orphaned: bool) -> Self {
        Self { name: name.into(), orphaned }
    }
}

/// The query string of a `PUT` or a `DELETE`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Edit {
    /// Allows the change to discard messages.
    pub force: bool,
    /// The manifest on whose behalf the change is made.
    #[schemars(length(min = 1, max = limits::KEY_BYTES))]
    pub manager: Option<String>,
    /// Lets `manager` take an object that has no manager, or is orphaned.
    pub adopt: bool,
    /// Refuses the change if it would discard more than this, even with `force`. It is the sum of
    /// the figures in an earlier answer's `discards`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub discard: Option<u64>,
}

impl Validate for Edit {
    fn validate(&self) -> Result<(), Invalid> {
        check_bytes("manager", self.manager.as_deref(), limits::KEY_BYTES)?;
        match &self.manager {
            Some(name) if name.is_empty() => Err(Invalid::new("manager", "is empty; leave it out")),
            None if self.adopt => Err(Invalid::new("adopt", "needs a manager to adopt for")),
            _ => Ok(()),
        }
    }
}
