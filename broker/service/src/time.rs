//! Converts between the database's times and the API's timestamps.

use jiff::Timestamp;
use rowmq_engine::Millis;

pub(crate) fn timestamp(time: Millis) -> Timestamp {
    Timestamp::from_millisecond(time.0).unwrap_or(Timestamp::MAX)
}

/// Rounds `time` toward zero, to a whole millisecond.
pub(crate) fn to_millis(time: Timestamp) -> Millis {
    Millis(time.as_millisecond())
}

/// The first whole millisecond that is not before `time`.
pub(crate) fn ceil_millis(time: Timestamp) -> Millis {
    Millis(time.as_millisecond() + i64::from(time.subsec_nanosecond() % 1_000_000 > 0))
}
