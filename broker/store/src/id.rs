//! A type for each kind of id.
//!
//! The ids of topics, groups, partitions and cursors all come from the catalog's counter. So no id
//! is used twice, except that a topic's id is also the id of its first partition.

use std::{
    fmt,
    ops::{Add, Bound, RangeBounds, Sub},
};

use serde::{Deserialize, Serialize};

macro_rules! id_type {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub i64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(&self.0, f)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(&self.0, f)
            }
        }
    };
}

/// For ids that are given out in runs, with one id for each partition of a topic.
macro_rules! consecutive {
    ($name:ident) => {
        impl $name {
            /// The `count` consecutive ids that start with this id.
            pub fn range(self, count: u32) -> IdRange<Self> {
                IdRange { start: self, end: self + count }
            }
        }

        impl Add<u32> for $name {
            type Output = Self;

            fn add(self, count: u32) -> Self {
                Self(self.0 + i64::from(count))
            }
        }

        impl Sub for $name {
            type Output = i64;

            fn sub(self, first: Self) -> i64 {
                self.0 - first.0
            }
        }
    };
}

id_type! {
    /// Identifies a topic. A topic that is created again under an old name gets a new id.
    TopicId
}

id_type! {
    /// Identifies a group. A group that is created again under an old name gets a new id.
    GroupId
}

id_type! {
    /// The id of a topic or of a group, in the tables that have rows for both.
    TopicOrGroupId
}

id_type! {
    /// Identifies a partition among those of all topics. Users see only its index in its topic.
    PartitionId
}

id_type! {
    /// Identifies a cursor among those of all groups.
    CursorId
}

id_type! {
    /// Identifies a row of the outbox. The database assigns it when an application inserts the row.
    #[derive(Default)]
    OutboxId
}

consecutive!(PartitionId);
consecutive!(CursorId);

impl TopicId {
    pub fn first_partition(self) -> PartitionId {
        PartitionId(self.0)
    }
}

impl TopicOrGroupId {
    /// Stands for all topics together, or for the whole database. No topic or group has this id.
    pub const ALL: Self = Self(0);
}

impl From<TopicId> for TopicOrGroupId {
    fn from(topic: TopicId) -> Self {
        Self(topic.0)
    }
}

impl From<GroupId> for TopicOrGroupId {
    fn from(group: GroupId) -> Self {
        Self(group.0)
    }
}

/// Consecutive ids, without `end`. A standard `Range` can only iterate over built-in types.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IdRange<Id> {
    pub start: Id,
    pub end: Id,
}

impl<Id: Ord> IdRange<Id> {
    pub fn contains(&self, id: &Id) -> bool {
        self.start <= *id && *id < self.end
    }
}

impl<Id: Copy + Ord + Add<u32, Output = Id> + Sub<Output = i64>> Iterator for IdRange<Id> {
    type Item = Id;

    fn next(&mut self) -> Option<Id> {
        let id = Some(self.start).filter(|id| *id < self.end)?;
        self.start = id + 1;
        Some(id)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let length = usize::try_from(self.end - self.start).unwrap_or_default();
        (length, Some(length))
    }
}

impl<Id> RangeBounds<Id> for IdRange<Id> {
    fn start_bound(&self) -> Bound<&Id> {
        Bound::Included(&self.start)
    }

    fn end_bound(&self) -> Bound<&Id> {
        Bound::Excluded(&self.end)
    }
}

rowmq_driver::int_columns!(TopicId, GroupId, TopicOrGroupId, PartitionId, CursorId, OutboxId);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_has_its_start_and_not_its_end() {
        let range = PartitionId(7).range(2);
        assert_eq!(
            [6, 7, 8, 9].map(|id| range.contains(&PartitionId(id))),
            [false, true, true, false]
        );
        assert_eq!(Vec::from_iter(range), [PartitionId(7), PartitionId(8)]);
        assert_eq!(CursorId(7).range(0).next(), None);
    }
}
