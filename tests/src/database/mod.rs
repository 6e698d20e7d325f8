//! A database for each test.

mod backup;
mod dialect;
mod pooler;
mod server;
mod session;
mod template;

use std::{
    net::{SocketAddr, ToSocketAddrs},
    process::Command,
    sync::Arc,
};

use reqwest::Url;
use tempfile::TempDir;
use tokio::sync::OnceCell;

pub use self::{
    dialect::{Dialect, Product},
    session::Session,
};
use self::{
    pooler::Pooler,
    server::{Server, Setup},
};
use crate::{Disk, Identity, PATIENCE, Process, clock::Clock, temp_dir};

/// A database that is removed on drop. Declare it before its brokers, so that it outlives them.
#[derive(Debug)]
pub struct Database {
    dialect: Dialect,
    url: String,
    home: Home,
}

#[derive(Debug)]
enum Home {
    File { disk: Option<Disk>, clock: Option<Clock>, _folder: TempDir },
    Shared { server_url: String, name: String },
    Private { server: Box<Server>, pooler: Option<Pooler>, standby: Option<Box<Server>> },
}

impl Database {
    /// An empty database: a new file, or a new name on the server that all tests of this process
    /// share. `ROWMQ_TEST_POSTGRES_URL` or `ROWMQ_TEST_MYSQL_URL` names a server to use instead.
    pub async fn new(dialect: Dialect) -> Self {
        let Some(product) = dialect.product() else {
            let folder = temp_dir();
            let url = format!("sqlite://{}", folder.path().join("rowmq.db").display());
            return Self {
                dialect,
                url,
                home: Home::File { disk: None, clock: None, _folder: folder },
            };
        };
        Self::on_shared_server(dialect, shared_server(product).await.to_owned(), "").await
    }

    /// Another empty database on the same server.
    pub async fn sibling(&self) -> Self {
        match &self.home {
            Home::File { .. } => Self::new(self.dialect).await,
            Home::Shared { server_url, .. } => {
                Self::on_shared_server(self.dialect, server_url.clone(), "").await
            }
            Home::Private { server, .. } => {
                Self::on_shared_server(self.dialect, server.url(), "").await
            }
        }
    }

    async fn on_shared_server(dialect: Dialect, server_url: String, options: &str) -> Self {
        let (name, url) = create_on(&server_url, options).await;
        Self { dialect, url, home: Home::Shared { server_url, name } }
    }

    /// An empty database on a server of its own, which the test may stop and start.
    pub async fn private(dialect: Dialect) -> Self {
        Self::private_with(dialect, &[]).await
    }

