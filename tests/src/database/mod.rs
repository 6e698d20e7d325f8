//! An empty database for each test.

mod server;
mod session;

use std::{
    fs::{self, File},
    path::Path,
    process::Command,
    time::Duration,
};

use reqwest::Url;
use tempfile::TempDir;
use tokio::sync::OnceCell;

use self::server::{Product, Server};
pub use self::session::Session;
use crate::{run, temp_dir, tool};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Sqlite,
    Postgres,
    MariaDb,
}

impl Dialect {
    fn product(self) -> Option<Product> {
        match self {
            Self::Sqlite => None,
            Self::Postgres => Some(Product::Postgres),
            Self::MariaDb => Some(Product::MariaDb),
        }
    }
}

/// A database that is removed on drop. Declare it before its brokers, so that it outlives them.
#[derive(Debug)]
pub struct Database {
    dialect: Dialect,
    url: String,
    home: Home,
}

#[derive(Debug)]
enum Home {
    File { _folder: TempDir },
    Shared { server_url: &'static str, name: String },
    Private(Box<Server>),
}

impl Database {
    /// An empty database: a new file, or a new name on the server that all tests of this process
    /// share. `ROWMQ_TEST_POSTGRES_URL` or `ROWMQ_TEST_MYSQL_URL` names a server to use instead.
    pub async fn new(dialect: Dialect) -> Self {
        let Some(product) = dialect.product() else {
            let folder = temp_dir();
            let url = format!("sqlite://{}", folder.path().join("rowmq.db").display());
            return Self { dialect, url, home: Home::File { _folder: folder } };
        };
        let server_url = shared_server(product).await;
        let (name, url) = create_on(server_url).await;
        Self { dialect, url, home: Home::Shared { server_url, name } }
    }

    /// An empty database on a server of its own, which the test may stop and start.
    pub async fn private(dialect: Dialect) -> Self {
        Self::private_with(dialect, &[]).await
    }

    /// Like [`private`](Self::private), with more flags for `postgres` or `mariadbd`.
    pub async fn private_with(dialect: Dialect, flags: &'static [&'static str]) -> Self {
        let Some(product) = dialect.product() else { return Self::new(dialect).await };
        let server = Server::create(product, flags).await;
        let (_, url) = create_on(&server.url()).await;
        Self { dialect, url, home: Home::Private(Box::new(server)) }
    }

    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// What `rowmq serve --database` takes. A server's URL holds a password.
    pub fn url(&self) -> &str {
        &self.url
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
            Home::Private(server) => server,
            _ => panic!("only the server of a Database::private can be stopped"),
        }
    }

    /// Writes a backup to `file` in the database's usual way.
    pub async fn dump(&self, file: &Path) {
        let (program, flags): (_, &[&str]) = match self.dialect {
            Dialect::Sqlite => {
                let file = file.display().to_string().replace('\'', "''");
                return self.connect().await.execute(&format!("VACUUM INTO '{file}'")).await;
            }
            Dialect::Postgres => ("pg_dump", &["--file"]),
            Dialect::MariaDb => ("mariadb-dump", &["--single-transaction", "--result-file"]),
        };
        let mut command = self.client(program);
        command.args(flags).arg(file);
        run(command).await;
    }

    /// Loads a backup from [`dump`](Self::dump) into this database, which must be empty.
    pub async fn restore(&self, file: &Path) {
        let (program, flags): (_, &[&str]) = match self.dialect {
            Dialect::Sqlite => {
                fs::copy(file, self.url.trim_start_matches("sqlite://")).expect("copying a backup");
                return;
            }
            Dialect::Postgres => ("psql", &["--no-psqlrc", "--set=ON_ERROR_STOP=1"]),
            Dialect::MariaDb => ("mariadb", &["--binary-mode"]),
        };
        let mut command = self.client(program);
        command.args(flags).stdin(File::open(file).expect("opening a backup"));
        run(command).await;
    }

    /// One of the server's command-line clients, aimed at this database.
    fn client(&self, program: &str) -> Command {
        let mut command = Command::new(tool(program));
        if self.dialect == Dialect::Postgres {
            command.args(["--dbname", &self.url]);
            return command;
        }
        let url = Url::parse(&self.url).expect("a database's URL");
        command.args([
            "--no-defaults",
            "--protocol=tcp",
            &format!("--host={}", url.host_str().unwrap_or_default()),
            &format!("--port={}", url.port().unwrap_or(3306)),
            &format!("--user={}", url.username()),
            &format!("--password={}", url.password().unwrap_or_default()),
            url.path().trim_start_matches('/'),
        ]);
        command
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        let Home::Shared { server_url, name } = &self.home else { return };
        let force = if self.dialect == Dialect::Postgres { "WITH (FORCE)" } else { "" };
        let statement = format!("DROP DATABASE {name} {force}");
        let remove = async {
            let attempt = async { Session::open(server_url).await?.try_execute(&statement).await };
            let outcome = tokio::time::timeout(Duration::from_secs(10), attempt).await;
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

/// The URL of the shared server, which starts on first use.
async fn shared_server(product: Product) -> &'static str {
    static POSTGRES: OnceCell<(String, Option<Server>)> = OnceCell::const_new();
    static MARIADB: OnceCell<(String, Option<Server>)> = OnceCell::const_new();
    let (cell, variable) = match product {
        Product::Postgres => (&POSTGRES, "ROWMQ_TEST_POSTGRES_URL"),
        Product::MariaDb => (&MARIADB, "ROWMQ_TEST_MYSQL_URL"),
    };
    let start = async || match std::env::var(variable) {
        Ok(url) => (url, None),
        Err(_) => {
            let server = Server::create(product, &[]).await;
            (server.url(), Some(server))
        }
    };
    &cell.get_or_init(start).await.0
}

/// Creates a database, and gives its name and its URL.
async fn create_on(server_url: &str) -> (String, String) {
    let name = format!("rowmq_test_{:016x}", rand::random::<u64>());
    let mut session = Session::open(server_url).await.expect("connecting to the server");
    session.execute(&format!("CREATE DATABASE {name}")).await;
    let mut url = Url::parse(server_url).expect("a server's URL");
    url.set_path(&name);
    (name, url.into())
}
