//! How an operation asks its caller for stored state.

use crate::{IndexEntry, LaneId, LeaseFilter, LeaseId, Millis, Offset, PageId, PendingMessage};

/// How many lanes to read for one [`Need::DueLanes`].
pub const DUE_LANES_PER_READ: usize = 256;

/// Stored state that an operation needs in order to continue. Supply it, then repeat the call.
///
/// Read the state from storage, as the last [`Changes`](crate::Changes) left it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Need {
    /// One or more consecutive log entries, for [`supply_log`](crate::Cursor::supply_log).
    Log { from: Offset, wanted: usize },
    /// Those of these leases that exist, for [`supply_leases`](crate::Cursor::supply_leases).
    Leases(Vec<LeaseId>),
    /// The leases that the filter selects, for
    /// [`supply_indexed_leases`](crate::Cursor::supply_indexed_leases). Those that the cursor
    /// [has](crate::Cursor::has_lease) may be left out.
    IndexedLeases(LeaseFilter),
    /// The first `wanted` entries of the lease index that sort after `after` and have its kind, in
    /// order, for [`supply_index_entries`](crate::Cursor::supply_index_entries).
    IndexEntries { after: IndexEntry, wanted: usize },
    /// Those of these lanes that exist, for [`supply_lanes`](crate::Cursor::supply_lanes).
    Lanes(Vec<LaneId>),
    /// The first [`DUE_LANES_PER_READ`] lanes whose due time and id sort after `after`, in that
    /// order and without lanes that are never due, for
    /// [`supply_due_lanes`](crate::Cursor::supply_due_lanes).
    DueLanes { after: (Millis, LaneId) },
    /// A page of a long lane, for [`supply_page`](crate::Cursor::supply_page).
    Page(PageId),
    /// The dismissals of a block, for [`supply_dismissals`](crate::Cursor::supply_dismissals).
    Dismissals(i64),
    /// When these messages expire by their topic's current `ttl`, for
    /// [`supply_expiries`](crate::Cursor::supply_expiries).
    Expiries(Vec<PendingMessage>),
}
