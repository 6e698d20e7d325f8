//! The broker's conformance suite: black-box tests over HTTP, on every database.
//!
//! Tests check that nothing happens too early, and wait patiently for what must happen. None of
//! them measures speed.

mod rig;

mod access;
mod accounts;
mod alerts;
mod archive;
mod bad_input;
mod bodies;
mod changes;
mod cluster;
mod configuration;
mod connections;
mod console;
mod cost;
mod dead_letters;
mod delays;
mod deletion;
mod exactly_once;
mod faults;
mod flow_control;
mod fuzzing;
mod harness;
mod idempotency;
mod inspect;
mod kapok;
mod languages;
mod lapses;
mod limits;
mod manual;
mod metrics;
mod mirroring;
mod modes;
mod openapi;
mod ordered;
mod origins;
mod ownership;
mod polling;
mod protocols;
mod publishing;
mod receipts;
mod registry;
mod releases;
mod retries;
mod scenarios;
mod shutdown;
mod startup;
mod stats;
mod stream;
mod subscriptions;
mod tls;
mod tokens;
mod transactions;
mod xxl;
