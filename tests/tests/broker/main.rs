//! The broker's conformance suite: black-box tests over HTTP, on every database.
//!
//! Tests check that nothing happens too early, and wait patiently for what must happen. None of
//! them measures speed.

mod rig;

mod access;
mod alerts;
mod archive;
mod bad_input;
mod cluster;
mod configuration;
mod connections;
mod dead_letters;
mod delays;
mod deletion;
mod exactly_once;
mod flow_control;
mod harness;
mod idempotency;
mod inspect;
mod lapses;
mod lost_commit;
mod metrics;
mod mirroring;
mod modes;
mod ordered;
mod outage;
mod ownership;
mod polling;
mod publishing;
mod receipts;
mod registry;
mod retries;
mod scenarios;
mod shutdown;
mod startup;
mod stats;
mod subscriptions;
mod tokens;
mod transactions;
