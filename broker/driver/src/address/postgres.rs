//! Connects to PostgreSQL. Finds the primary among several hosts, detects a pooler, and selects the
//! schema.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use sqlx::postgres::PgConnectOptions;
use tokio::time::timeout;

use super::{
    CONNECT_TIMEOUT, driver_options,
    options::Options,
    reason_of,
    schema::{Schema, is_true, unavailable},
};
use crate::{
    Error, Result,
    connection::PREPARED_STATEMENTS,
    pooler,
    postgres::{Login, Postgres},
    tls::{ResolvedTls, with_remedy},
};

/// The time to connect to one of several hosts. It ends before the caller's timeout, so that the
/// next attempt does not begin with the host that has just timed out.
const HOST_TIMEOUT: Duration = CONNECT_TIMEOUT.saturating_sub(Duration::from_secs(1));

#[derive(Clone)]
pub struct PostgresAddress {
    hosts: Arc<[Login]>,
    /// The index of the host to try first. All pools share it.
    preferred: Arc<AtomicUsize>,
    needs_primary: bool,
    /// Whether a pooler forbids named statements, once that is known.
    is_pooled: Option<bool>,
    schema: Option<Schema>,
}

impl PostgresAddress {
    pub(super) fn new(options: Options, tls: Arc<ResolvedTls>) -> Result<Self, String> {
        let mut hosts = Vec::new();
        for host in &options.hosts {
            // The driver looks into `.pgpass` only while it reads a URL.
            let port = host.port.map(|port| port.to_string());
            let own_options = [
                ("host", &host.name),
                ("port", &port),
                ("user", &options.user),
                ("password", &options.password),
                ("dbname", &options.database),
            ];
            let own_options =
                own_options.iter().filter_map(|(name, value)| Some((*name, value.as_deref()?)));
            let driver: PgConnectOptions = driver_options("postgres:///", own_options, &options)?;
            hosts.push(Login::new(driver, tls.clone()));
        }
        if hosts.len() > 1 && options.driver_params.iter().any(|(name, _)| name == "hostaddr") {
            return Err("its URL has the option hostaddr, which needs a single host".to_owned());
        }
        Ok(Self {
            needs_primary: options.needs_primary || hosts.len() > 1,
            hosts: hosts.into(),
            preferred: Arc::default(),
            is_pooled: options.is_pooled,
            schema: options.schema,
        })
    }

    /// Looks for a pooler unless the URL says whether there is one, and prepares the schema.
    pub(super) async fn prepare(mut self) -> Result<Self> {
        if self.is_pooled.is_none() {
            let is_pooled = pooler::detect(self.connect().await?, self.connect().await?).await?;
            if is_pooled {
                tracing::info!("the database is behind a pooler, so no statement is kept prepared");
            }
            self.is_pooled = Some(is_pooled);
        }
        let cache_capacity = if self.is_pooled() { 0 } else { PREPARED_STATEMENTS };
        self.change_hosts(|host| host.prepared_statements = cache_capacity);
        if let Some(schema) = self.schema.clone() {
            self.use_schema(&schema).await?;
        }
        Ok(self)
    }

    async fn use_schema(&mut self, schema: &Schema) -> Result<()> {
        let mut connection = self.connect().await?;
        schema.prepare(&mut connection).await?;
        connection.close().await;
        if self.is_pooled() {
            return Ok(());
        }
        // Use a start-up parameter, not `SET`. Behind an undetected pooler, `SET` would change the
        // sessions of other programs.
        self.change_hosts(|host| {
            host.options = host.options.clone().options([("search_path", schema.quoted())]);
        });
        let remedy = "if it is behind a pooler, add statement-cache-capacity=0 to the URL";
        let failed =
            |reason: String| unavailable(&format!("cannot set the schema: {reason}; {remedy}"));
        let mut connection = self.connect().await.map_err(|error| failed(reason_of(error)))?;
        if !schema.is_current(&mut connection).await? {
            return Err(failed("the search path was ignored".to_owned()));
        }
        connection.close().await;
        Ok(())
    }

    fn change_hosts(&mut self, change: impl Fn(&mut Login)) {
        Arc::make_mut(&mut self.hosts).iter_mut().for_each(change);
    }

    pub(super) fn is_pooled(&self) -> bool {
        self.is_pooled == Some(true)
    }

    pub(super) fn search_path(&self) -> Option<String> {
        self.schema.as_ref().filter(|_| self.is_pooled()).map(Schema::quoted)
    }

    pub(super) fn display_url(&self) -> String {
        let hosts: Vec<_> = self.hosts.iter().map(host_and_port).collect();
        let name = self.hosts.first().and_then(|host| host.options.get_database());
        format!("postgres://{}/{}", hosts.join(","), name.unwrap_or_default())
    }

    /// Tries the hosts in turn, starting with the host that worked last.
    pub(super) async fn connect(&self) -> Result<Postgres> {
        if let [only] = &*self.hosts {
            return self.connect_to(only, CONNECT_TIMEOUT).await;
        }
        let (preferred, count, mut reasons) =
            (self.preferred.load(Relaxed), self.hosts.len(), Vec::new());
        for (index, host) in self.hosts.iter().enumerate().cycle().skip(preferred).take(count) {
            match self.connect_to(host, HOST_TIMEOUT).await {
                Ok(connection) => {
                    self.preferred.store(index, Relaxed);
                    return Ok(connection);
                }
                Err(error) => {
                    reasons.push(format!("{}: {}", host_and_port(host), reason_of(error)))
                }
            }
            // Move on to the next host, unless another attempt has found the primary meanwhile.
            let _ = self.preferred.compare_exchange(index, (index + 1) % count, Relaxed, Relaxed);
        }
        Err(Error::Unavailable(format!("no host takes writes ({})", reasons.join("; "))))
    }

    async fn connect_to(&self, host: &Login, time: Duration) -> Result<Postgres> {
        let attempt = async {
            let mut connection = host
                .connect()
                .await
                .map_err(|it| Error::Unavailable(with_remedy(reason_of(it))))?;
            let is_writable = "current_setting('transaction_read_only') = 'off'";
            if self.needs_primary && !is_true(&mut connection, is_writable).await? {
                connection.close().await;
                return Err(unavailable("the server is read-only"));
            }
            Ok(connection)
        };
        timeout(time, attempt).await.unwrap_or_else(|_| Err(Error::timed_out(time)))
    }
}

fn host_and_port(Login { options, .. }: &Login) -> String {
    let socket = options.get_socket().map(|folder| folder.to_string_lossy());
    format!("{}:{}", socket.as_deref().unwrap_or(options.get_host()), options.get_port())
}
