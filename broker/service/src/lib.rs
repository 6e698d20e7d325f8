//! What a RowMQ broker can do, whatever protocol asks for it.
//!
//! An adapter gives a token to the [`Service`] and gets a [`Handle`]. The handle knows its caller,
//! and each of its methods authorises and validates, so that no adapter can forget to. Only the
//! broker's `serve` command has the [`Lifecycle`].
//!
//! Each module uses only those below it in this table:
//!
//! | Module | Job |
//! |---|---|
//! | `lifecycle` | Opens the database, and starts and stops the background jobs |
//! | `handle` | The one way in for adapters |
//! | `metrics` | What Prometheus scrapes |
//! | `background` | Work that no request asks for, including alerting and mirroring |
//! | `broker` | The operations: messaging, administration, inspection and access |
//! | `remotes` | The clusters that may be mirrored |
//! | `health` | Whether the database would take a publish |
//!
//! This crate is a part of the broker, and its API is not for other programs.

mod background;
mod broker;
mod handle;
mod health;
mod lifecycle;
mod metrics;
mod remotes;

pub use rowmq_alerts::Channels;
pub use rowmq_engine::{Verdict, cut_note};
pub use rowmq_forward::{Forwarding, PEER_HEADER, PEER_PATH, PEER_PROTOCOL};

pub use self::{
    broker::{
        Activity, Command, EndReason, FlowControl, GroupState, GroupSummary, HungConsumer,
        MAX_BLOCKERS, MAX_PRODUCERS, Minute, Overview, PartitionSummary, RECENT_MINUTES,
        ResponseLimit, Right, SequentialConsumer, Settlement, StatsScope, Subscriber, TopicSummary,
    },
    handle::{Handle, OnRefusal, Person, RetryPolicy, RetryUntil, Service, UnsafeSetting},
    lifecycle::{Lifecycle, Options, Running, StartError},
    remotes::Remotes,
};

/// Every error is a [`Problem`](rowmq_api::Problem), which is safe to show to a client.
pub type Result<T, E = rowmq_api::Problem> = std::result::Result<T, E>;
