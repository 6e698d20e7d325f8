//! Finds single messages, traces them, and changes them on an admin's command.
//!
//! No table has a row for each message. So a message's status and trace are derived on request,
//! from the rows that delivery keeps anyway. A *copy* of a message is a dead letter or a replay,
//! which is stored outside the log. It belongs to one group, so an edit of it reaches no other.
//!
//! | Module | Job |
//! |---|---|
//! | `viewpoint` | Which groups a request is about, and which of them its caller may see |
//! | `partition` | One partition and the cursors that read it. Loads their rows for some messages |
//! | `cursor_rows`, `message` | Derive each message's status from those rows. No I/O |
//! | `describe` | Turns a message into the API's types. No I/O |
//! | `locate` | Finds a message by its id |
//! | `criteria`, `scan`, `position` | The conditions of a search, and the scan that finds matches in bounded steps |
//! | `search`, `tail` | One page of a search, and the newest messages |
//! | `plan` | Decides what an admin's command does to one message. No I/O |
//! | `apply`, `cursor_edit` | Apply the plans, under the locks of the place where the messages are |
//! | `seek` | Counts what a seek skips and repeats |
//!
//! This crate is a part of the broker, and its API is not for other programs.

mod apply;
mod criteria;
mod cursor_edit;
mod cursor_rows;
mod describe;
mod locate;
mod message;
mod partition;
mod plan;
mod position;
mod scan;
mod search;
mod seek;
mod tail;
mod viewpoint;

use std::time::Duration;

pub use self::{
    apply::{Applied, EditTarget, apply},
    criteria::Criteria,
    locate::LocatedMessage,
    message::{InspectedMessage, Location},
    partition::PartitionView,
    plan::{AdminCommand, EditPlan},
    scan::Scan,
    search::search,
    seek::SeekCount,
    tail::tail,
    viewpoint::{Scope, Viewpoint},
};

/// After this time, a request that has done its minimum work starts no further step, and returns a
/// `next` position.
const PAGE_TIME: Duration = Duration::from_millis(150);
const PAGE_BYTES: usize = 8 << 20;
