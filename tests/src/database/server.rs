//! PostgreSQL and MariaDB servers, with the durability and isolation that they ship with.

use std::{
    os::unix::{fs::chown, process::CommandExt},
    process::Command,
};

use nix::{
    sys::signal::Signal,
    unistd::{Uid, User},
};
use tempfile::TempDir;

use super::Session;
use crate::{Port, Process, eventually_some, run, temp_dir, tool};

const PASSWORD: &str = "not-for-the-logs";

#[derive(Clone, Copy, Debug)]
pub(super) enum Product {
    Postgres,
    MariaDb,
}

#[derive(Debug)]
pub(super) struct Server {
    product: Product,
    process: Option<Process>,
    port: Port,
    folder: TempDir,
    /// The servers refuse to run as root. They then run as the user that their package made.
    owner: Option<User>,
    flags: &'static [&'static str],
}

impl Server {
    /// A running server with the user `rowmq`, who may create databases and is no superuser.
    pub(super) async fn create(product: Product, flags: &'static [&'static str]) -> Self {
        let (folder, owner) = (temp_dir(), Uid::effective().is_root().then(|| owner_of(product)));
        if let Some(User { uid, gid, .. }) = owner {
            chown(&folder, Some(uid.as_raw()), Some(gid.as_raw())).expect("handing a folder over");
        }
        let mut server =
            Self { product, process: None, port: Port::reserve(), folder, owner, flags };
        server.initialise().await;
        let create_user = match product {
            // Dropping a database means ending the autovacuum that may be working in it.
            Product::Postgres => format!(
                "CREATE ROLE rowmq LOGIN CREATEDB PASSWORD '{PASSWORD}' IN ROLE pg_signal_backend"
            ),
            Product::MariaDb => {
                format!("GRANT ALL ON `rowmq%`.* TO rowmq IDENTIFIED BY '{PASSWORD}'")
            }
        };
        server.restart().await.execute(&create_user).await;
        server
    }

    pub(super) fn url(&self) -> String {
        self.url_for(&format!("rowmq:{PASSWORD}"))
    }

    fn url_for(&self, login: &str) -> String {
        match self.product {
            Product::Postgres => format!("postgres://{login}@{}/postgres", self.port),
            Product::MariaDb => format!("mysql://{login}@{}", self.port),
        }
    }

    async fn initialise(&self) {
        match self.product {
            Product::Postgres => {
                let mut initdb = self.command("initdb");
                initdb.args(["--pgdata=data", "--username=root", "--no-sync"]);
                initdb.args(["--encoding=UTF8", "--locale=C", "--auth=trust"]);
                run(initdb).await;
                let rules =
                    "host all root 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 password\n";
                let file = self.folder.path().join("data/pg_hba.conf");
                std::fs::write(file, rules).expect("writing pg_hba.conf");
            }
            Product::MariaDb => {
                let mut install = self.mariadb("mariadb-install-db");
                install.args(["--auth-root-authentication-method=normal", "--skip-test-db"]);
                run(install).await;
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
                postgres.arg("--dynamic_shared_memory_type=mmap");
                postgres
            }
            Product::MariaDb => {
                let mut mariadbd = self.mariadb("mariadbd");
                mariadbd.args([&port, "--bind-address=127.0.0.1", "--socket=socket"]);
                mariadbd.arg("--max-connections=500");
                mariadbd
            }
        };
        let (name, url) = (format!("{:?}", self.product), self.url_for("root"));
        let process = self.process.insert(Process::spawn(&name, command.args(self.flags)));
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
            Product::MariaDb => Signal::SIGKILL,
        };
        if let Some(mut process) = self.process.take() {
            process.end_with(signal);
        }
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(tool(program));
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
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}

fn owner_of(product: Product) -> User {
    let name = match product {
        Product::Postgres => "postgres",
        Product::MariaDb => "mysql",
    };
    let user = User::from_name(name).expect("reading the list of users");
    user.unwrap_or_else(|| panic!("{product:?} is not installed; tests/run installs it"))
}
