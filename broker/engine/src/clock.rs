//! What a step back of the database's clock does to stored times.
//!
//! A cursor's row tells when it was last written. If that is in the future, the clock has stepped
//! back, and every wait in the cursor would be longer by the step. So all its times are moved back
//! as if the last write had happened just now. That is never more than the real step, so nothing
//! comes early.

use crate::{Cursor, Lane, Millis, NEVER, Need, lanes::Lanes};

/// A smaller step is waited out. The servers of one cluster may disagree by this much, too.
pub const CLOCK_TOLERANCE: Millis = 1000;

/// How far `time` lies in the future, if that shows that the clock has stepped back since.
pub fn clock_step(time: Millis, now: Millis) -> Option<Millis> {
    Some(time.saturating_sub(now)).filter(|step| *step > CLOCK_TOLERANCE)
}

/// `time`, moved back by `step` unless it stands for never.
pub fn rewound(time: Millis, step: Millis) -> Millis {
    if time == NEVER { NEVER } else { time.saturating_sub(step) }
}

impl Cursor {
    /// Moves the times of the cursor and its open leases back. It must be the only operation before
    /// `take_changes`, and the caller must [rewind](Lane::rewind) every stored lane.
    pub fn rewind(&mut self, step: Millis) -> Result<(), Need> {
        self.leases.require_open()?;
        self.leases.rewind(step);
        self.lanes = Lanes::new(self.lanes.total(), rewound(self.lanes.earliest_due(), step));
        self.ledger.scanned_at = rewound(self.ledger.scanned_at, step);
        self.must_save = true;
        Ok(())
    }
}

impl Lane {
    /// Moves the lane's times back. Its pages hold no retries, so they stay as they are.
    pub fn rewind(&mut self, step: Millis) {
        self.due = rewound(self.due, step);
        for ticket in self.ends_mut() {
            ticket.retry_at = ticket.retry_at.map(|at| rewound(at, step));
        }
    }
}
