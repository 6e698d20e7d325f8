//! The log setup that RowMQ's broker and operator share.

use std::io::{self, IsTerminal};

use clap::ValueEnum;
use serde::Deserialize;
use tracing::Level;
use tracing_subscriber::{
    EnvFilter,
    filter::{Targets, filter_fn},
    fmt,
    prelude::*,
};

/// The value of `--log-format`: lines for people to read, or one JSON object on each line.
// The variants have no doc comments, because clap would add them to `--help`.
#[derive(Clone, Copy, Debug, Default, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// Writes the events that `filter` allows to stderr, except those that could hold a secret.
///
/// # Panics
///
/// If the process already has a global subscriber. Call this function once, at startup.
pub fn start_logging(format: LogFormat, filter: EnvFilter) {
    // The layer would report a failed write with `eprintln!`, which panics if stderr is closed.
    let lines = fmt::layer().with_writer(io::stderr).log_internal_errors(false);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    // At DEBUG and TRACE, libraries log the data that passes through them, secrets included.
    let libraries_at_info =
        Targets::new().with_target("rowmq", Level::TRACE).with_default(Level::INFO);
    // The PostgreSQL driver's warning about a malformed `.pgpass` line quotes the line, which
    // holds a password.
    let no_passwords = filter_fn(|event| {
        !(event.target().ends_with("::pgpass") && event.fields().field("line").is_some())
    });
    tracing_subscriber::registry()
        .with(lines)
        .with(filter)
        .with(libraries_at_info)
        .with(no_passwords)
        .init();
}
