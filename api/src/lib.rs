//! What RowMQ's parts say to each other. Nothing here does I/O.
//!
//! Each type is defined once and serves the HTTP API, the Kubernetes resources and the manifests:
//!
//! | Subject | Types |
//! |---|---|
//! | Configuration | [`TopicSpec`], [`GroupSpec`], [`Retry`], [`Archive`], and their [`resource`] forms |
//! | Access | [`TokenSpec`], [`Manager`] |
//! | Publishing | [`Message`], [`Publish`], [`Published`] |
//! | Consuming | [`Receive`], [`Delivery`], [`Receipts`], [`Nack`], [`Extend`] |
//! | Inspecting | [`GroupStats`], [`DeadLetter`], [`Consumer`], [`BrokerInfo`] |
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

pub use ack::*;
#[allow(unused_imports)]
pub use alert::*;
pub use body::Body;
pub use consume::{Delivery, Extend, Nack, Receipts, Receive, Received, Settled};
pub use dead_letter::{DeadLetter, DeadLetters, Replay, Replayed};
pub use group::{GroupSpec, Mode, RateLimit, StartAt, Subscription};
pub use id::{MessageId, Receipt};
pub use invalid::{Invalid, Validate, decode};
pub use manager::{Edit, Kind, Manager};
pub use message::*;
#[allow(unused_imports)]
pub use mirror::*;
pub use name::Name;
#[allow(unused_imports)]
pub use outbox::*;
pub use page::{Groups, Named, PageQuery, Topics};
pub use problem::{Code, Problem};
pub use registry::{BrokerInfo, Brokers, Consumer, Consumers, Load, PartitionRef, Registration};
#[allow(unused_imports)]
pub use report::*;
pub use retry::{Retry, Strategy};
#[allow(unused_imports)]
pub use search::*;
pub use seek::{Position, Seek};
pub use span::Span;
pub use stats::*;
pub use token::{IssuedToken, TokenSpec, Tokens};
pub use topic::{Archive, Retention, Routing, TopicSpec};
pub use trace::{Action, Attempt, Change, Origin, Outcome, Standing, Status, StoredMessage, Trace};
#[allow(unused_imports)]
pub use transaction::*;

/// The header that makes a publish safe to repeat.
pub const IDEMPOTENCY_KEY: &str = "idempotency-key";
/// The header in which a caller gives itself a name, for traces.
pub const CLIENT_NAME: &str = "rowmq-client";