    /// Like [`private`](Self::private), with more flags for `postgres` or `mariadbd`.
    pub async fn private_with(dialect: Dialect, flags: &'static [&'static str]) -> Self {
        Self::on_own_server(dialect, Setup { flags, ..Setup::default() }).await
    }

    /// Like [`private`](Self::private), on a server that offers TLS with this certificate.
    pub async fn with_tls(dialect: Dialect, identity: &Identity) -> Self {
        Self::on_own_server(dialect, Setup { tls: Some(identity), ..Setup::default() }).await
    }

    /// Like [`private`](Self::private), with its files on a [`disk`](Self::disk) of their own.
    pub async fn with_small_disk(dialect: Dialect) -> Self {
        if dialect != Dialect::Sqlite {
            let setup = Setup { has_small_disk: true, ..Setup::default() };
            return Self::on_own_server(dialect, setup).await;
        }
        let folder = temp_dir();
        let data = folder.path().join("data");
        let (url, disk) =
            (format!("sqlite://{}/rowmq.db", data.display()), Disk::mount(&data).await);
        Self { dialect, url, home: Home::File { disk: Some(disk), clock: None, _folder: folder } }
    }

    /// Like [`private`](Self::private), with a clock to [set](Self::set_clock). SQLite's clock is
    /// its broker's, so the brokers of such a file go by that clock.
    pub async fn with_clock(dialect: Dialect) -> Self {
        let new = Clock::new().await;
        if dialect != Dialect::Sqlite {
            let setup = Setup { clock: Some(Arc::new(new)), ..Setup::default() };
            return Self::on_own_server(dialect, setup).await;
        }
        let mut database = Self::new(dialect).await;
        if let Home::File { clock, .. } = &mut database.home {
            *clock = Some(new);
        }
        database
    }

    /// Steps the clock at once, to this far ahead of the true time. It runs on from there.
    pub fn set_clock(&self, offset_seconds: i64) {
        assert_ne!(self.dialect.product(), Some(Product::TiDb), "Go reads the clock without libc");
        let clock = match &self.home {
            Home::File { clock, .. } => clock.as_ref(),
            Home::Private { server, .. } => server.clock.as_deref(),
            Home::Shared { .. } => None,
        };
        clock.expect("a Database::with_clock").set(offset_seconds);
    }

    pub(crate) fn share_clock_with(&self, broker: &mut Command) {
        if let Home::File { clock: Some(clock), .. } = &self.home {
            clock.apply_to(broker);
        }
    }

    /// A private PostgreSQL whose URL is that of PgBouncer in transaction mode.
    pub async fn behind_pgbouncer() -> Self {
        let mut database = Self::private(Dialect::Postgres).await;
        database.add_pgbouncer().await;
        database
    }

    /// Puts PgBouncer before a private PostgreSQL. The URL is then PgBouncer's.
    pub async fn add_pgbouncer(&mut self) {
        let new = Pooler::before(self.address()).await;
        self.move_to(new.port.address());
        let Home::Private { pooler, .. } = &mut self.home else { panic!("not private") };
        *pooler = Some(new);
    }

    /// Where a private server listens, even if PgBouncer stands before it.
    pub fn server_address(&self) -> SocketAddr {
        let Home::Private { server, .. } = &self.home else { panic!("not private") };
        server.address()
    }

    /// The main process of a private server, while it runs.
    pub fn server_process(&self) -> Option<&Process> {
        let Home::Private { server, .. } = &self.home else { return None };
        server.process.as_ref()
    }

    /// A private PostgreSQL with a synchronous standby, to [`fail_over`](Self::fail_over) to.
    pub async fn with_standby() -> Self {
        let mut database = Self::private(Dialect::Postgres).await;
        database.add_standby().await;
        database
    }

    /// Gives a private PostgreSQL a synchronous standby, unless it has one.
    pub async fn add_standby(&mut self) {
        let Home::Private { server, standby, .. } = &mut self.home else { panic!("not private") };
        if standby.is_none() {
            *standby = Some(server.synchronous_standby().await.into());
        }
    }

    /// Crashes the primary for good. The URL then leads to the standby, which has yet to be
    /// promoted. It stays the same if it is PgBouncer's.
    pub fn fail_over(&mut self) {
        let Home::Private { server, standby, pooler } = &mut self.home else {
            panic!("not private")
        };
        *server = standby.take().expect("a standby");
        let address = server.address();
        match pooler {
            Some(pooler) => pooler.aim_at(address),
            None => self.move_to(address),
        }
    }

    /// A connection to a private server, with all rights.
    pub async fn superuser(&mut self) -> Session {
        self.server().superuser().await
    }

    pub async fn promote(&mut self) {
        self.superuser().await.execute("SELECT pg_promote()").await;
    }

    /// Has a private server refuse the writes of ordinary users, or take them again.
    pub async fn set_read_only(&mut self, is_read_only: bool) {
        let mut root = self.superuser().await;
        if self.dialect == Dialect::MariaDb {
            let is_tidb = self.dialect.product() == Some(Product::TiDb);
            let setting = if is_tidb { "tidb_super_read_only" } else { "read_only" };
            return root
                .execute(&format!("SET GLOBAL {setting} = {}", u8::from(is_read_only)))
                .await;
        }
        root.execute(&format!("ALTER SYSTEM SET default_transaction_read_only = {is_read_only}"))
            .await;
        root.execute("SELECT pg_reload_conf()").await;
    }

    fn move_to(&mut self, address: SocketAddr) {
        self.url = self.url.replace(&self.address().to_string(), &address.to_string());
    }

    async fn on_own_server(dialect: Dialect, setup: Setup<'_>) -> Self {
        let Some(product) = dialect.product() else { return Self::new(dialect).await };
        let server = Server::create(product, setup).await;
        let (_, url) = create_on(&server.url(), "").await;
        Self {
            dialect,
            url,
            home: Home::Private { server: server.into(), pooler: None, standby: None },
        }
    }

    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// What `rowmq serve --database` takes. A server's URL holds a password.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Where SQLite keeps this database.
    fn file(&self) -> &str {
        self.url.trim_start_matches("sqlite://")
    }

    /// Where a server listens.
    pub fn address(&self) -> SocketAddr {
        let url = Url::parse(&self.url).expect("a server's URL");
        let place = (url.host_str().unwrap_or_default(), url.port().expect("a URL with a port"));
        place.to_socket_addrs().ok().and_then(|mut found| found.next()).expect("an address")
    }

    pub fn disk(&self) -> &Disk {
        let disk = match &self.home {
            Home::File { disk, .. } => disk.as_ref(),
            Home::Private { server, .. } => server.disk.as_ref(),
            Home::Shared { .. } => None,
        };
        disk.expect("a Database::with_small_disk")
    }

    /// The words to put before a broker's command for it to find the database's file.
    pub(crate) fn entrance(&self) -> Vec<String> {
        match &self.home {
            Home::File { disk: Some(disk), .. } => disk.entrance(None),
            _ => Vec::new(),
        }
    }

    /// Whether a private server has ended by itself.
    pub fn has_died(&mut self) -> bool {
        self.dialect != Dialect::Sqlite && !self.server().is_running()
    }

    /// The password in a server's URL, which must never show in a log or an error.
    pub fn password(&self) -> &str {
        let login = self.url.split_once('@').and_then(|(login, _)| login.rsplit_once(':'));
        login.expect("a URL with a password").1
    }

    /// A connection of the test's own.
    pub async fn connect(&self) -> Session {
        Session::open(&self.url).await.expect("connecting to the database")
    }

    /// Ends a private server abruptly, as a crash would.
    pub fn stop(&mut self) {
        self.server().stop();
    }

    /// Starts a private server again, with the same data and port. It is stopped first if it runs.
    pub async fn restart(&mut self) {
        self.server().restart().await;
    }

    fn server(&mut self) -> &mut Server {
        match &mut self.home {
            Home::Private { server, .. } => server,
            _ => panic!("only the server of a Database::private can be stopped"),
        }
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        let Home::Shared { server_url, name } = &self.home else { return };
        let force = if self.dialect == Dialect::Postgres { "WITH (FORCE)" } else { "" };
        let statement = format!("DROP DATABASE {name} {force}");
        let remove = async {
            let attempt = async { Session::open(server_url).await?.try_execute(&statement).await };
            let outcome = tokio::time::timeout(PATIENCE, attempt).await;
            if !matches!(outcome, Ok(Ok(()))) {
                eprintln!("the database {name} was left behind: {outcome:?}");
            }
        };
        // A destructor cannot await, and this thread may be inside a runtime.
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
                runtime.expect("a runtime").block_on(remove);
            });
        });
    }
}

