//! The broker's listener: TLS, HTTP, WebSockets, the limits on all of them, and draining.
//!
//! It knows no route and nothing of messaging. An adapter brings its routes, and uses the
//! [`Context`] to read bodies and open WebSockets within limits that all protocols share.
//!
//! | Module | Job |
//! |---|---|
//! | `server`, `tls`, `prefix` | Accept connections, and decide how long each lives |
//! | `inflow`, `outflow` | Notice a client that has gone, or that does not read |
//! | `context`, `origins`, `unsent` | What all routes share |
//! | [`body`], `response`, [`socket`] | Read requests, write responses, and carry frames |
//!
//! This crate is a part of the broker, and its API is not for other programs.

pub mod body;
mod context;
mod error;
mod inflow;
mod origins;
mod outflow;
mod prefix;
mod response;
mod server;
pub mod socket;
mod tls;
mod unsent;

pub use self::{
    context::Context,
    error::SettingError,
    inflow::Inflow,
    origins::Origins,
    prefix::Prefix,
    response::{Json, Refusal, json_response},
    server::Server,
    tls::Certificate,
    unsent::{Sending, Unsent},
};
