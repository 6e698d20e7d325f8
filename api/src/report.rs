//! Message counts by minute or by day.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Invalid, Name, Validate, schema::Time};

/// The query string of a [`Report`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ReportQuery {
    /// By default all topics together.
    pub topic: Option<Name>,
    /// Instead of a topic. A group has no `published`.
    pub group: Option<Name>,
    pub by: Resolution,
    #[schemars(with = "Option<Time>")]
    pub from: Option<Timestamp>,
    #[schemars(with = "Option<Time>")]
    pub to: Option<Timestamp>,
}

impl Validate for ReportQuery {
    fn validate(&self) -> Result<(), Invalid> {
        if self.topic.is_some() && self.group.is_some() {
            return Err(Invalid::new("group", "comes with topic; send only one"));
        }
        if self.from.zip(self.to).is_some_and(|(from, to)| from > to) {
            return Err(Invalid::new("from", "is after to; swap them"));
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Resolution {
    #[default]
    Minute,
    /// From midnight UTC.
    Day,
}

/// The minutes or days in which something happened, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Report {
    pub periods: Vec<Tally>,
}

/// The counts of one minute or day. All but `published` are summed over the groups.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Tally {
    #[schemars(with = "Time")]
    pub start: Timestamp,
    /// Messages that joined the log, which a delayed one does when it falls due.
    pub published: u64,
    pub acked: u64,
    /// Attempts that ended in a nack or a lapse.
    pub failed: u64,
    pub dead: u64,
    pub expired: u64,
}

impl Tally {
    /// Takes the counts in the order of the fields.
    pub fn new(start: Timestamp, [published, acked, failed, dead, expired]: [u64; 5]) -> Self {
        Self { start, published, acked, failed, dead, expired }
    }
}
