use crate::{LaneId, LeaseId, Millis, Offset, PageId, Ticket};

/// How many lanes answer a [`Need::Due`].
pub const DUE_PAGE: usize = 256;

/// Stored state that an operation cannot go on without. Supply it, then repeat the same call.
///
/// Answers come from storage as the last [`Changes`](crate::Changes) left it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Need {
    /// One or more consecutive log entries, for [`supply_log`](crate::Cursor::supply_log).
    Log { from: Offset, wanted: usize },
    /// Those of these leases that exist, for [`supply_leases`](crate::Cursor::supply_leases).
    Leases(Vec<LeaseId>),
    /// Those of these lanes that exist, for [`supply_lanes`](crate::Cursor::supply_lanes).
    Lanes(Vec<LaneId>),
    /// The first [`DUE_PAGE`] lanes whose due time and id come after these, in that order and
    /// without those that are never due, for [`supply_due`](crate::Cursor::supply_due).
    Due { after: (Millis, LaneId) },
    /// A page of a long lane, for [`supply_page`](crate::Cursor::supply_page).
    Page(PageId),
    /// The dismissals of a block, for [`supply_dismissals`](crate::Cursor::supply_dismissals).
    Dismissals(i64),
    /// When these messages expire by their topic's present `ttl`, for
    /// [`supply_expiries`](crate::Cursor::supply_expiries).
    Expiries(Vec<Ticket>),
}
