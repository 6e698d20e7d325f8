//! Consuming with a handler.
//!
//! A `Worker` runs the loop. It asks the `Schedule` what may start, gathers outcomes in an
//! `Outbox`, and makes its requests through a `Link`.

mod failure;
mod link;
mod outbox;
mod schedule;
mod worker;

use std::{collections::BTreeMap, fmt, sync::Arc, time::Duration};

pub use failure::Failure;
use futures::{FutureExt, future::BoxFuture};
use link::Link;
use rowmq_api::{Delivery, Invalid, Receive, Registration, Span, Validate, limits};
use tokio_util::sync::CancellationToken;
use worker::{Handler, Limits, Worker};

use crate::{Client, Error, client::name};

/// Below the idle timeout of common proxies.
const POLL: Duration = Duration::from_secs(20);
const SHORTEST_POLL: Duration = Duration::from_millis(100);

impl Client {
    /// Runs `handler` on the group's messages, with default settings and no end.
    ///
    /// `Ok` acknowledges a message; a [`Failure`] or a panic has it retried. For settings and a
    /// clean shutdown, see [`consumer`](Self::consumer).
    pub async fn consume<F, Handling>(&self, group: &str, handler: F) -> Result<(), Error>
    where
        F: Fn(Delivery) -> Handling + Send + Sync + 'static,
        Handling: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        self.consumer(group).run(handler).await
    }

    /// A consumer of `group`, to set up and then [`run`](Consumer::run).
    ///
    /// ```no_run
    /// # use rowmq_client::{Client, Failure};
    /// # async fn run(client: Client) -> Result<(), rowmq_client::Error> {
    /// client
    ///     .consumer("billing")
    ///     .concurrency(64)
    ///     .shutdown_on(tokio::signal::ctrl_c())
    ///     .run(|message| async move {
    ///         let cents: u64 = message.body.parse().map_err(Failure::dead)?;
    ///         println!("charging {cents}");
    ///         Ok(())
    ///     })
    ///     .await
    /// # }
    /// ```
    pub fn consumer(&self, group: &str) -> Consumer {
        Consumer {
            client: self.clone(),
            group: group.to_owned(),
            name: None,
            topics: Vec::new(),
            labels: BTreeMap::new(),
            ttl: Registration::default().ttl,
            lease: None,
            batch: None,
            limits: Limits { concurrency: 16, grace: Duration::from_secs(20), idle: None },
            shutdown: std::future::pending().boxed(),
        }
    }
}

/// One member of a consumer group.
#[must_use = "a consumer does nothing until it is run"]
pub struct Consumer {
    client: Client,
    group: String,
    name: Option<String>,
    topics: Vec<String>,
    labels: BTreeMap<String, String>,
    ttl: Span,
    lease: Option<Span>,
    batch: Option<usize>,
    limits: Limits,
    shutdown: BoxFuture<'static, ()>,
}

impl Consumer {
    /// Its name in the registry, which no other running consumer of the group may have. By
    /// default `$HOSTNAME` and a random suffix.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Takes only these of the group's topics. A broker that auto-creates makes a missing group
    /// from them.
    pub fn topics(self, topics: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self { topics: topics.into_iter().map(|topic| topic.as_ref().to_owned()).collect(), ..self }
    }

    /// Adds a label that the registry shows.
    pub fn label(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.labels.insert(name.into(), value.into());
        self
    }

