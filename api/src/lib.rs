//! What RowMQ's parts say to each other. Nothing here does I/O.
//!
//! Each type is defined once and serves the HTTP API, the Kubernetes resources and the manifests:
//!
//! | Subject | Types |
//! |---|---|
//! | Configuration | [`TopicSpec`], [`GroupSpec`], [`Retry`], [`Archive`] |
//! | Access | [`TokenSpec`], [`UserSpec`], [`ApplicationSpec`], [`Manager`], [`AuditEntry`] |
//! | Publishing | [`Message`], [`Publish`], [`Published`]; [`Prepare`], [`Transaction`] |
//! | Consuming | [`Receive`], [`Delivery`], [`Ack`], [`Nack`], [`Extend`], [`Seek`] |
//! | Inspecting | [`GroupStats`], [`DeadLetter`], [`Consumer`], [`BrokerInfo`] |
//! | Single messages | [`Search`], [`StoredMessage`], [`Trace`], [`Patch`], [`Action`], [`Report`] |
//! | Safe changes | [`Version`], [`Precondition`], [`Discards`], [`Selection`], [`Repair`] |
//! | Operating | [`Alerts`], [`Incident`], [`Mirror`] |
//! | Failing | [`Problem`], [`Code`], [`Invalid`] |
//!
//! Decoding checks a value's shape, and [`Validate`] checks its ranges; [`decode`] does both.
//! Types that will gain fields are `non_exhaustive`: start from their constructor or `default()`.

mod ack;
#[doc(hidden)]
pub mod affinity;
mod alert;
mod application;
mod audit;
mod body;
mod compat;
mod consume;
mod dead_letter;
mod discards;
mod group;
mod id;
mod invalid;
mod json;
pub mod limits;
mod manager;
mod message;
mod mirror;
mod name;
mod outbox;
mod outline;
mod page;
mod problem;
mod publish;
mod raw;
mod reasons;
mod registry;
mod report;
#[doc(hidden)]
pub mod resource;
mod retry;
mod schema;
mod search;
mod secret;
mod seek;
mod shape;
mod span;
mod stats;
#[doc(hidden)]
pub mod stream;
mod token;
mod topic;
mod trace;
mod transaction;
mod user;
mod variant;
mod version;

pub use ack::Ack;
pub use alert::{AlertKind, Alerts, Incident, Incidents, Notice, NoticeEvent};
pub use application::{ApplicationSpec, Applications};
pub use audit::{Audit, AuditEntry, AuditQuery, Deed, Object};
pub use body::Body;
pub use compat::Compat;
pub use consume::{Delivery, Extend, Nack, Receipts, Receive, Received, Settled};
pub use dead_letter::{DeadLetter, DeadLetterQuery, DeadLetters, Repair, Replay, Replayed};
pub use discards::{Discards, GroupDiscards};
pub use group::{GroupSpec, Mode, RateLimit, StartAt, Subscription};
pub use id::{MessageId, Receipt};
pub use invalid::{Invalid, Validate, decode};
pub use manager::{Edit, Kind, Manager};
pub use message::{Headers, Message};
pub use mirror::{Cluster, MIRROR_PATH, Mirror};
pub use name::Name;
pub use outbox::{RejectedRow, RejectedRows};
pub use page::{Groups, Named, PageQuery, Topics};
pub use problem::{Code, Problem};
pub use publish::{Addressed, Publish, Published};
pub use raw::RawOptions;
pub use reasons::{Death, Reason, Reasons};
pub use registry::{
    BrokerInfo, Brokers, BusiestTopic, Consumer, Consumers, Load, PartitionRef, Producer,
    ProducerQuery, Producers, Registration, Settings,
};
pub use report::{Report, ReportQuery, Resolution, Tally};
pub use retry::{Retry, Strategy};
pub use search::{Changed, Found, GroupCount, MessageQuery, Patch, Search, Selection, Tail};
pub use seek::{Moved, Position, Seek};
pub use span::Span;
pub use stats::{Blocker, Counts, GroupStats, PartitionStats};
pub use token::{IssuedToken, TokenSpec, Tokens};
pub use topic::{Archive, Retention, Routing, TopicSpec};
pub use trace::{Action, Attempt, Change, Origin, Outcome, Standing, Status, StoredMessage, Trace};
pub use transaction::{
    CheckPoll, Checks, HalfMessage, Prepare, Transaction, TransactionId, TransactionIds,
    TransactionQuery, TransactionStatus, Transactions,
};
pub use user::{Password, PasswordChange, Role, SignIn, SignedIn, UserSpec, Users};
pub use version::{Precondition, Version};

// What is hidden is shared by RowMQ's own programs, and may change in any release.
#[doc(hidden)]
pub use self::{
    alert::{AlertSettings, Channel, ChannelType, MailServer},
    invalid::{
        check_count, from_json,
        wording::{TIME, broken_json, reword},
    },
    json::ToJson,
    mirror::Remote,
    outline::{compact_json, indent_json, line_in_json, nesting},
    secret::Secret,
    variant::variant_name,
};

/// The header that makes a publish safe to repeat.
pub const IDEMPOTENCY_KEY: &str = "idempotency-key";
/// The header in which a caller gives itself a name, for traces.
pub const CLIENT_NAME: &str = "rowmq-client";
