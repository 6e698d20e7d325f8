//! Limits that several parts of the service share.

/// Metrics and alerts stop counting rejected outbox rows at this number, so that the query stays
/// cheap.
pub(crate) const MAX_COUNTED_REJECTIONS: i64 = 10_000;
