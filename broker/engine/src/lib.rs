//! Who gets which message when. These decisions are functions of state and time alone: there is no
//! SQL, no runtime and no clock here.
//!
//! A [`Cursor`] is one group's state in one partition. Every message below its `next` offset is in
//! exactly one of three places:
//!
//! ```text
//!                   grant                      ack, dead letter, expiry
//!   log ──────────────────────────▶ lease ─────────────────────────▶ settled
//!    │                              ▲   │
//!    │ its key is busy        grant │   │ nack, release, lapse
//!    │                              │   ▼
//!    └────────────────────────────▶ lane ◀────────────────────────── replay
//! ```
//!
//! - A [`Lease`] records a batch that a consumer holds. An ordinary message is never anywhere else,
//!   and settled messages take no room at all.
//! - A [`Lane`] is the queue of one key's messages that the cursor has passed. A message that is
//!   bound to no order has a lane to itself.
//!
//! An admin can settle a message that is still in the log, or deep in a lane. It then stays where it
//! is, with a [`Dismissal`] that drops it when its turn comes.
//!
//! There can be millions of lanes, so a cursor holds only those it has been given. An operation
//! that lacks something returns a [`Need`]; the caller supplies it and calls again.
//! [`Cursor::take_changes`] then says what to store.

mod amend;
mod backoff;
mod bucket;
mod clock;
mod cursor;
mod dismissals;
mod expiry;
mod filter;
mod grant;
mod lane;
mod lanes;
mod lease;
mod leases;
mod need;
mod routing;
mod settle;
mod shares;
mod ticket;
mod turns;

pub use amend::{Fate, Subject};
pub use backoff::retry_wait;
pub use bucket::Bucket;
pub use clock::{CLOCK_TOLERANCE, clock_step, rewound};
pub use cursor::{Changes, Cursor, Death, Ledger, Progress, Totals};
pub use dismissals::Dismissal;
pub use filter::Selector;
pub use grant::{Grant, Granted, KEPT_AHEAD};
pub use lane::{Lane, LaneId, PageId};
pub use lease::{Entry, Handle, Lease, LeaseId, NOTE_BYTES, Outcome, block_of};
pub use need::{DUE_PAGE, Need};
pub use routing::{KeyHash, route};
pub use settle::Verdict;
pub use shares::Shares;
pub use ticket::{LogEntry, Terms, Ticket};
pub use turns::{Patience, Place, Turn};

/// A message's place in its partition.
pub type Offset = i64;

/// Milliseconds since 1970 on the database's clock.
pub type Millis = i64;

/// Later than any time, and beyond any offset.
pub const NEVER: i64 = i64::MAX;

/// How many numbers [`next_serial`] has for each millisecond.
pub const SERIALS_PER_MILLI: i64 = 1024;

/// The next number of a series that must not repeat even if the database is restored from a backup.
pub fn next_serial(previous: i64, now: Millis) -> i64 {
    (previous + 1).max(now.saturating_mul(SERIALS_PER_MILLI))
}
