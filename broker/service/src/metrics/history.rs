//! A group's totals are the sums over its cursors, and those go when a subscription is dropped or a
//! broadcast's member leaves. Prometheus would take the fall for a restart, and the rest for a burst.

use std::collections::HashMap;

use rowmq_store::CursorId;

/// Delivered, acked, failed, died and expired.
pub(super) type Tally = [i64; 5];

/// By the id of the group, so that one which is created again starts at zero.
pub(super) type History = HashMap<i64, Past>;

#[derive(Default)]
pub(super) struct Past {
    cursors: HashMap<CursorId, Tally>,
    /// The last that was seen of the cursors that have gone.
    gone: Tally,
}

impl Past {
    /// The group's totals, given the cursors that it has now.
    pub fn advance(&mut self, cursors: HashMap<CursorId, Tally>) -> Tally {
        let gone = self.cursors.iter().filter(|(id, _)| !cursors.contains_key(id));
        self.gone = gone.map(|(_, tally)| tally).fold(self.gone, add);
        self.cursors = cursors;
        self.cursors.values().fold(self.gone, add)
    }
}

fn add(sum: Tally, more: &Tally) -> Tally {
    std::array::from_fn(|index| sum[index] + more[index])
}
