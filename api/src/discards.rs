//! What a change of configuration would discard.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Name;

/// The messages that are lost if a topic, a group or a subscription is deleted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Discards {
    /// One entry for each subscription that loses something.
    pub groups: Vec<GroupDiscards>,
    /// The unconsumed messages and dead letters of the groups that the caller may not see.
    pub other_groups: u64,
    /// The messages in a topic's log, consumed or not.
    pub stored: u64,
    pub delayed: u64,
    /// A topic's messages in undecided transactions.
    pub undecided: u64,
}

/// What one group loses of one topic.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct GroupDiscards {
    pub group: Name,
    pub topic: Name,
    pub unconsumed: u64,
    pub dead: u64,
}

impl GroupDiscards {
    pub fn new(group: Name, topic: Name, unconsumed: u64, dead: u64) -> Self {
        Self { group, topic, unconsumed, dead }
    }
}

impl Discards {
    /// The sum of all figures, which is the value for [`Edit::discard`](crate::Edit::discard).
    pub fn total(&self) -> u64 {
        let of_groups = self.groups.iter().map(|it| it.unconsumed + it.dead);
        of_groups.sum::<u64>() + self.other_groups + self.stored + self.delayed + self.undecided
    }
}
