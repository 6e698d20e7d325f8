//! What RowMQ's parts say to each other. Nothing here does I/O.
//!
//! Each type is defined once and serves the HTTP API, the Kubernetes resources and the manifests:
//!
//! | Subject | Types |
//! |---|---|
//! | Configuration | [`TopicSpec`], [`GroupSpec`], [`Retry`], [`Archive`], and their [`resource`] forms |
//! | Access | [`TokenSpec`], [`Manager`] |
//! | Publishing | [`Message`], [`Publish`], [`Published`]; [`Prepare`], [`Transaction`] |
//! | Consuming | [`Receive`], [`Delivery`], [`Ack`], [`Nack`], [`Extend`], [`Seek`] |
//! | Inspecting | [`GroupStats`], [`DeadLetter`], [`Consumer`], [`BrokerInfo`] |
//! | Single messages | [`Search`], [`StoredMessage`], [`Trace`], [`Patch`], [`Action`], [`Report`] |
//! | Operating | [`Alerts`], [`Channel`], [`Incident`], [`Mirror`], [`Remote`] |
//! | Failing | [`Problem`], [`Code`], [`Invalid`] |
//!
//! Decoding checks a value's shape, and [`Validate`] checks its ranges; [`decode`] does both.
//! Types that will gain fields are `non_exhaustive`: start from their constructor or `default()`.

mod ack;
mod alert;
mod body;
mod consume;
mod dead_letter;
mod group;
mod id;
mod invalid;
pub mod limits;
mod manager;
mod message;
mod mirror;
mod name;
mod outbox;
mod page;
mod problem;
mod registry;
mod report;
pub mod resource;
mod retry;
mod search;
mod seek;
mod span;
mod stats;
mod token;
mod topic;
mod trace;
mod transaction;

pub use ack::Ack;
pub use alert::{
    AlertKind, AlertSettings, Alerts, Channel, ChannelType, Incident, Incidents, MailServer,
    Notice, NoticeEvent,
};
pub use body::Body;
pub use consume::{Delivery, Extend, Nack, Receipts, Receive, Received, Settled};
pub use dead_letter::{DeadLetter, DeadLetters, Replay, Replayed};
pub use group::{GroupSpec, Mode, RateLimit, StartAt, Subscription};
pub use id::{MessageId, Receipt};
pub use invalid::{Invalid, Validate, decode};
pub use manager::{Edit, Kind, Manager};
pub use message::{Addressed, Headers, Message, Publish, Published};
pub use mirror::{Cluster, MIRROR_PATH, Mirror, Remote};
pub use name::Name;
pub use outbox::{RejectedRow, RejectedRows};
pub use page::{Groups, Named, PageQuery, Topics};
pub use problem::{Code, Problem};
pub use registry::{BrokerInfo, Brokers, Consumer, Consumers, Load, PartitionRef, Registration};
pub use report::{Report, ReportQuery, Resolution, Tally};
pub use retry::{Retry, Strategy};
pub use search::{Changed, Found, Patch, Search, Selection};
pub use seek::{Position, Seek};
pub use span::Span;
pub use stats::{Blocker, Counts, GroupStats, PartitionStats};
pub use token::{IssuedToken, TokenSpec, Tokens};
pub use topic::{Archive, Retention, Routing, TopicSpec};
pub use trace::{Action, Attempt, Change, Origin, Outcome, Standing, Status, StoredMessage, Trace};
pub use transaction::{
    CheckPoll, Checks, HalfMessage, Prepare, Transaction, TransactionId, TransactionIds,
    TransactionQuery, TransactionStatus, Transactions,
};

/// The header that makes a publish safe to repeat.
pub const IDEMPOTENCY_KEY: &str = "idempotency-key";
/// The header in which a caller gives itself a name, for traces.
pub const CLIENT_NAME: &str = "rowmq-client";
