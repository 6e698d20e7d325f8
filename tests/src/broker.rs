//! A real `rowmq serve` process.

use std::{
    ffi::OsStr,
    process::{Command, ExitStatus},
};

use nix::sys::signal::Signal;

use crate::{Database, Http, Port, Process, eventually, rowmq};

/// A broker's flags and environment, from [`Broker::on`].
#[derive(Debug)]
#[must_use]
pub struct BrokerBuilder {
    command: Command,
    port: Port,
    token: Option<String>,
}

impl BrokerBuilder {
    /// Adds a flag of `rowmq serve`, such as `.flag("--auto-create", "false")`.
    pub fn flag(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.arg(name).arg(value);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// Sets the admin token, which [`Broker::http`] then sends.
    pub fn token(mut self, token: &str) -> Self {
        self.token = Some(token.to_owned());
        self.flag("--admin-token", token)
    }

    /// Has the broker advertise its own URL in the registry.
    pub fn advertised(self) -> Self {
        let url = url_of(&self.port);
        self.flag("--advertise", url)
    }

    /// Starts the broker and waits until it is ready.
    pub async fn start(self) -> Broker {
        let Self { mut command, port, token } = self;
        let url = url_of(&port);
        let mut http = Http::new(&url);
        if let Some(token) = token {
            http = http.with_token(&token);
        }
        let process = Process::spawn(&url, &mut command);
        let mut broker = Broker { process, command, url, http, _port: port };
        broker.wait_until_ready().await;
        broker
    }
}

fn url_of(port: &Port) -> String {
    format!("http://{port}")
}

/// A running broker. It is killed on drop, and its log is shown if the test fails.
#[derive(Debug)]
pub struct Broker {
    process: Process,
    command: Command,
    url: String,
    http: Http,
    _port: Port,
}

impl Broker {
    /// A ready broker with default settings.
    pub async fn start(database: &Database) -> Self {
        Self::on(database).start().await
    }

    /// Prepares a broker with other settings.
    pub fn on(database: &Database) -> BrokerBuilder {
        let (mut command, port) = (rowmq(), Port::reserve());
        command.args(["serve", "--database", database.url(), "--listen", &port.to_string()]);
        BrokerBuilder { command, port, token: None }
    }

    /// `http://127.0.0.1:PORT`, which stays the same over restarts.
    pub fn url(&self) -> &str {
        &self.url
    }

    pub fn http(&self) -> &Http {
        &self.http
    }

    /// What it has logged since its latest start.
    pub fn log(&self) -> String {
        self.process.log()
    }

    /// Sends any signal, such as SIGSTOP to freeze it.
    pub fn signal(&mut self, signal: Signal) {
        self.process.signal(signal);
    }

    /// Sends SIGKILL and waits until it is gone.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Sends SIGTERM and waits until it has drained.
    pub async fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.wait().await
    }

    /// Waits until it ends.
    pub async fn wait(&mut self) -> ExitStatus {
        self.process.wait().await
    }

    /// Kills it if it still runs, then starts it with the same settings and port.
    pub async fn restart(&mut self) {
        self.kill();
        self.process = Process::spawn(&self.url, &mut self.command);
        self.wait_until_ready().await;
    }

    async fn wait_until_ready(&mut self) {
        let Self { process, http, .. } = self;
        eventually("the broker is ready", async || {
            process.assert_running();
            http.is_up("/readyz").await
        })
        .await;
    }
}
