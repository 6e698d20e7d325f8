//! Chooses the partitions that one step of a background job examines.
//!
//! Head and cursor rows have no index on a changing column, so no query can go straight to the rows
//! that need work. A step therefore examines the *active* partitions, which were recently written or
//! have a timer, and one *window* of the others. The windows take turns, so a step's cost does not
//! grow with the idle partitions. A small database fits into one window.

use std::{
    collections::BTreeSet,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
};

use crate::{Catalog, IdRange, PartitionId};

/// About how many partitions and cursors a window has together.
const WINDOW_ROWS: usize = 1024;
/// With more active partitions than this, one scan of the table is cheaper than lists of their ids.
const MAX_LISTED: usize = 4096;
const FIRST: PartitionId = PartitionId(0);
const END: PartitionId = PartitionId(i64::MAX);

/// A window of partitions, and the active partitions outside it.
#[derive(Clone, Debug)]
pub struct PartitionSet {
    pub(crate) window: IdRange<PartitionId>,
    pub(crate) others: Vec<PartitionId>,
}

impl PartitionSet {
    pub const ALL: Self = Self { window: IdRange { start: FIRST, end: END }, others: Vec::new() };

    pub(crate) fn of(ids: Vec<PartitionId>) -> Self {
        if ids.len() > MAX_LISTED {
            Self::ALL
        } else {
            Self { window: FIRST.range(0), others: ids }
        }
    }

    pub fn is_all(&self) -> bool {
        self.window == Self::ALL.window
    }

    /// Whether this is the last window, after which the windows start again.
    pub fn is_last(&self) -> bool {
        self.window.end == END
    }
}

/// Gives one job its windows, in turn.
#[derive(Default)]
pub struct PartitionWindows {
    next: AtomicI64,
}

impl PartitionWindows {
    /// The windows leave no id out, so they also cover topics that `catalog` lacks or cannot read.
    pub fn next(&self, catalog: &Catalog) -> PartitionSet {
        let start = PartitionId(self.next.load(Relaxed));
        let end = end_of_window(catalog, start);
        self.next.store(if end == END { FIRST.0 } else { end.0 }, Relaxed);
        PartitionSet { window: IdRange { start, end }, others: Vec::new() }
    }
}

fn end_of_window(catalog: &Catalog, start: PartitionId) -> PartitionId {
    let mut rows = 0;
    for topic in catalog.topic_of(start).into_iter().chain(catalog.topics.above(start.0)) {
        let groups = catalog.subscribers(&topic.name);
        let cursors: usize = groups.map(|group| 1 + group.members.len()).sum();
        for partition in topic.partitions().filter(|partition| *partition >= start) {
            if rows >= WINDOW_ROWS {
                return partition;
            }
            rows += 1 + cursors;
        }
    }
    END
}

/// The partitions that were active when their window was last examined.
#[derive(Default)]
pub struct ActivePartitions(Mutex<BTreeSet<PartitionId>>);

impl ActivePartitions {
    /// Records that exactly the partitions `active` are active in the window of `examined`.
    pub fn update(&self, examined: &PartitionSet, active: Vec<PartitionId>) {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|id| !examined.window.contains(id));
        all.extend(active);
    }

    /// The active partitions alone.
    pub fn to_set(&self) -> PartitionSet {
        self.add_to(PartitionSet::of(Vec::new()))
    }

    pub fn add_to(&self, set: PartitionSet) -> PartitionSet {
        let all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if all.len() > MAX_LISTED {
            return PartitionSet::ALL;
        }
        let others = all.iter().copied().filter(|id| !set.window.contains(id)).collect();
        PartitionSet { others, ..set }
    }
}

#[cfg(test)]
mod tests {
    use rowmq_api::TopicSpec;

    use super::*;
    use crate::{Topic, TopicId};

    fn catalog(topics: i64) -> Catalog {
        let (mut catalog, mut spec) = (Catalog::default(), TopicSpec::default());
        spec.partitions = 250;
        for number in 1..=topics {
            let (id, name) = (TopicId(1000 * number), format!("t{number}").parse().unwrap());
            let spec = spec.clone();
            catalog.put_topic(
                Topic { id, revision: 0, name, spec, manager: None, rerouted: None }.into(),
            );
        }
        catalog
    }

    #[test]
    fn the_windows_cover_every_id_and_start_again() {
        let windows = PartitionWindows::default();
        assert!(windows.next(&catalog(4)).is_all());
        let large = catalog(10);
        let bounds = [(); 4].map(|()| windows.next(&large).window).map(|it| (it.start.0, it.end.0));
        assert_eq!(bounds, [(0, 5024), (5024, 9048), (9048, i64::MAX), (0, 5024)]);
    }

    #[test]
    fn a_partition_is_active_until_its_window_is_examined_again() {
        let (windows, active, large) =
            (PartitionWindows::default(), ActivePartitions::default(), catalog(5));
        let (first, second) = (windows.next(&large), windows.next(&large));
        active.update(&first, vec![PartitionId(1000)]);
        active.update(&second, vec![PartitionId(5100)]);
        assert_eq!(active.add_to(second).others, [PartitionId(1000)]);
        active.update(&first, Vec::new());
        assert_eq!(active.to_set().others, [PartitionId(5100)]);
    }
}
