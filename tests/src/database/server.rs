//! Database servers, with the durability and isolation that they ship with.

use std::{
    net::SocketAddr,
    os::unix::{fs::chown, process::CommandExt},
    path::Path,
    process::Command,
    sync::Arc,
};

use nix::{
    sys::signal::Signal,
    unistd::{Uid, User},
};
use tempfile::TempDir;
use tokio::sync::OnceCell;

use super::{Product, Session};
use crate::{
    Disk, Identity, Port, Process, clock::Clock, eventually, eventually_some, programs::wrapped,
    run, temp_dir, tool,
};

pub(super) const PASSWORD: &str = "not-for-the-logs";
const POSTGRES_RULES: &str = "host all,replication root 127.0.0.1/32 trust
host all all 127.0.0.1/32 password
";
/// The status port would listen on every address.
const TIDB_SETTINGS: &str = "enable-telemetry = false
[status]
report-status = false
";

#[derive(Debug)]
pub(super) struct Server {
    product: Product,
    pub(super) process: Option<Process>,
    port: Port,
    pub(super) disk: Option<Disk>,
    folder: TempDir,
    owner: Option<User>,
    flags: Vec<String>,
    pub(super) clock: Option<Arc<Clock>>,
}

/// How a server differs from the usual.
#[derive(Default)]
pub(super) struct Setup<'a> {
    pub flags: &'a [&'a str],
    pub tls: Option<&'a Identity>,
    pub has_small_disk: bool,
    pub clock: Option<Arc<Clock>>,
}

impl Server {
    /// A running server with the user `rowmq`, who may create databases and is no superuser.
    pub(super) async fn create(product: Product, setup: Setup<'_>) -> Self {
        let mut server =
            Self::without_data(product, setup.flags.iter().map(ToString::to_string).collect());
        server.clock = setup.clock;
        if let Some(identity) = setup.tls {
            server.offer_tls(identity);
        }
        if setup.has_small_disk {
            server.disk = Some(Disk::mount(&server.folder.path().join("data")).await);
        }
        server.copy_initial_data().await;
        let create_user = match product {
            // Dropping a database means ending the autovacuum that may be working in it.
            Product::Postgres => format!(
                "CREATE ROLE rowmq LOGIN CREATEDB PASSWORD '{PASSWORD}' IN ROLE pg_signal_backend"
            ),
            Product::MariaDb => {
                format!("GRANT ALL ON `rowmq%`.* TO rowmq IDENTIFIED BY '{PASSWORD}'")
            }
            Product::MySql | Product::TiDb => format!(
                "CREATE USER rowmq IDENTIFIED BY '{PASSWORD}'; GRANT ALL ON `rowmq%`.* TO rowmq"
            ),
        };
        let mut root = server.restart().await;
        root.execute(&create_user).await;
        if product == Product::TiDb {
            // A test makes a write fail with such a constraint.
            root.execute("SET GLOBAL tidb_enable_check_constraint = ON").await;
        }
        server
    }

    fn without_data(product: Product, flags: Vec<String>) -> Self {
        let (folder, owner, port) = (temp_dir(), owner_of(product), Port::reserve());
        let server =
            Self { product, process: None, port, disk: None, folder, owner, flags, clock: None };
        server.hand_over(server.folder.path());
        if let Product::Postgres = product {
            let file = server.folder.path().join("pg_hba.conf");
            std::fs::write(&file, POSTGRES_RULES).expect("writing pg_hba.conf");
            server.hand_over(&file);
        }
        server
    }

