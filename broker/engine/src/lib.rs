//! Decides which consumer gets which message, and when. The decisions are functions of state and
//! time alone: this crate has no SQL, no runtime and no clock.
//!
//! A [`Cursor`] is one group's state in one partition. Every message below its `next` offset is in
//! exactly one of three places:
//!
//! ```text
//!                   grant                      ack, dead letter, expiry
//!   log ──────────────────────────▶ lease ─────────────────────────▶ settled
//!    │                              ▲   │
//!    │ its key is busy        grant │   │ nack, release, lease expiry
//!    │                              │   ▼
//!    └────────────────────────────▶ lane ◀────────────────────────── replay
//! ```
//!
//! - A [`Lease`] records the messages that a consumer got from one receive. A message that is
//!   delivered once and acked is never in a lane, and a settled message needs no state.
//! - A [`Lane`] is the queue of one key's messages that the cursor has passed. A message that needs
//!   no ordering has a lane of its own.
//!
//! An admin can settle a message that is still in the log, or in the middle of a long lane. The
//! message stays there, and a [`Dismissal`] makes the cursor drop it on reaching it.
//!
//! A cursor's row lists its newest open leases. If there are many, the others are in the *lease
//! index*, whose [entries](IndexEntry) are stored as rows of their own.
//!
//! There can be millions of lanes, so a cursor holds only the lanes and the indexed leases that it
//! was given. An operation that lacks stored state returns a [`Need`]. The caller supplies that
//! state and repeats the call. The last operation is [`Cursor::require_bounds`], and
//! [`Cursor::take_changes`] then returns what to store.

mod admin;
mod assignment;
mod backoff;
mod busy_keys;
mod clock;
mod cursor;
mod dismissals;
mod filter;
mod grant;
mod index_entry;
mod lane;
mod lanes;
mod lease;
mod lease_index;
mod leases;
mod loaded_lease;
mod message;
mod need;
mod offset;
mod routing;
mod sequential;
mod settle;
mod spec_rules;
mod time;
mod token_bucket;
mod ttl;

pub use admin::{Disposition, SelectedMessage};
pub use assignment::PartitionAssignment;
pub use backoff::retry_wait;
pub use clock::{CLOCK_TOLERANCE, clock_step, rewound};
pub use cursor::{
    Changes, Cursor, CursorState, MAX_LISTED_LEASES, NewDeadLetter, Progress, Totals,
};
pub use dismissals::Dismissal;
pub use filter::Selector;
pub use grant::{Grant, Granted, MAX_READ_AHEAD};
pub use index_entry::{IndexChanges, IndexEntry, IndexKind, IndexSummary, LeaseFilter};
pub use lane::{Lane, LaneId, PageId};
pub use lease::{
    BLOCK_LEN, DeliveryId, Lease, LeaseEntry, LeaseId, MAX_NOTE_BYTES, Outcome, block_of, cut_note,
};
pub use message::{DeliveryLimits, LogEntry, PendingMessage};
pub use need::{DUE_LANES_PER_READ, Need};
pub use offset::Offset;
pub use routing::{KeyHash, route};
pub use sequential::{SequentialDelivery, SequentialPosition, SequentialTimeouts};
pub use settle::Verdict;
pub use spec_rules::{SpecError, check_subscriptions, check_topic_change};
pub use time::{Millis, ceil_millis, timestamp, to_millis};
pub use token_bucket::TokenBucket;

/// How many numbers [`next_serial`] has for each millisecond.
pub const SERIALS_PER_MILLI: i64 = 1024;

/// The next number of an increasing series. The number is at least the time multiplied by
/// [`SERIALS_PER_MILLI`], so it does not repeat even if the database is restored from a backup.
pub fn next_serial(previous: i64, now: Millis) -> i64 {
    (previous + 1).max(now.0.saturating_mul(SERIALS_PER_MILLI))
}
