//! Producer, consumer and admin client for RowMQ. It runs on tokio.
//!
//! ```no_run
//! use rowmq_client::{Client, Message};
//!
//! # async fn run() -> Result<(), rowmq_client::Error> {
//! let client = Client::new("http://127.0.0.1:7450")?;
//! client.publish("orders", Message::new("paid").key("order-7")).await?;
//!
//! client
//!     .consume("billing", |message| async move {
//!         println!("{}", message.body.to_text());
//!         Ok(())
//!     })
//!     .await
//! # }
//! ```
//!
//! | To | Use |
//! |---|---|
//! | Connect | [`Client::new`], [`Client::from_env`], [`Client::builder`] |
//! | Publish | [`Client::publish`], [`Client::publish_batch`] |
//! | Publish without waiting, or through an outage | [`Client::producer`] |
//! | Consume | [`Client::consume`], [`Client::consumer`], [`Failure`], [`Consumer::run_batches`], [`shutdown_signal`] |
//! | Have an effect exactly once | [`Client::transactional`], [`Consumer::run_and_publish`], the features `outbox` and `inbox` |
//! | Trace messages | The feature `opentelemetry` |
//! | Run your own loop | [`Client::receive`], [`Client::ack`] and their neighbours |
//! | Configure and inspect | [`Client::put_topic`], [`Client::put_group`], [`Client::stats`] |
//! | Change without losing another's change | [`Client::versioned_topic`] and its neighbours, [`Client::expecting`] |
//! | Find and repair messages | [`Client::search`], [`Client::message`], [`Client::act`], [`Client::repair`], [`Client::cancel`] |
//!
//! Every call picks one of the known brokers, and tries the others if that broker cannot serve it.

#![warn(missing_docs)]

mod access;
mod accounts;
mod admin;
mod background;
mod brokers;
mod client;
mod cluster;
mod conditions;
mod connect;
mod consumer;
mod discovery;
mod environment;
mod error;
mod group_topics;
#[cfg(feature = "inbox")]
pub mod inbox;
mod inspect;
mod leases;
#[cfg(feature = "outbox")]
pub mod outbox;
mod polling;
mod producer;
mod repairs;
mod signal;
mod spool;
mod telemetry;
mod transaction;
mod transport;

pub use client::{Client, ClientBuilder};
pub use conditions::Versioned;
pub use consumer::{BatchFailure, Consumer, Failure};
pub use error::Error;
pub use producer::{Pending, Producer, ProducerBuilder, ProducerStats, Sent};
/// Every type of the HTTP API.
pub use rowmq_api as api;
pub use rowmq_api::{Body, Code, Delivery, Message, MessageId, Problem};
pub use signal::shutdown_signal;
pub use transaction::{Concluded, Decision, TransactionError, TransactionalProducer};
