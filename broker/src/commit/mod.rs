//! Group commit: whatever arrived while the last transaction ran goes into the next.
//!
//! There is no timer, so a lone request commits at once and a busy broker pays for one commit per
//! *round* of many jobs. A job is answered only after its round has committed.
//!
//! | Module | Job |
//! |---|---|
//! | `job` | What is asked and what is answered |
//! | `queues` | Decides which jobs share a round, and which wait. No I/O |
//! | `dispatcher` | Runs the rounds |
//! | `round` | One transaction: `publish` appends to `logs`, then `consume` works on `cursors` |
//! | `caches` | What a round may keep for the next. None of it is trusted without a check |

mod caches;
mod consume;
mod cursors;
mod dedup;
mod dispatcher;
mod group_state;
mod job;
mod logs;
mod presence;
mod publish;
mod queues;
mod receive;
mod round;

pub(crate) use consume::check_subscribed;
pub(crate) use dispatcher::Dispatcher;
pub(crate) use group_state::Shared;
pub(crate) use job::{
    Answer, Claim, Idempotency, Leased, Outgoing, Poll, Publication, Target, Timing, Work,
};
pub(crate) use publish::check_size;
