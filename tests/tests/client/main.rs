//! The Rust client and the command line, against real brokers.

mod admin;
mod batches;
mod blocking;
mod cli_accounts;
mod cli_actions;
mod cli_bench;
mod cli_config;
mod cli_lists;
mod cli_messages;
mod cli_modes;
mod cli_replay;
mod consumer;
mod examples;
mod failover;
mod fixture;
mod inspect;
mod modes;
mod producer;
mod sending;
mod shell;
mod shutdown;
mod spool;
mod timeouts;
mod transactions;
