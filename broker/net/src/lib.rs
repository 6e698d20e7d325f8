//! The broker's listener: TLS, HTTP, WebSockets, the limits on all of them, and draining.
//!
//! This crate knows no route and nothing of messaging. An adapter brings its routes, and uses the
//! [`Context`] to read bodies and open WebSockets within limits that all protocols share.
//!
//! | Module | Job |
//! |---|---|
//! | `server`, `tls`, `prefix` | Accept connections, and decide how long each lives |
//! | `connection`, `write_timeout` | Detect a client that has disconnected, or that does not read |
//! | `context`, `origins`, `response_budget` | What all routes share |
//! | [`body`], `response`, [`socket`] | Read requests, write responses, and carry frames |
//!
//! This crate is a part of the broker, and its API is not for other programs.

pub mod body;
mod connection;
mod context;
mod error;
mod origins;
mod prefix;
mod response;
mod response_budget;
mod server;
pub mod socket;
mod tls;
mod write_timeout;

pub use self::{
    connection::ClientConnection,
    context::Context,
    error::SettingError,
    origins::Origins,
    prefix::Prefix,
    response::{Json, ProblemResponse, json_response},
    response_budget::{Reservation, ResponseBudget},
    server::Server,
    tls::Certificate,
};
