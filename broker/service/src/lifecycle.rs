//! Starts and stops the service.

use std::sync::Arc;

use rowmq_alerts::Channels;
use rowmq_api::{Edit, GroupSpec, Kind, Name, Named, Settings, TopicSpec};
use rowmq_commit::{Failure, Storage};
use rowmq_forward::Forwarding;
use rowmq_store::{OpenError, Store};

use crate::{
    background::{self, Background, Heartbeat},
    broker::{BROKER_TTL, Broker, Caller, ResponseLimit},
    handle::Service,
    remotes::Remotes,
};

/// What the service needs to start. This type has no `Debug`, which would print the database's
/// password and the admin token.
pub struct Options {
    /// The database's URL.
    pub database: String,
    /// If there is no admin token, every caller is the admin.
    pub admin_token: Option<String>,
    /// Whether using a topic or a group that does not exist creates it.
    pub auto_create: bool,
    pub channels: Channels,
    pub remotes: Remotes,
    pub response_limit: ResponseLimit,
    /// `None` turns forwarding between brokers off.
    pub forwarding: Option<Forwarding>,
    /// The settings that an admin may read. The service adds the database, without its credentials.
    pub settings: Settings,
}

/// Why the service could not start. This error is for whoever runs the broker, so it includes the
/// database's own message, which a client's error does not.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Database(#[from] Failure),
    #[error("cannot apply {kind} {name}")]
    Apply { kind: Kind, name: Name, source: Failure },
}

/// A service whose database is open, but which has not started. Other brokers and clients do not
/// see it yet.
pub struct Lifecycle {
    broker: Arc<Broker>,
    admin_token: Option<String>,
    settings: Settings,
}

impl Lifecycle {
    /// Opens the database, and migrates it if need be.
    pub async fn open(options: Options) -> Result<Self, StartError> {
        let Options {
            database,
            admin_token,
            auto_create,
            channels,
            remotes,
            response_limit,
            forwarding,
            mut settings,
        } = options;
        let storage = Storage::new(Store::open(&database).await?);
        settings.settings.insert("database".into(), storage.store.display_url().into());
        let broker =
            Broker::new(storage, auto_create, channels, remotes, response_limit, forwarding);
        background::check_database_id(&broker).await?;
        Ok(Self { broker, admin_token, settings })
    }

    /// Creates or updates the topics and groups of manifests. The specs must be valid. The audit
    /// log names the broker as the author.
    pub async fn apply(
        &self,
        topics: Vec<Named<TopicSpec>>,
        groups: Vec<Named<GroupSpec>>,
    ) -> Result<(), StartError> {
        let (broker, caller, edit) = (&self.broker, &Caller::Broker, &Edit::default());
        let declared: Vec<_> = groups.iter().map(|group| group.name.clone()).collect();
        for Named { name, spec, .. } in topics {
            let result = broker.put_topic(caller, &name, spec, edit.into(), &declared).await;
            result.map_err(|source| StartError::Apply { kind: Kind::Topic, name, source })?;
        }
        for Named { name, spec, .. } in groups {
            let result = broker.put_group(caller, &name, spec, edit.into()).await;
            result.map_err(|source| StartError::Apply { kind: Kind::Group, name, source })?;
        }
        Ok(())
    }

    /// Adds the broker to the registry under the URL `advertise`, and starts the background jobs.
    pub async fn start(self, advertise: Option<String>) -> Result<Running, StartError> {
        let Self { broker, admin_token, settings } = self;
        let heartbeat = Arc::new(Heartbeat::start(&broker, advertise).await?);
        broker.forwarder.start(BROKER_TTL);
        let background = Background::start(&broker, heartbeat.clone());
        let service = Service::new(broker.clone(), admin_token.as_deref(), settings);
        Ok(Running { broker, service, heartbeat, background })
    }
}

/// A service that takes requests. To stop it, call `deregister`, `drain`, `close_links` and `stop`
/// in this order.
pub struct Running {
    broker: Arc<Broker>,
    service: Service,
    heartbeat: Arc<Heartbeat>,
    background: Background,
}

impl Running {
    pub fn service(&self) -> &Service {
        &self.service
    }

    /// The database's URL, without its credentials.
    pub fn database(&self) -> &str {
        self.broker.storage.store.display_url()
    }

    /// Takes the broker out of the registry, so that clients and other brokers stop choosing it.
    pub fn deregister(&self) -> impl Future<Output = ()> + Send + use<> {
        self.broker.forwarder.leave();
        let (broker, heartbeat) = (self.broker.clone(), self.heartbeat.clone());
        async move {
            // If this fails, the broker drops out of the registry when its heartbeat stops.
            let _ = heartbeat.deregister(&broker).await;
        }
    }

    /// Ends the receives that are waiting for messages. Later receives return without waiting.
    pub fn drain(&self) {
        self.broker.forwarder.drain();
    }

    /// Waits until the jobs that were forwarded to or from this broker have their results.
    pub async fn close_links(&self) {
        self.broker.forwarder.close().await;
    }

    /// Stops the background jobs, waits for the queued commits, and closes the database. The
    /// background jobs stop first because they can queue more commits.
    pub async fn stop(self) {
        self.background.stop().await;
        self.broker.dispatcher.wait_until_idle().await;
        self.broker.storage.store.close().await;
    }
}
