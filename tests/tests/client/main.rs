//! The Rust client and the command line, against real brokers.

mod admin;
mod cli_config;
mod cli_messages;
mod consumer;
mod failover;
mod fixture;
mod inspect;
mod producer;
mod relay;
mod shell;
mod shutdown;
mod transactions;
