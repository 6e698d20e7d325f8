//! Points in time. A length of time is a [`Span`].

use std::{
    fmt,
    ops::{Add, AddAssign, Sub},
};

use jiff::Timestamp;
use rowmq_api::Span;
use serde::{Deserialize, Serialize};

/// A point in time: milliseconds since 1970 on the database's clock.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Millis(pub i64);

impl Millis {
    /// Later than any real time.
    pub const NEVER: Self = Self(i64::MAX);

    /// The time from `earlier` to `self`. It is zero if `earlier` is in fact the later time.
    pub const fn since(self, earlier: Self) -> Span {
        Span::from_millis(self.0.saturating_sub(earlier.0))
    }

    #[must_use]
    pub const fn saturating_add(self, span: Span) -> Self {
        Self(self.0.saturating_add(span.millis()))
    }

    #[must_use]
    pub const fn saturating_sub(self, span: Span) -> Self {
        Self(self.0.saturating_sub(span.millis()))
    }
}

/// `time` as the API shows it.
pub fn timestamp(time: Millis) -> Timestamp {
    Timestamp::from_millisecond(time.0).unwrap_or(Timestamp::MAX)
}

/// Rounds `time` toward zero, to a whole millisecond.
pub fn to_millis(time: Timestamp) -> Millis {
    Millis(time.as_millisecond())
}

/// The first whole millisecond that is not before `time`.
pub fn ceil_millis(time: Timestamp) -> Millis {
    Millis(time.as_millisecond() + i64::from(time.subsec_nanosecond() % 1_000_000 > 0))
}

impl Add<Span> for Millis {
    type Output = Self;

    fn add(self, span: Span) -> Self {
        Self(self.0 + span.millis())
    }
}

impl AddAssign<Span> for Millis {
    fn add_assign(&mut self, span: Span) {
        *self = *self + span;
    }
}

impl Sub<Span> for Millis {
    type Output = Self;

    fn sub(self, span: Span) -> Self {
        Self(self.0 - span.millis())
    }
}

impl fmt::Display for Millis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

impl fmt::Debug for Millis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}
