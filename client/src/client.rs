//! The client and its settings.

use std::{
    fmt,
    net::IpAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use reqwest::header::HeaderValue;
use rowmq_api::{Invalid, Name};

use crate::{
    Error,
    brokers::{self, Brokers},
    connect::ConnectOptions,
    discovery::Discovery,
    producer::Queues,
    transport::{CallLimits, Transport},
};

/// A client for the brokers of one database. Clones are cheap, and share connections and batches.
#[derive(Clone)]
pub struct Client {
    pub(crate) transport: Arc<Transport>,
    pub(crate) discovery: Arc<Discovery>,
    pub(crate) queues: Arc<Mutex<Queues>>,
    pub(crate) manager: Option<Arc<str>>,
    pub(crate) adopts: bool,
    pub(crate) conditions: crate::transport::Conditions,
}

impl Client {
    /// A client with default settings. It connects on first use.
    ///
    /// `url` names one broker, or several with commas between them.
    pub fn new(url: impl AsRef<str>) -> Result<Self, Error> {
        Self::builder([url]).build()
    }

    /// A client of the brokers at `urls`, which must all share one database.
    ///
    /// ```
    /// let client = rowmq_client::Client::builder(["http://mq-0:7450", "http://mq-1:7450"])
    ///     .token("secret")
    ///     .max_retries(2)
    ///     .build()?;
    /// # Ok::<(), rowmq_client::Error>(())
    /// ```
    pub fn builder(urls: impl IntoIterator<Item = impl AsRef<str>>) -> ClientBuilder {
        let defaults = ClientBuilder {
            urls: Vec::new(),
            token: None,
            name: None,
            connect_options: ConnectOptions {
                timeout: Duration::from_secs(3),
                roots: vec![],
                addresses: vec![],
            },
            limits: CallLimits {
                timeout: Duration::from_secs(10),
                retry_for: Duration::from_secs(30),
                max_retries: u32::MAX,
            },
            discover_every: Some(Duration::from_secs(5)),
        };
        defaults.urls(urls)
    }

    /// The URLs of the brokers in use: first the configured brokers, then those found in the
    /// registry.
    pub fn urls(&self) -> Vec<String> {
        self.transport.brokers.all().iter().map(|broker| broker.url.clone()).collect()
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("urls", &self.urls()).finish_non_exhaustive()
    }
}

/// The settings of a [`Client`].
#[derive(Clone)]
#[must_use]
pub struct ClientBuilder {
    urls: Vec<String>,
    token: Option<String>,
    name: Option<String>,
    connect_options: ConnectOptions,
    limits: CallLimits,
    discover_every: Option<Duration>,
}

impl ClientBuilder {
    /// Replaces the brokers' URLs, for example those that [`from_env`](Self::from_env) has read.
    pub fn urls(self, urls: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self { urls: urls.into_iter().map(|url| url.as_ref().to_owned()).collect(), ..self }
    }

    /// The bearer token. White space around it is dropped, and an empty token counts as no token.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// The name of this program in traces, as the publisher of a message or the author of a change.
    /// The rules for a topic's name apply.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// How long one attempt may take, on top of a receive's `wait`. By default 10 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.limits.timeout = timeout;
        self
    }

    /// How long opening a connection may take. By default 3 s.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connect_options.timeout = timeout;
        self
    }

    /// Trusts the certificates in `pem` for HTTPS, instead of the system's. May be repeated.
    pub fn root_certificate(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.connect_options.roots.push(pem.into());
        self
    }

    /// Connects to `address` for URLs that name `host`, without a DNS lookup or a proxy. The URL's
    /// port still applies, and HTTPS still checks the host name.
    pub fn resolve(mut self, host: impl Into<String>, address: IpAddr) -> Self {
        self.connect_options.addresses.push((host.into(), address));
        self
    }

    /// How long a call is retried after its first failure. By default 30 s.
    ///
    /// Even with zero, each broker is tried once.
    pub fn retry_for(mut self, budget: Duration) -> Self {
        self.limits.retry_for = budget;
        self
    }

    /// The most retries of one call, counted over all brokers. By default only time limits the
    /// retries.
    pub fn max_retries(mut self, retries: u32) -> Self {
        self.limits.max_retries = retries;
        self
    }

    /// How often publishing and receiving look for brokers in the registry. By default every
    /// 5 s; with `None`, only the given URLs are used.
    pub fn discover_every(self, interval: impl Into<Option<Duration>>) -> Self {
        Self { discover_every: interval.into(), ..self }
    }

    /// Checks the settings. Nothing is sent yet.
    pub fn build(self) -> Result<Client, Error> {
        let urls = self.urls.iter().flat_map(|list| list.split(',')).map(str::trim);
        let urls = urls.filter(|url| !url.is_empty()).map(brokers::parse_url);
        let brokers = Brokers::new(urls.collect::<Result<_, _>>()?, self.connect_options)?;
        let token = self.token.as_deref().map(str::trim).filter(|token| !token.is_empty());
        let authorization = token.map(bearer).transpose()?;
        let name = self.name.map(|text| name("name", &text)).transpose()?;
        Ok(Client {
            transport: Arc::new(Transport {
                brokers,
                authorization,
                name,
                limits: self.limits,
                wait_limit: Default::default(),
                group_topics: Default::default(),
            }),
            discovery: Arc::new(Discovery::new(self.discover_every)),
            queues: Arc::default(),
            manager: None,
            adopts: false,
            conditions: Default::default(),
        })
    }
}

impl fmt::Debug for ClientBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientBuilder").finish_non_exhaustive()
    }
}

fn bearer(token: &str) -> Result<HeaderValue, Invalid> {
    let mut value = HeaderValue::try_from(format!("Bearer {token}"))
        .map_err(|_| Invalid::new("token", "has a line break or another control character"))?;
    value.set_sensitive(true);
    Ok(value)
}

/// Parses a name, which makes it safe in a URL path. An error is reported for the field `what`.
pub(crate) fn name(what: &str, text: &str) -> Result<Name, Invalid> {
    text.parse().map_err(|fault: Invalid| fault.within(what))
}
