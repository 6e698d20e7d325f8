//! Group commit: whatever arrived while the last transaction ran goes into the next.
//!
//! There is no timer, so a lone request commits at once and a busy broker pays for one commit per
//! *round* of many jobs. A job is answered only after its round has committed.
//!
//! | Module | Job |
//! |---|---|
//! | `job`, `publication` | What is asked and what is answered |
//! | `queues` | Decides which jobs share a round, and which wait. No I/O |
//! | `dispatcher` | Runs the rounds |
//! | `round` | One transaction: `decide` and `publish` append to `logs`, then `consume` pays each group a `visit` on its `cursors` |
//! | `intake`, `dedup` | The one way into a log: routing, ids, delays and repeats |
//! | `sequential` | Reports and leases of the consumers that have no receipts |
//! | `caches`, `audiences`, `weighted_map` | What a round may keep for the next. None of it is trusted without a check |

mod audiences;
mod caches;
mod consume;
mod cursors;
mod decide;
mod dedup;
mod dispatcher;
mod failure;
mod group_state;
mod intake;
mod job;
mod logs;
mod presence;
mod publication;
mod publish;
mod queues;
mod receive;
mod round;
mod sequential;
mod storage;
mod view;
mod visit;
mod weighted_map;

pub use consume::check_subscribed;
pub use decide::no_transaction;
pub use dispatcher::Dispatcher;
pub use failure::{Failure, Result, not_found};
pub use group_state::Shared;
pub use job::{Answer, Claim, Leased, Poll, Report, Target, Work};
pub use publication::{
    CheckBacks, Destination, Idempotency, Occasion, Outgoing, Publication, Timing, check_size,
};
pub use storage::{Snapshot, Storage, absent, check_readable};
pub use view::View;
