//! Lets one broker do a topic's commits, whichever broker gets the requests.
//!
//! Brokers that share a topic make small commits, which queue for the same rows and empty each
//! other's caches. So each topic has a *preferred broker*, and a busy broker forwards its jobs
//! there. This is only a hint: the database's locks decide, and any broker can commit anything.
//!
//! Each broker opens a *link* to each *peer*, which is another broker that announces an address in
//! the registry. The opening side sends jobs, and says which groups wait for messages on it. The
//! accepting side sends results, and says when it has committed something for those groups.
//! [`Forwarder::submit`] is the way in.
//!
//! Each module uses only those below it in this table:
//!
//! | Module | Job |
//! |---|---|
//! | `forwarder` | Chooses where a job runs, and runs it here if the peer does not |
//! | `rules`, `pace` | Which jobs are forwarded, when, and which may be repeated. No I/O |
//! | `peers` | Reads the registry, and keeps a link to each peer |
//! | `outbound`, `inbound` | Serve the opening side and the accepting side of a link |
//! | `local` | Runs jobs on this broker, and holds what all links share |
//! | `link`, `watchers` | The state of the opening side, and of the accepting side |
//! | `dial`, `handshake` | Open a connection, and prove that both ends can read the database |
//! | `stream`, `wire` | Frames, and what they hold |
//! | `metrics`, `error` | Counters, and the reasons for which a link ends |
//!
//! This crate is a part of the broker, and its API is not for other programs.

mod dial;
mod error;
mod forwarder;
mod handshake;
mod inbound;
mod link;
mod local;
mod metrics;
mod outbound;
mod pace;
mod peers;
mod rules;
mod stream;
mod watchers;
mod wire;

pub use self::{
    forwarder::{CurrentCertificate, Forwarder, Forwarding},
    handshake::{PEER_HEADER, PEER_PATH, PEER_PROTOCOL},
    inbound::Admission,
};