    /// A running copy of a PostgreSQL server, without which that confirms no commit.
    pub(super) async fn synchronous_standby(&self) -> Self {
        let mut standby = Self::without_data(self.product, self.flags.clone());
        standby.clock.clone_from(&self.clock);
        let mut primary = self.superuser().await;
        // A checkpoint must not remove the part of the log that the standby has yet to fetch.
        primary.execute("ALTER SYSTEM SET wal_keep_size = '256MB'").await;
        primary.execute("SELECT pg_reload_conf()").await;
        let mut copy = standby.command("pg_basebackup");
        copy.args(["--pgdata=data", "--write-recovery-conf", "--checkpoint=fast", "--no-sync"]);
        copy.args(["--dbname", &self.url_for("root")]);
        run(copy).await;
        standby.restart().await;
        primary.execute("ALTER SYSTEM SET synchronous_standby_names = '*'").await;
        primary.execute("SELECT pg_reload_conf()").await;
        let following = "SELECT COUNT(*) FROM pg_stat_replication WHERE sync_state = 'sync'";
        eventually("the standby follows", async || primary.number(following).await == 1).await;
        // What was confirmed until now did not wait for the standby.
        let end = primary.number("SELECT (pg_current_wal_flush_lsn() - '0/0')::bigint").await;
        let caught_up = format!("{following} AND flush_lsn - '0/0' >= {end}");
        eventually("the standby has caught up", async || primary.number(&caught_up).await == 1)
            .await;
        standby
    }

    pub(super) async fn superuser(&self) -> Session {
        Session::open(&self.url_for("root")).await.expect("connecting as the superuser")
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.port.address()
    }

    pub(super) fn is_running(&mut self) -> bool {
        self.process.as_mut().is_some_and(|process| process.status().is_none())
    }

    fn hand_over(&self, path: &Path) {
        if let Some(User { uid, gid, .. }) = self.owner {
            chown(path, Some(uid.as_raw()), Some(gid.as_raw())).expect("handing a file over");
        }
    }

    fn offer_tls(&mut self, identity: &Identity) {
        let [certificate, key] = ["tls.crt", "tls.key"].map(|name| {
            let copy = self.folder.path().join(name);
            std::fs::copy(identity.folder().join(name), &copy).expect("copying a certificate");
            self.hand_over(&copy);
            copy.display().to_string()
        });
        let (on, certificate_flag, key_flag) = match self.product {
            Product::Postgres => ("--ssl=on", "--ssl_cert_file", "--ssl_key_file"),
            Product::MariaDb => ("--ssl", "--ssl-cert", "--ssl-key"),
            Product::MySql | Product::TiDb => panic!("the tests of TLS need MariaDB"),
        };
        let files = [format!("{certificate_flag}={certificate}"), format!("{key_flag}={key}")];
        self.flags.extend(files.into_iter().chain([on.to_owned()]));
    }

    pub(super) fn url(&self) -> String {
        self.url_for(&format!("rowmq:{PASSWORD}"))
    }

    fn url_for(&self, login: &str) -> String {
        match self.product {
            Product::Postgres => format!("postgres://{login}@{}/postgres", self.port),
            _ => format!("mysql://{login}@{}", self.port),
        }
    }

    /// Copying a new server's files takes a tenth of the time of making them, so they are made once.
    async fn copy_initial_data(&self) {
        static ORIGINALS: [OnceCell<Server>; 4] = [const { OnceCell::const_new() }; 4];
        let create = async || {
            let original = Self::without_data(self.product, Vec::new());
            original.initialise().await;
            original
        };
        let original = ORIGINALS[self.product as usize].get_or_init(create).await;
        let mut copy = self.command("cp");
        copy.arg("-Rp").arg(original.folder.path().join("data")).arg(".");
        run(copy).await;
    }

    async fn initialise(&self) {
        match self.product {
            Product::Postgres => {
                let mut initdb = self.command("initdb");
                initdb.args(["--pgdata=data", "--username=root", "--no-sync"]);
                initdb.args(["--encoding=UTF8", "--locale=C", "--auth=trust"]);
                run(initdb).await;
            }
            Product::MariaDb => {
                let mut install = self.mariadb("mariadb-install-db");
                install.args(["--auth-root-authentication-method=normal", "--skip-test-db"]);
                run(install).await;
            }
            Product::MySql => {
                let mut install = self.mysqld();
                install.arg("--initialize-insecure");
                run(install).await;
            }
            // It makes its own tables when it first starts.
            Product::TiDb => {
                std::fs::create_dir(self.folder.path().join("data")).expect("making a folder");
            }
        }
    }

