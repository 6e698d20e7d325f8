//! `rowmq serve`: starts the parts of a broker, and stops them in the order that loses nothing.

use std::{io::IsTerminal, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use axum::Router;
use rowmq_api::Compat;
use rowmq_console::Site;
use rowmq_net::{Certificate, Server};
use rowmq_service::{Channels, Lifecycle, Remotes, Service};
use tokio::{net::TcpListener, time::timeout};
use tracing::Level;
use tracing_subscriber::{
    EnvFilter,
    filter::{Targets, filter_fn},
    fmt,
    prelude::*,
};

use crate::settings::{LogFormat, Settings};

/// How long running requests get to finish, and then how long the rest of the shutdown gets.
const DRAIN_TIME: Duration = Duration::from_secs(15);
const CLEAN_UP_TIME: Duration = Duration::from_secs(5);

/// Serves until `shutdown` completes.
pub(crate) async fn serve(settings: Settings, shutdown: impl Future<Output = ()>) -> Result<()> {
    // What can fail without the database comes first, so that a typo creates nothing.
    let filter = EnvFilter::builder().parse(&settings.log_level).context("--log-level")?;
    let manifests = rowmq_manifest::load(&settings.manifests)?;
    let shown = settings.shown();
    let channels = Channels::new(settings.alerts).map_err(|fault| fault.within("alerts"))?;
    let remotes = Remotes::new(settings.remotes)?;
    let tls = settings.tls.map(|(chain, key)| Certificate::load(chain, key)).transpose()?;
    let listener = TcpListener::bind(settings.listen)
        .await
        .with_context(|| format!("cannot listen on {}", settings.listen))?;
    let address = listener.local_addr()?;
    start_logging(settings.log_format, filter);

    let client_timeout = settings.client_timeout.duration();
    let is_local_only = settings.admin_token.is_none();
    let net = rowmq_net::Context::new(settings.allow_origins, client_timeout, is_local_only);
    let unsent = net.unsent.clone();
    let lifecycle = Lifecycle::open(rowmq_service::Options {
        database: settings.database,
        admin_token: settings.admin_token,
        auto_create: settings.auto_create,
        channels,
        remotes,
        response_limit: Box::new(move |bytes| unsent.check(bytes)),
        settings: shown,
    })
    .await?;
    lifecycle.apply(manifests.topics, manifests.groups).await?;
    let running = lifecycle.start(settings.advertise).await?;

    let site = Site { has_tls: tls.is_some(), path_prefix: settings.path_prefix.0.to_string() };
    let router = router(running.service(), &net, &settings.compat, site);
    let server = Server {
        router: settings.path_prefix.around(router),
        context: net.clone(),
        tls,
        max_age: settings.max_connection_age.map(Into::into),
        idle_timeout: settings.idle_timeout.duration(),
    };
    let server = tokio::spawn(server.run(listener));
    tracing::info!(%address, database = running.database(), version = env!("CARGO_PKG_VERSION"), "listening");

    shutdown.await;
    tracing::info!("stopping");
    // Load balancers and clients need time to learn of the stop, so the broker serves on meanwhile.
    net.stopping.cancel();
    let deregistered = tokio::spawn(running.deregister());
    tokio::time::sleep(settings.shutdown_delay.duration()).await;
    net.closing.cancel();
    running.drain();
    if timeout(DRAIN_TIME, futures::future::join(server, net.sockets.ended())).await.is_err() {
        tracing::warn!("some requests did not finish in time");
    }
    let clean_up = async {
        let _ = deregistered.await;
        running.stop().await;
    };
    // Nothing that was confirmed depends on the clean-up.
    let _ = timeout(CLEAN_UP_TIME, clean_up).await;
    tracing::info!("stopped");
    Ok(())
}

fn router(
    service: &Service,
    net: &Arc<rowmq_net::Context>,
    compat: &[Compat],
    site: Site,
) -> Router {
    let protocols = rowmq_http::api(service.clone(), net.clone()).merge(rowmq_compat::router(
        compat,
        service.clone(),
        net.clone(),
    ));
    // The probes and the pages are not counted, as their failures are not errors of the API.
    rowmq_http::counted(protocols, service.clone())
        .merge(rowmq_http::probes(service.clone(), net.clone()))
        .merge(rowmq_console::router(service.clone(), net.clone(), site))
}

fn start_logging(format: LogFormat, filter: EnvFilter) {
    let lines = fmt::layer().with_writer(std::io::stderr).log_internal_errors(false);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    // Below this level, libraries log what passes through them, secrets included.
    let discreet = Targets::new().with_target("rowmq", Level::TRACE).with_default(Level::INFO);
    // The driver's warning about a malformed line of `.pgpass` holds the line, with its password.
    let no_passwords =
        filter_fn(|it| !(it.target().ends_with("::pgpass") && it.fields().field("line").is_some()));
    tracing_subscriber::registry()
        .with(lines)
        .with(filter)
        .with(discreet)
        .with(no_passwords)
        .init();
}
