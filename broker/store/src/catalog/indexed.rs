//! The lists of a group that grow with a broadcast's members, with indexes to look into them.

use std::{
    collections::{HashMap, HashSet},
    ops::{Deref, DerefMut},
    sync::OnceLock,
};

use rowmq_api::Name;
use serde::{Deserialize, Serialize};

use crate::{CursorId, Feed};

/// A list that is stored as it is. Its index is built on first use, and dropped by any change.
#[derive(Debug, Serialize, Deserialize)]
#[serde(transparent, bound(serialize = "T: Serialize", deserialize = "T: Deserialize<'de>"))]
pub struct Indexed<T, Index> {
    list: Vec<T>,
    #[serde(skip)]
    index: OnceLock<Index>,
}

pub type Feeds = Indexed<Feed, FeedIndex>;
pub type Members = Indexed<Name, HashSet<Name>>;

/// Positions in a list of feeds.
#[derive(Debug, Default)]
pub struct FeedIndex {
    shared: Vec<usize>,
    by_consumer: HashMap<Name, Vec<usize>>,
    /// Sorted by the feeds' first cursors.
    by_cursor: Vec<usize>,
}

impl Feeds {
    pub(super) fn of_consumer(
        &self,
        consumer: Option<&Name>,
    ) -> impl Iterator<Item = &Feed> + use<'_> {
        let index = self.index();
        let own = consumer.and_then(|name| index.by_consumer.get(name));
        index.shared.iter().chain(own.into_iter().flatten()).map(|at| &self.list[*at])
    }

    pub(super) fn of_cursor(&self, cursor: CursorId) -> Option<&Feed> {
        let sorted = &self.index().by_cursor;
        let after = sorted.partition_point(|at| self.list[*at].first_cursor <= cursor);
        let feed = &self.list[*sorted[..after].last()?];
        feed.cursors().contains(&cursor).then_some(feed)
    }

    fn index(&self) -> &FeedIndex {
        self.index.get_or_init(|| {
            let mut index = FeedIndex::default();
            for (at, feed) in self.list.iter().enumerate() {
                match &feed.consumer {
                    Some(name) => index.by_consumer.entry(name.clone()).or_default().push(at),
                    None => index.shared.push(at),
                }
                index.by_cursor.push(at);
            }
            index.by_cursor.sort_by_key(|at| self.list[*at].first_cursor);
            index
        })
    }
}

impl Members {
    pub fn contains(&self, name: &Name) -> bool {
        self.index.get_or_init(|| self.list.iter().cloned().collect()).contains(name)
    }
}

impl<T, Index> From<Vec<T>> for Indexed<T, Index> {
    fn from(list: Vec<T>) -> Self {
        Self { list, index: OnceLock::new() }
    }
}

impl<T, Index> Default for Indexed<T, Index> {
    fn default() -> Self {
        Vec::new().into()
    }
}

impl<T: Clone, Index> Clone for Indexed<T, Index> {
    fn clone(&self) -> Self {
        self.list.clone().into()
    }
}

impl<T: PartialEq, Index> PartialEq for Indexed<T, Index> {
    fn eq(&self, other: &Self) -> bool {
        self.list == other.list
    }
}

impl<T, Index> Deref for Indexed<T, Index> {
    type Target = Vec<T>;

    fn deref(&self) -> &Vec<T> {
        &self.list
    }
}

impl<T, Index> DerefMut for Indexed<T, Index> {
    fn deref_mut(&mut self) -> &mut Vec<T> {
        self.index.take();
        &mut self.list
    }
}

impl<'a, T, Index> IntoIterator for &'a Indexed<T, Index> {
    type Item = &'a T;
    type IntoIter = std::slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.list.iter()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::PartitionId;

    fn feed(first_cursor: i64, consumer: Option<&str>) -> Feed {
        Feed {
            topic: "orders".parse().unwrap(),
            mode: Default::default(),
            consumer: consumer.map(|name| name.parse().unwrap()),
            first_partition: PartitionId(1),
            first_cursor: CursorId(first_cursor),
            partitions: 2,
            settled_to: Vec::new(),
        }
    }

    #[test]
    fn feeds_are_found_by_cursor_and_by_consumer_even_after_a_change() {
        let mut feeds = Feeds::from(vec![feed(30, Some("a")), feed(10, None), feed(20, Some("b"))]);
        let first_of = |id| feeds.of_cursor(CursorId(id)).map(|feed| feed.first_cursor.0);
        assert_eq!(
            [9, 10, 11, 12, 31, 32].map(first_of),
            [None, Some(10), Some(10), None, Some(30), None]
        );
        let of = |feeds: &Feeds, name: Option<&str>| {
            let name: Option<Name> = name.map(|name| name.parse().unwrap());
            Vec::from_iter(feeds.of_consumer(name.as_ref()).map(|feed| feed.first_cursor.0))
        };
        assert_eq!(
            [None, Some("a"), Some("c")].map(|it| of(&feeds, it)),
            [vec![10], vec![10, 30], vec![10]]
        );
        feeds.remove(0);
        assert_eq!([Some("a"), Some("b")].map(|it| of(&feeds, it)), [vec![10], vec![10, 20]]);
    }
}
