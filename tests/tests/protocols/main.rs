//! The ways into the broker: body formats, the WebSocket, XXL-MQ, KapokMQ and the OpenAPI document.
//!
//! A scenario runs on one database, unless it reaches SQL that the `broker` suite does not.

mod access;
mod bodies;
mod crossing;
mod fuzzing;
mod kapok;
mod openapi;
mod origins;
mod proxies;
mod stream;
mod xxl;

use rowmq_tests::rig;
