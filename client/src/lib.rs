//! Producer, consumer and admin client for RowMQ.

mod admin;
mod brokers;
mod client;
mod discovery;
mod error;
mod leases;
mod transport;

pub use client::{Client, ClientBuilder};
pub use error::Error;
/// Every type of the HTTP API.
pub use rowmq_api as api;
pub use rowmq_api::{Body, Code, Delivery, Message, MessageId, Problem};
