//! Keeps a group's counters from decreasing.
//!
//! A group's totals are sums over its cursors. A cursor is deleted when a subscription is dropped
//! or a broadcast consumer leaves. If the sum then fell, Prometheus would assume a restart and
//! count the remaining sum as a burst.

use std::collections::HashMap;

use rowmq_store::{CursorId, GroupId};

/// The running totals of one cursor, or their sum for a group.
#[derive(Clone, Copy, Default)]
pub(super) struct Counters {
    pub delivered: i64,
    pub acked: i64,
    pub failed: i64,
    pub dead_lettered: i64,
    pub expired: i64,
}

/// Keyed by group id, so that a group that is deleted and created again starts at zero.
pub(super) type History = HashMap<GroupId, GroupHistory>;

#[derive(Default)]
pub(super) struct GroupHistory {
    cursors: HashMap<CursorId, Counters>,
    /// The sum of the last known totals of the deleted cursors.
    deleted: Counters,
}

impl GroupHistory {
    /// Records the totals of the group's current cursors, and returns the group's totals.
    pub fn advance(&mut self, cursors: HashMap<CursorId, Counters>) -> Counters {
        let deleted = self.cursors.iter().filter(|(id, _)| !cursors.contains_key(id));
        self.deleted = deleted.map(|(_, counters)| counters).fold(self.deleted, add);
        self.cursors = cursors;
        self.cursors.values().fold(self.deleted, add)
    }
}

fn add(sum: Counters, more: &Counters) -> Counters {
    Counters {
        delivered: sum.delivered + more.delivered,
        acked: sum.acked + more.acked,
        failed: sum.failed + more.failed,
        dead_lettered: sum.dead_lettered + more.dead_lettered,
        expired: sum.expired + more.expired,
    }
}
