//! Bounds that several parts of the service share.

/// Metrics and alerts count up to this many rejected rows, so that a flood of them costs little.
pub(crate) const COUNTED_REJECTIONS: i64 = 10_000;
