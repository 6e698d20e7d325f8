//! Lists, which are read a page at a time.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    GroupSpec, Invalid, Manager, Name, TopicSpec, Validate, Version, invalid::check_range, limits,
};

/// The query string of a list.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PageQuery {
    /// The previous page's `next`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
    /// The most entries to return. A page may be shorter and still have a `next`.
    #[schemars(range(min = 1, max = limits::PAGE))]
    pub limit: u32,
}

impl Default for PageQuery {
    fn default() -> Self {
        Self { cursor: None, limit: 100 }
    }
}

impl PageQuery {
    pub fn new(cursor: Option<String>, limit: u32) -> Self {
        Self { cursor, limit }
    }
}

impl Validate for PageQuery {
    fn validate(&self) -> Result<(), Invalid> {
        check_range("limit", self.limit, 1..=limits::PAGE)
    }
}

/// A topic, a group or a token in a list.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Named{Spec}")]
#[non_exhaustive]
pub struct Named<Spec> {
    pub name: Name,
    pub spec: Spec,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub manager: Option<Manager>,
    /// The value for `If-Match`, without its quotes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<Version>,
    /// Whether this is a group that someone has paused. `paused` in the spec is separate.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub paused: bool,
}

impl<Spec> Named<Spec> {
    pub fn new(name: Name, spec: Spec) -> Self {
        Self { name, spec, manager: None, version: None, paused: false }
    }
}

/// One page of topics, by name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Topics {
    pub topics: Vec<Named<TopicSpec>>,
    /// The `cursor` of the next page, or null after the last.
    pub next: Option<String>,
}

/// One page of groups, by name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Groups {
    pub groups: Vec<Named<GroupSpec>>,
    /// The `cursor` of the next page, or null after the last.
    pub next: Option<String>,
}
