//! The command line.

use std::{
    fs,
    io::{self, Write},
    net::SocketAddr,
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser, Subcommand};
use rowmq_api::Span;
use rowmq_logging::{LogFormat, start_logging};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

use crate::{
    crd, install,
    operator::{self, LeaseName, Settings},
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
        /// Create or upgrade them in the cluster instead, and wait until they are served
        #[arg(long, conflicts_with = "out")]
        apply: bool,
    },
    /// Remove RowMQ's finalizers from all resources, after an uninstall. No data is touched
    Release(Namespaces),
}

#[derive(Args)]
struct Namespaces {
    /// Only these namespaces, separated by commas, instead of all
    #[arg(long, env = "ROWMQ_NAMESPACES", value_name = "NAMES", value_delimiter = ',')]
    #[arg(value_parser = label)]
    namespaces: Vec<String>,
}

#[derive(Args)]
struct Run {
    #[command(flatten)]
    scope: Namespaces,
    /// Serve /healthz, /readyz and /metrics on this address, such as 0.0.0.0:8080
    #[arg(long, env = "ROWMQ_LISTEN", value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// Reconcile only while holding the Lease of this name, so that several operators can run
    #[arg(long, env = "ROWMQ_LEADER_ELECTION_LEASE", value_name = "NAME", value_parser = dotted_labels)]
    leader_election_lease: Option<String>,
    /// The Lease's namespace [default: the pod's own, or the kubeconfig's]
    #[arg(long, env = "ROWMQ_LEADER_ELECTION_NAMESPACE", value_name = "NAME", value_parser = label)]
    #[arg(requires = "leader_election_lease")]
    leader_election_namespace: Option<String>,
    /// How often each consumer group's backlog is read, for its status and its autoscaling
    #[arg(long, env = "ROWMQ_GROUP_INTERVAL", value_name = "DURATION")]
    #[arg(default_value = "5s", value_parser = interval)]
    group_interval: Duration,
    /// How often each cluster's configuration is compared with its manifests
    #[arg(long, env = "ROWMQ_DRIFT_INTERVAL", value_name = "DURATION")]
    #[arg(default_value = "30s", value_parser = interval)]
    drift_interval: Duration,
    /// How logs are written to stderr. RUST_LOG sets their level
    #[arg(long, env = "ROWMQ_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
}

fn interval(text: &str) -> Result<Duration> {
    let span: Span = text.parse()?;
    let (least, most) = (Span::from_millis(100), Span::from_secs(86_400));
    ensure!((least..=most).contains(&span), "must be from {least} to {most}");
    Ok(span.into())
}

fn label(text: &str) -> Result<String> {
    let allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
    ensure!(
        (1..=63).contains(&text.len())
            && text.bytes().all(allowed)
            && text.trim_matches('-') == text,
        "must be 1 to 63 lower-case letters, digits and inner hyphens"
    );
    Ok(text.to_owned())
}

fn dotted_labels(text: &str) -> Result<String> {
    text.split('.').try_for_each(|part| label(part).map(drop))?;
    Ok(text.to_owned())
}

/// Runs `rowmq-operator` with the process's arguments.
pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Run(options) => run(&options),
        Command::Crds { apply: true, .. } => with_cluster(install::apply_crds),
        Command::Crds { out, .. } => write_crds(out.as_deref()),
        Command::Release(Namespaces { namespaces }) => {
            with_cluster(async |kube| install::release(kube, &Scope::of(&namespaces)).await)
        }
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
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into());
    start_logging(options.log_format, filter.from_env_lossy());
    #[cfg(unix)]
    let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    #[cfg(windows)]
    let mut terminate = tokio::signal::windows::ctrl_shutdown()?;
    let shutdown = CancellationToken::new();
    let stop = shutdown.clone().drop_guard();
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = tokio::signal::ctrl_c() => {}
        }
        drop(stop);
    });
    let runtime = Runtime::new(connect().await?, Scope::of(&options.scope.namespaces), shutdown);
    if let Some(address) = options.listen {
        let listener = TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address}"))?;
        tokio::spawn(runtime.probes.clone().serve(listener));
    }
    let namespace =
        options.leader_election_namespace.as_deref().unwrap_or(runtime.kube.default_namespace());
    let settings = Settings {
        drift_interval: options.drift_interval,
        group_interval: options.group_interval,
        lease: options
            .leader_election_lease
            .clone()
            .map(|name| LeaseName { namespace: namespace.to_owned(), name }),
    };
    Ok(operator::run(runtime, &settings).await?)
}

#[tokio::main]
async fn with_cluster(work: impl AsyncFnOnce(&kube::Client) -> Result<()>) -> Result<()> {
    work(&connect().await?).await
}

async fn connect() -> Result<kube::Client> {
    kube::Client::try_default().await.context("cannot find a Kubernetes cluster")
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bad_options_are_refused() {
        let parse =
            |line: &str| Cli::try_parse_from(["rowmq-operator"].into_iter().chain(line.split(' ')));
        assert!(parse("run --namespaces a,b-1 --leader-election-lease rowmq.io").is_ok());
        for line in [
            "run --namespaces a,,b",
            "release --namespaces Shop",
            "run --leader-election-lease a/b",
            "run --leader-election-namespace alone",
            "run --group-interval 0s",
            "run --listen 8080",
            "crds --apply --out crds",
        ] {
            assert!(parse(line).is_err(), "{line}");
        }
    }
}
