use std::{fmt, str::FromStr};

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, Serializer};

use crate::{
    Invalid, Validate, Version,
    schema::{Time, inline_schema},
};

/// Moves a group to another place in all its topics.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Seek {
    pub to: Position,
    /// Says what it would do, and changes nothing.
    #[serde(default, rename = "dryRun", skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
    /// The `asOf` of a dry run. The seek then skips no message that was appended after it.
    #[serde(default, rename = "asOf", skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Time>")]
    pub as_of: Option<Timestamp>,
    /// The `version` of a dry run. The seek is refused if the group has been moved since then, has
    /// other subscriptions, or has passed the position by itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<Version>,
}

impl Seek {
    pub fn new(to: Position) -> Self {
        Self { to, dry_run: false, as_of: None, version: None }
    }

    /// The seek that does what its dry run has reported in `preview`, or nothing.
    pub fn as_previewed(to: Position, preview: &Moved) -> Self {
        Self { as_of: preview.as_of, version: preview.version, ..Self::new(to) }
    }
}

impl Validate for Seek {
    fn validate(&self) -> Result<(), Invalid> {
        Ok(())
    }
}

/// What a [`Seek`] does to the group's backlog.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Moved {
    pub backlog_before: u64,
    pub backlog_after: u64,
    /// The unconsumed messages that the group will not get.
    #[serde(default)]
    pub skipped: u64,
    /// The messages that the group had passed, and will get again.
    #[serde(default)]
    pub repeated: u64,
    /// Whether there were too many messages to look at each. Then `skipped` and `repeated` are
    /// upper bounds.
    #[serde(default)]
    pub approximate: bool,
    /// Only from a dry run. Send it with the seek.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Time>")]
    pub as_of: Option<Timestamp>,
    /// Only from a dry run. Send it with the seek.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<Version>,
}

/// Written as `earliest`, `latest` or a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
#[non_exhaustive]
pub enum Position {
    /// The oldest message that is stored, archived ones included.
    Earliest,
    /// The next message to be published.
    Latest,
    /// The first message that joined the log at this time or later.
    Time(Timestamp),
}

inline_schema!(Position, {
    "type": "string",
    "anyOf": [{"enum": ["earliest", "latest"]}, {"format": "date-time"}],
});

impl FromStr for Position {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let refuse =
            |_| Invalid::new("", "write earliest, latest or a time such as 2030-01-01T09:00:00Z");
        match text {
            "earliest" => Ok(Self::Earliest),
            "latest" => Ok(Self::Latest),
            time => time.parse().map(Self::Time).map_err(refuse),
        }
    }
}

impl TryFrom<String> for Position {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        text.parse()
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Earliest => f.write_str("earliest"),
            Self::Latest => f.write_str("latest"),
            Self::Time(time) => time.fmt(f),
        }
    }
}

impl Serialize for Position {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