/// The developer's own server, if a variable names one.
fn external_server_url(product: Product) -> Option<String> {
    let variable = match product {
        Product::Postgres => "ROWMQ_TEST_POSTGRES_URL",
        _ => "ROWMQ_TEST_MYSQL_URL",
    };
    std::env::var(variable).ok()
}

/// The URL of the shared server, which starts on first use.
async fn shared_server(product: Product) -> &'static str {
    static POSTGRES: OnceCell<(String, Option<Server>)> = OnceCell::const_new();
    static MARIADB: OnceCell<(String, Option<Server>)> = OnceCell::const_new();
    let cell = match product {
        Product::Postgres => &POSTGRES,
        _ => &MARIADB,
    };
    let start = async || match external_server_url(product) {
        Some(url) => (url, None),
        None => {
            let flags: &[&str] = match product {
                // Checking a SCRAM hash for each connection would take a fifth of the server's time.
                Product::Postgres => &["--password_encryption=md5"],
                _ => &[],
            };
            let server = Server::create(product, Setup { flags, ..Setup::default() }).await;
            (server.url(), Some(server))
        }
    };
    &cell.get_or_init(start).await.0
}

/// Creates a database with these options of `CREATE DATABASE`, and gives its name and its URL.
async fn create_on(server_url: &str, options: &str) -> (String, String) {
    let name = format!("rowmq_test_{:016x}", rand::random::<u64>());
    let mut session = Session::open(server_url).await.expect("connecting to the server");
    session.execute(&format!("CREATE DATABASE {name} {options}")).await;
    let mut url = Url::parse(server_url).expect("a server's URL");
    url.set_path(&name);
    (name, url.into())
}
