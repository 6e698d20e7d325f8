//! The machinery that is the same for every kind.

mod backoff;
mod control;
mod tracker;
mod write;

pub use control::{Outcome, control};
pub use tracker::{Inbox, Tracker, events};
pub use write::{api_of, set_finalizer};
