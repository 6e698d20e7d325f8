//! The command line. Results go to standard output, and a failure is one line on standard error.

mod accounts;
mod alerts;
mod apply;
mod bench;
mod connection;
mod consume;
mod delete;
mod get;
mod listing;
mod messages;
mod output;
mod pause;
mod publish;
mod replay;
mod seek;
mod signals;
mod tables;
mod token;
mod transactions;
mod wording;

use std::{
    env,
    io::{self, Write},
    process::ExitCode,
};

use clap::{CommandFactory, Parser, Subcommand, error::ErrorKind};

use crate::{serve::serve, settings};

/// A message broker whose only state is a SQL database.
#[derive(Parser)]
#[command(name = "rowmq", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a broker
    Serve(settings::Args),
    /// Create or update topics and groups from Kubernetes manifests
    Apply(apply::Args),
    /// Show topics, groups, their progress, dead letters, consumers, tokens, users and more
    Get(get::Args),
    /// Delete topics, groups, tokens, applications or users
    Delete(delete::Args),
    /// Publish the arguments, or the lines of standard input
    Publish(publish::Args),
    /// Print a group's messages and acknowledge them
    Consume(consume::Args),
    /// Give dead letters back to their group, as they are or as edited in a file
    Replay(replay::Args),
    /// Move a group back or forward: to the oldest stored message, the end, or a time
    Seek(seek::Args),
    /// Stop a group's deliveries
    Pause(pause::Args),
    /// Let a paused group go on
    Resume(pause::Args),
    #[command(flatten)]
    Messages(messages::Command),
    #[command(flatten)]
    Transactions(transactions::Command),
    #[command(flatten)]
    Alerts(alerts::Command),
    /// Create a token and print its secret, or change what a token may do
    Token(token::Args),
    #[command(flatten)]
    Accounts(accounts::Command),
    /// Print the script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Measure a broker's throughput and latency
    Bench(bench::Args),
}

impl Command {
    async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Serve(args) => serve(args.resolve()?, signals::interrupted()?).await,
            Self::Apply(args) => apply::run(args).await,
            Self::Get(args) => get::run(args).await,
            Self::Delete(args) => delete::run(args).await,
            Self::Publish(args) => publish::run(args).await,
            Self::Consume(args) => consume::run(args).await,
            Self::Replay(args) => replay::run(args).await,
            Self::Seek(args) => seek::run(args).await,
            Self::Messages(command) => command.run().await,
            Self::Transactions(command) => command.run().await,
            Self::Alerts(command) => command.run().await,
            Self::Token(args) => token::run(args).await,
            Self::Pause(args) => pause::run(args, true).await,
            Self::Resume(args) => pause::run(args, false).await,
            Self::Accounts(command) => command.run().await,
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "rowmq", &mut script);
                output::print(String::from_utf8_lossy(&script))
            }
            Self::Bench(args) => bench::run(args).await,
        }
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let Err(error) = run() else { return ExitCode::SUCCESS };
    let arguments = Vec::from_iter(env::args_os().filter_map(|it| it.into_string().ok()));
    let text = wording::explain(&error, &arguments);
    let _ = writeln!(io::stderr(), "error: {}", output::one_line(&text));
    ExitCode::FAILURE
}

fn run() -> anyhow::Result<()> {
    let cli = Cli::try_parse().map_err(usage_error)?;
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(cli.command.run());
    // Dropping the runtime would wait for a blocked write to a pipe that nobody reads.
    runtime.shutdown_background();
    outcome
}

/// Prints help or the version and exits. Any other clap error becomes a one-line error.
fn usage_error(error: clap::Error) -> anyhow::Error {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    let text = error.to_string();
    let lines = text.trim_start_matches("error: ").lines().map(str::trim);
    let lines =
        lines.take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let message = lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join(" ");
    anyhow::anyhow!("{}; see --help", message.replace(" tip: ", "; "))
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_arguments_are_consistent() {
        super::Cli::command().debug_assert();
    }
}
