//! The command line.

use std::{
    fs,
    io::{self, IsTerminal, Write},
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser, Subcommand, ValueEnum};
use rowmq_api::Span;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

use crate::{
    crd, operator,
    runtime::{Runtime, Scope},
};

/// The Kubernetes operator for RowMQ
#[derive(Parser)]
#[command(name = "rowmq-operator", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Reconcile RowMQ resources, using the kubeconfig or the pod's service account
    Run(Run),
    /// Print the CustomResourceDefinitions
    Crds {
        /// Write one file per kind into this folder instead
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
}

#[derive(Args)]
struct Run {
    /// How often each cluster's configuration is compared with its manifests
    #[arg(long, env = "ROWMQ_DRIFT_INTERVAL", value_name = "DURATION")]
    #[arg(default_value = "30s", value_parser = interval)]
    drift_interval: Duration,
    /// How logs are written to stderr. RUST_LOG sets their level
    #[arg(long, env = "ROWMQ_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

fn interval(text: &str) -> Result<Duration> {
    let span: Span = text.parse()?;
    let (least, most) = (Span::from_millis(100), Span::from_secs(86_400));
    ensure!((least..=most).contains(&span), "must be from {least} to {most}");
    Ok(span.into())
}

/// Runs `rowmq-operator` with the process's arguments.
pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Run(options) => run(&options),
        Command::Crds { out } => write_crds(out.as_deref()),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

#[tokio::main]
async fn run(options: &Run) -> Result<()> {
    start_logging(options.log_format);
    let mut terminate = signal(SignalKind::terminate())?;
    let shutdown = CancellationToken::new();
    let stop = shutdown.clone().drop_guard();
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = tokio::signal::ctrl_c() => {}
        }
        drop(stop);
    });
    let kube = kube::Client::try_default().await.context("cannot find a Kubernetes cluster")?;
    let runtime = Runtime::new(kube, Scope::default(), shutdown);
    Ok(operator::run(runtime, options.drift_interval).await?)
}

fn start_logging(format: LogFormat) {
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into());
    let logs = tracing_subscriber::fmt().with_env_filter(filter.from_env_lossy());
    let logs = logs.with_writer(io::stderr);
    match format {
        LogFormat::Text => logs.with_ansi(io::stderr().is_terminal()).init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
}

fn write_crds(folder: Option<&Path>) -> Result<()> {
    for file in crd::files()? {
        match folder {
            None => write!(io::stdout(), "---\n{}", file.yaml)?,
            Some(folder) => {
                let path = folder.join(file.name);
                fs::create_dir_all(folder)
                    .and_then(|()| fs::write(&path, file.yaml))
                    .with_context(|| format!("cannot write {}", path.display()))?;
            }
        }
    }
    Ok(())
}
