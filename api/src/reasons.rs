//! A group's dead letters, counted by reason.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{MessageId, Name, schema::Time};

/// A group's dead letters by reason, the most common first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Reasons {
    pub reasons: Vec<Reason>,
    /// All of the group's dead letters.
    pub total: u64,
    /// How many of them the reasons account for: the latest few thousand, in the 100 most common.
    pub counted: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Reason {
    /// Empty for those that were given none.
    pub reason: String,
    pub count: u64,
    /// The last five, newest first.
    pub latest: Vec<Death>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Death {
    pub id: MessageId,
    pub topic: Name,
    #[schemars(with = "Time")]
    pub dead_at: Timestamp,
    pub attempts: u32,
}

impl Death {
    pub fn new(id: MessageId, topic: Name, dead_at: Timestamp, attempts: u32) -> Self {
        Self { id, topic, dead_at, attempts }
    }
}
