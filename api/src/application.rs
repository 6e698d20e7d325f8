//! Applications, which group the topics, groups and tokens of one line of business.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Invalid, Named, Validate, invalid::check_bytes, limits};

/// What is known of an application. Objects join it by their `application`, declared or not.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ApplicationSpec {
    /// Whom to ask about it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = limits::TEXT_BYTES))]
    pub owner: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = limits::TEXT_BYTES))]
    pub description: Option<String>,
}

impl Validate for ApplicationSpec {
    fn validate(&self) -> Result<(), Invalid> {
        check_bytes("owner", self.owner.as_deref(), limits::TEXT_BYTES)?;
        check_bytes("description", self.description.as_deref(), limits::TEXT_BYTES)
    }
}

/// One page of the declared applications, by name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Applications {
    pub applications: Vec<Named<ApplicationSpec>>,
    /// The `cursor` of the next page, or null after the last.
    pub next: Option<String>,
}
