//! RowMQ's own API: its HTTP routes, its WebSocket and its OpenAPI document.
//!
//! Like every adapter, this crate only translates. The service's handle decides who may do what.
//!
//! Each module uses only those below it in this table:
//!
//! | Module | Job |
//! |---|---|
//! | `peer` | The route at which another broker opens a link |
//! | `router` | Builds routers from the route table |
//! | `routes` | The route table, and the handlers |
//! | `openapi` | The type of a route table entry, and the document that is derived from the table |
//! | `stream` | The WebSocket |
//! | `request`, `response`, `app` | Read requests and write responses |
//!
//! This crate is a part of the broker, and its API is not for other programs.

mod app;
mod openapi;
mod peer;
mod request;
mod response;
mod router;
mod routes;
mod stream;

pub use self::{
    peer::peers,
    router::{api, count_responses, probes},
};
