//! What the broker does with messages and their configuration, over HTTP and on every database.
//!
//! Tests check that nothing happens too early, and wait patiently for what must happen. None of
//! them measures speed.

mod accounts;
mod archive;
mod bad_input;
mod catalog;
mod changes;
mod cluster;
mod configuration;
mod cost;
mod dead_letters;
mod delays;
mod deletion;
mod exactly_once;
mod flow_control;
mod forwarding;
mod idempotency;
mod idle;
mod inspect;
mod lease_expiry;
mod many_leases;
mod many_retries;
mod members;
mod modes;
mod ordered;
mod ownership;
mod polling;
mod publishing;
mod receipts;
mod registry;
mod releases;
mod retries;
mod scenarios;
mod stats;
mod subscriptions;
mod tidb;
mod timers;
mod tokens;
mod transactions;

use rowmq_tests::rig;
