//! The frames of a link, which are encoded with postcard.
//!
//! The types here mirror those of the commit path, so that a change there cannot change the format
//! unnoticed. Any change of the format needs a new [`VERSION`].

mod parts;
mod result;
mod work;

use rowmq_api::{Name, Problem};
use rowmq_commit::JobResult;
use serde::{Deserialize, Serialize};

pub(crate) use self::{
    result::WireReply,
    work::{WireTarget, WireWork},
};

/// Only brokers that announce the same version open links to each other.
pub(crate) const VERSION: u32 = 1;

pub(crate) type Reply = Result<JobResult, Problem>;

/// A frame from the broker that has opened the link.
#[derive(Serialize, Deserialize)]
pub(crate) enum Request<'a> {
    Ping,
    /// Runs jobs in order. They are taken or declined together, and get exactly one response.
    Run {
        id: u64,
        target: WireTarget,
        #[serde(borrow)]
        works: Vec<WireWork<'a>>,
    },
    /// Ends a receive that nobody waits for.
    Cancel {
        id: u64,
    },
    /// Asks for a wake-up after each commit for the group or for one of its topics.
    Watch {
        group: Name,
        topics: Vec<Name>,
    },
    Unwatch {
        group: Name,
    },
}

/// A frame from the broker that has accepted the link.
#[derive(Serialize, Deserialize)]
pub(crate) enum Response<'a> {
    Ping {
        status: Status,
        /// Tells which database server the broker has reached.
        server: u64,
    },
    Ran {
        id: u64,
        /// The revision of the catalog that the broker knew after the jobs.
        catalog_revision: i64,
        #[serde(borrow)]
        replies: Vec<WireReply<'a>>,
    },
    /// The jobs were not started.
    Declined { id: u64 },
    /// A receive holds no messages, but its acks may have been applied.
    Interrupted { id: u64 },
    /// These groups may have messages to deliver.
    Wake { groups: Vec<Name> },
    /// Any group may have messages to deliver.
    Poll,
}

/// Whether a broker takes forwarded jobs. It does so only while it is `Accepting`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Status {
    Accepting,
    /// It cannot use the database.
    Unready,
    /// It is shutting down, and still serves its own clients.
    Leaving,
    /// It waits for each peer to close its link, which the peer does once it has all its results.
    Closing,
}

#[cfg(test)]
mod tests;
