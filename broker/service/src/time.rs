//! Turns the database's times into those of the API.

use jiff::Timestamp;
use rowmq_engine::Millis;

pub(crate) fn timestamp(time: Millis) -> Timestamp {
    Timestamp::from_millisecond(time).unwrap_or(Timestamp::MAX)
}
