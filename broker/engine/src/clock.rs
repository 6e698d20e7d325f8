//! Corrects stored times after the database's clock has stepped back.
//!
//! A cursor's row records when it was last written. If that time is in the future, the clock has
//! stepped back, and every wait in the cursor would be longer by the step. So all the cursor's
//! times are moved back, as if the last write had just happened. This correction is never larger
//! than the real step, so no message is delivered early.

use rowmq_api::Span;

use crate::{Cursor, Lane, Millis, Need, lanes::Lanes};

/// A step back up to this size is not corrected. The servers of one database cluster may also
/// disagree by this much.
pub const CLOCK_TOLERANCE: Span = Span::from_secs(1);

/// How far the stored `time` is in the future, if that is more than [`CLOCK_TOLERANCE`].
pub fn clock_step(time: Millis, now: Millis) -> Option<Span> {
    Some(time.since(now)).filter(|step| *step > CLOCK_TOLERANCE)
}

/// `time` moved back by `step`. [`Millis::NEVER`] stays as it is.
pub fn rewound(time: Millis, step: Span) -> Millis {
    if time == Millis::NEVER { Millis::NEVER } else { time.saturating_sub(step) }
}

impl Cursor {
    /// Moves the times of the cursor and its open leases back. This must be the only operation
    /// before [`Cursor::take_changes`], and the caller must [rewind](Lane::rewind) every stored
    /// lane.
    pub fn rewind(&mut self, step: Span) -> Result<(), Need> {
        self.leases.require_all()?;
        self.leases.rewind(step);
        self.lanes = Lanes::new(self.lanes.total(), rewound(self.lanes.earliest_due(), step));
        self.state.scanned_at = rewound(self.state.scanned_at, step);
        self.must_save = true;
        Ok(())
    }
}

impl Lane {
    /// Moves the lane's times back. Pages hold no retry times, so they need no change.
    pub fn rewind(&mut self, step: Span) {
        self.due = rewound(self.due, step);
        for message in self.unpaged_mut() {
            message.retry_at = message.retry_at.map(|at| rewound(at, step));
        }
    }
}