    /// How long it stays registered after it falls silent. By default 30 s.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: ttl.into(), ..self }
    }

    /// How long its messages wait for another consumer if this one dies. By default the group's
    /// `lease`. Handlers may take longer, as leases are extended.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease: Some(lease.into()), ..self }
    }

    /// The most handlers that run at once. By default 16.
    pub fn concurrency(mut self, concurrency: usize) -> Self {
        self.limits.concurrency = concurrency;
        self
    }

    /// The most messages that one receive takes. By default as many as the concurrency; more
    /// suits quick handlers.
    pub fn batch(self, messages: usize) -> Self {
        Self { batch: Some(messages), ..self }
    }

    /// Stops when `signal` completes: no more handlers start, unstarted messages are released,
    /// running handlers finish and are settled, and the consumer leaves the registry.
    pub fn shutdown_on(self, signal: impl Future + Send + 'static) -> Self {
        Self { shutdown: signal.map(drop).boxed(), ..self }
    }

    /// How long running handlers get on shutdown, before they are cancelled and their messages
    /// released. By default 20 s.
    pub fn grace(mut self, grace: Duration) -> Self {
        self.limits.grace = grace;
        self
    }

    /// Also stops once a broker has had nothing for it for `limit`, as a batch job would.
    pub fn until_idle(mut self, limit: Duration) -> Self {
        self.limits.idle = Some(limit);
        self
    }

    /// Runs `handler` on each message, until the shutdown.
    ///
    /// Once registered, it waits out any outage. It ends with an error when a broker refuses it,
    /// for its token or a deleted group, or when it cannot report its last outcomes. Dropping the
    /// future cancels the handlers, and their leases lapse.
    pub async fn run<F, Handling>(self, handler: F) -> Result<(), Error>
    where
        F: Fn(Delivery) -> Handling + Send + Sync + 'static,
        Handling: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        let handler: Handler = Arc::new(move |delivery| handler(delivery).boxed());
        let link = self.link()?;
        let Self { limits, mut shutdown, .. } = self;
        tokio::select! {
            biased;
            () = &mut shutdown => return Ok(()),
            registered = link.register() => registered?,
        }
        let done = CancellationToken::new();
        let work = Worker::new(&link, handler, limits).run(shutdown);
        let (worked, ()) = tokio::join!(work.inspect(|_| done.cancel()), link.heartbeat(&done));
        // Without it, whatever is still held lapses; so that is no reason to fail.
        if worked.as_ref().err().is_none_or(|error| !error.is_transient())
            && let Err(error) = link.client.deregister(&link.group, &link.consumer).await
        {
            tracing::warn!(group = %link.group, %error, "cannot deregister");
        }
        worked
    }

    fn link(&self) -> Result<Link, Invalid> {
        if self.limits.concurrency == 0 {
            return Err(Invalid::new("concurrency", "must be at least 1"));
        }
        let batch = self.batch.unwrap_or(self.limits.concurrency.min(limits::BATCH));
        if !(1..=limits::BATCH).contains(&batch) {
            return Err(Invalid::new("batch", format!("must be from 1 to {}", limits::BATCH)));
        }
        let consumer = name("name", &self.name.clone().unwrap_or_else(default_name))?;
        let topics = self.topics.iter().map(|topic| name("topics", topic));

        let mut registration = Registration::default();
        registration.ttl = self.ttl;
        registration.labels = self.labels.clone();
        registration.topics = topics.collect::<Result<_, _>>()?;

        let mut receive = Receive::default();
        receive.consumer = Some(consumer.clone());
        receive.max = batch as u32;
        receive.wait = self.limits.idle.unwrap_or(POLL).clamp(SHORTEST_POLL, POLL).into();
        receive.lease = self.lease;
        receive.topics = registration.topics.clone();
        receive.validate()?;

        let (client, group) = (self.client.clone(), name("group", &self.group)?);
        Ok(Link { client, group, consumer, registration, receive, stopping: Default::default() })
    }
}

impl fmt::Debug for Consumer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { group, name, .. } = self;
        f.debug_struct("Consumer").field("group", group).field("name", name).finish_non_exhaustive()
    }
}

fn default_name() -> String {
    let with_suffix = |prefix: &str| format!("{prefix}-{:012x}", rand::random::<u64>() >> 16);
    let named = std::env::var("HOSTNAME").ok().map(|host| with_suffix(&host));
    named.filter(|text| name("", text).is_ok()).unwrap_or_else(|| with_suffix("consumer"))
}