    /// Starts the server, or crashes and starts it. Gives the superuser's session.
    pub(super) async fn restart(&mut self) -> Session {
        self.stop();
        let port = format!("--port={}", self.port.number());
        let mut command = match self.product {
            Product::Postgres => {
                let mut postgres = self.command("postgres");
                postgres.args(["-D", "data", &port, "--listen_addresses=127.0.0.1"]);
                postgres.args(["--unix_socket_directories=", "--max_connections=500"]);
                postgres.args(["--dynamic_shared_memory_type=mmap", "--hba_file=pg_hba.conf"]);
                postgres
            }
            Product::MariaDb => {
                let mut mariadbd = self.mariadb("mariadbd");
                mariadbd.args([&port, "--bind-address=127.0.0.1", "--socket=socket"]);
                mariadbd.arg("--max-connections=500");
                mariadbd
            }
            Product::MySql => {
                let mut mysqld = self.mysqld();
                mysqld.args([&port, "--bind-address=127.0.0.1", "--max-connections=500"]);
                // Tests read the traffic, and MySQL would make a certificate for itself.
                mysqld.arg("--tls-version=");
                mysqld
            }
            Product::TiDb => self.tidb_server(),
        };
        if let Some(clock) = &self.clock {
            clock.apply_to(&mut command);
        }
        let (name, url) = (format!("{:?}", self.product), self.url_for("root"));
        let process = self.process.insert(Process::spawn(&name, command.args(&self.flags)));
        eventually_some(&format!("{name} accepts connections"), async || {
            process.assert_running();
            Session::open(&url).await.ok()
        })
        .await
    }

    pub(super) fn stop(&mut self) {
        // SIGKILL would leave PostgreSQL's children and shared memory behind. After SIGQUIT it
        // recovers as from any crash.
        let signal = match self.product {
            Product::Postgres => Signal::SIGQUIT,
            _ => Signal::SIGKILL,
        };
        if let Some(mut process) = self.process.take() {
            process.end_with(signal);
        }
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(tool(program));
        if let Some(disk) = &self.disk {
            return wrapped(&disk.entrance(self.owner.as_ref()), &command);
        }
        command.current_dir(&self.folder);
        if let Some(owner) = &self.owner {
            command.uid(owner.uid.as_raw()).gid(owner.gid.as_raw());
        }
        command
    }

    fn mariadb(&self, program: &str) -> Command {
        let folder = self.folder.path().display();
        let mut command = self.command(program);
        command.args(["--no-defaults", "--skip-name-resolve", "--innodb-log-file-size=32M"]);
        // At start-up a server deletes the temporary tables that it finds, even another server's.
        command.args([format!("--datadir={folder}/data"), format!("--tmpdir={folder}")]);
        command
    }

    fn mysqld(&self) -> Command {
        let folder = self.folder.path().display();
        let mut command = self.command("mysqld");
        command.args(["--no-defaults", "--mysqlx=OFF", "--innodb-redo-log-capacity=32M"]);
        command.args([format!("--datadir={folder}/data"), format!("--tmpdir={folder}")]);
        command.arg(format!("--socket={folder}/socket"));
        command
    }

    /// TiDB's SQL layer, on the store that it has built in for tests.
    fn tidb_server(&self) -> Command {
        let folder = self.folder.path();
        std::fs::write(folder.join("tidb.toml"), TIDB_SETTINGS).expect("writing TiDB's settings");
        let mut command = self.command("tidb-server");
        command.args(["--config=tidb.toml", "--store=unistore", "--host=127.0.0.1", "-L=error"]);
        command.arg(format!("-P={}", self.port.number()));
        for (flag, name) in [("--path", "data"), ("--socket", "socket"), ("--temp-dir", "tmp")] {
            command.arg(flag).arg(folder.join(name));
        }
        command.env("TMPDIR", folder);
        command
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Most servers refuse to run as root. They then run as the user that their package made.
pub(super) fn owner_of(product: Product) -> Option<User> {
    let name = match product {
        Product::Postgres => "postgres",
        Product::MariaDb | Product::MySql => "mysql",
        Product::TiDb => return None,
    };
    Uid::effective().is_root().then(|| {
        let user = User::from_name(name).expect("reading the list of users");
        user.unwrap_or_else(|| panic!("{product:?} is not installed; tests/run installs it"))
    })
}
