//! `rowmq serve`: starts the parts of a broker, and stops them in the order that loses nothing.

use std::{io::IsTerminal, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use rowmq_api::Edit;
use rowmq_commit::Storage;
use rowmq_store::Store;
use tokio::{net::TcpListener, time::timeout};
use tokio_util::sync::CancellationToken;
use tracing::Level;
use tracing_subscriber::{
    EnvFilter,
    filter::{Targets, filter_fn},
    fmt,
    prelude::*,
};

use crate::{
    alerts::Channels,
    background::{self, Background, Heartbeat},
    http::{self, Access, Server, Sockets},
    manifests::{self, Manifests},
    mirror::Remotes,
    service::{Broker, Caller},
    settings::{LogFormat, Settings},
};

/// How long running requests get to finish, and then how long the rest of the shutdown gets.
const DRAIN_TIME: Duration = Duration::from_secs(15);
const CLEAN_UP_TIME: Duration = Duration::from_secs(5);

/// Serves until `shutdown` completes.
pub(crate) async fn serve(settings: Settings, shutdown: impl Future<Output = ()>) -> Result<()> {
    // What can fail without the database comes first, so that a typo creates nothing.
    let filter = EnvFilter::builder().parse(&settings.log_level).context("--log-level")?;
    let manifests = manifests::load(&settings.manifests)?;
    let mut shown = settings.shown();
    let channels = Channels::new(settings.alerts).map_err(|fault| fault.within("alerts"))?;
    let remotes = Remotes::new(settings.remotes)?;
    let tls =
        settings.tls.map(|(chain, key)| http::tls::Certificate::load(chain, key)).transpose()?;
    let listener = TcpListener::bind(settings.listen)
        .await
        .with_context(|| format!("cannot listen on {}", settings.listen))?;
    let address = listener.local_addr()?;
    start_logging(settings.log_format, filter);

    let storage = Storage::new(Store::open(&settings.database).await?);
    shown.settings.insert("database".into(), storage.store.place().into());
    let broker = Broker::new(storage, settings.auto_create, channels, remotes);
    background::identify(&broker).await?;
    apply(&broker, manifests).await?;
    let heartbeat = Arc::new(Heartbeat::start(&broker, settings.advertise).await?);
    let background = Background::start(&broker, heartbeat.clone());

    let (stopping, closing) = (CancellationToken::new(), CancellationToken::new());
    let sockets = Sockets::new(closing.clone());
    let client_timeout = settings.client_timeout.duration();
    let access = Access::new(settings.admin_token.as_deref(), settings.allow_origins);
    let options = http::Options { access, compat: settings.compat, client_timeout, shown };
    let router = http::router(broker.clone(), stopping.clone(), sockets.clone(), options);
    let server = Server {
        router: settings.path_prefix.around(router),
        tls,
        max_age: settings.max_connection_age.map(Into::into),
        idle_timeout: settings.idle_timeout.duration(),
        client_timeout,
        unsent: broker.unsent.clone(),
        stopping: stopping.clone(),
        closing: closing.clone(),
    };
    let server = tokio::spawn(server.run(listener));
    tracing::info!(%address, database = broker.storage.store.place(), version = env!("CARGO_PKG_VERSION"), "listening");

    shutdown.await;
    tracing::info!("stopping");
    stopping.cancel();
    let withdrawn = tokio::spawn({
        let broker = broker.clone();
        async move { heartbeat.withdraw(&broker).await }
    });
    tokio::time::sleep(settings.shutdown_delay.duration()).await;
    closing.cancel();
    broker.dispatcher.drain();
    if timeout(DRAIN_TIME, futures::future::join(server, sockets.ended())).await.is_err() {
        tracing::warn!("some requests did not finish in time");
    }
    let clean_up = async {
        // A broker that could not withdraw drops out of the registry when its heartbeat stops.
        let _ = withdrawn.await;
        background.stop().await;
        broker.dispatcher.idle().await;
        broker.storage.store.close().await;
    };
    // Nothing that was confirmed depends on the clean-up.
    let _ = timeout(CLEAN_UP_TIME, clean_up).await;
    tracing::info!("stopped");
    Ok(())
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

async fn apply(broker: &Broker, manifests: Manifests) -> Result<()> {
    let edit = Edit::default();
    let groups: Vec<_> = manifests.groups.iter().map(|group| group.name.clone()).collect();
    for topic in manifests.topics {
        let put = broker.put_topic_beside(&Caller::Broker, &topic.name, topic.spec, &edit, &groups);
        put.await.with_context(|| format!("cannot apply topic {}", topic.name))?;
    }
    for group in manifests.groups {
        let put = broker.put_group(&Caller::Broker, &group.name, group.spec, &edit);
        put.await.with_context(|| format!("cannot apply group {}", group.name))?;
    }
    Ok(())
}
