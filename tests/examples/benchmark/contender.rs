//! The brokers that are compared: how each starts, and how it is given work.

use std::{cell::Cell, fs, process::Command};

use rowmq_tests::{Database, Dialect, Port, Process, eventually, temp_dir, tool};
use tempfile::TempDir;

use crate::{
    deployment::{Deployment, Figures, Layout, reach},
    load::{figure, report_of, server, title},
    network::optimised,
};

pub const JETSTREAM: &str = "JetStream";
pub const SYNCED_JETSTREAM: &str = "JetStream, synced";
pub const RABBITMQ: &str = "RabbitMQ";
pub const PGMQ: &str = "PGMQ";

pub struct Contender {
    pub name: &'static str,
    home: Home,
}

enum Home {
    RowMq { server: Database, peak_mib: Cell<Option<f64>> },
    Pgmq(Database),
    Own { product: &'static str, url: String, _parts: (Vec<Process>, Vec<Port>, TempDir) },
}

impl Contender {
    pub async fn rowmq(dialect: Dialect) -> Self {
        let home = Home::RowMq { server: server(dialect).await, peak_mib: Cell::default() };
        Self { name: title(dialect), home }
    }

    pub async fn peer(name: &str) -> Self {
        match name {
            PGMQ => Self { name: PGMQ, home: Home::Pgmq(server(Dialect::Postgres).await) },
            RABBITMQ => Self::rabbitmq().await,
            _ => Self::jetstream(name == SYNCED_JETSTREAM).await,
        }
    }

    async fn jetstream(synced: bool) -> Self {
        let (folder, port) = (temp_dir(), Port::reserve());
        let (name, sync) =
            if synced { (SYNCED_JETSTREAM, "sync_interval: always") } else { (JETSTREAM, "") };
        let settings = format!("listen: {port}\njetstream {{\nstore_dir: data\n{sync}\n}}\n");
        fs::write(folder.path().join("nats.conf"), settings).expect("writing settings");
        let mut command = Command::new(tool("nats-server"));
        command.current_dir(&folder).args(["--config", "nats.conf"]);
        let server = started(name, command, "Server is ready").await;
        let (product, url) = ("jetstream", format!("nats://{port}"));
        Self { name, home: Home::Own { product, url, _parts: (vec![server], vec![port], folder) } }
    }

    async fn rabbitmq() -> Self {
        let (folder, [amqp, nodes, names]) = (temp_dir(), [(); 3].map(|()| Port::reserve()));
        // Erlang would start a name server that listens everywhere, and that outlives it.
        let mut epmd = Command::new(tool("epmd"));
        epmd.args(["-d", "-address", "127.0.0.1", "-port", &names.number().to_string()]);
        let epmd = started("epmd", epmd, "epmd running").await;
        let mut command = Command::new("/usr/lib/rabbitmq/bin/rabbitmq-server");
        let loopback = "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}";
        command.current_dir(&folder).env("HOME", folder.path()).envs([
            ("ERL_EPMD_PORT", names.number().to_string().as_str()),
            ("RABBITMQ_NODENAME", "bench@localhost"),
            ("RABBITMQ_NODE_IP_ADDRESS", "127.0.0.1"),
            ("RABBITMQ_NODE_PORT", &amqp.number().to_string()),
            ("RABBITMQ_DIST_PORT", &nodes.number().to_string()),
            ("RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS", loopback),
            ("RABBITMQ_LOGS", "-"),
            // With this the script becomes the server, rather than its parent.
            ("RUNNING_UNDER_SYSTEMD", "true"),
        ]);
        for name in ["MNESIA_BASE", "LOG_BASE", "ENABLED_PLUGINS_FILE", "CONFIG_FILE"] {
            command.env(format!("RABBITMQ_{name}"), folder.path().join(name));
        }
        let server = started(RABBITMQ, command, "Server startup complete").await;
        let (product, url) = ("rabbitmq", format!("amqp://{amqp}"));
        let _parts = (vec![server, epmd], vec![amqp, nodes, names], folder);
        Self { name: RABBITMQ, home: Home::Own { product, url, _parts } }
    }

    /// RowMQ's database server. A peer has none to offer.
    pub fn server(&self) -> Option<&Database> {
        if let Home::RowMq { server, .. } = &self.home { Some(server) } else { None }
    }

    /// The most memory that one of its brokers has held. The last release's do not count.
    pub fn peak_mib(&self) -> Option<f64> {
        if let Home::RowMq { peak_mib, .. } = &self.home { peak_mib.get() } else { None }
    }

    /// Starts RowMQ for one `task`.
    pub async fn deployed<T>(&self, layout: Layout, task: impl AsyncFnOnce(&Deployment) -> T) -> T {
        let Home::RowMq { server, peak_mib } = &self.home else { panic!("a peer is not RowMQ") };
        let deployment = Deployment::start(server, layout).await;
        let result = task(&deployment).await;
        if !layout.is_released {
            peak_mib.set(Some(deployment.peak_mib().max(peak_mib.get().unwrap_or_default())));
        }
        result
    }

    /// `rowmq bench` and the peers' driver take the same `flags`. Of a peer, only the rate is
    /// measured.
    pub async fn measure(&self, layout: Layout, flags: &str) -> Figures {
        let drive = async |product: &str, url: &str| {
            let mut command = Command::new(optimised("peers"));
            command.args([product, "--url", url]);
            let rate = figure(&report_of(command, flags).await, "/messagesPerSecond");
            Figures { rate, ..Figures::default() }
        };
        match &self.home {
            Home::RowMq { .. } => self.deployed(layout, async |it| it.measure(flags).await).await,
            Home::Pgmq(server) => {
                let database = server.sibling().await;
                let (_relay, url) = reach(&database, layout.distance).await;
                drive("pgmq", &url).await
            }
            Home::Own { product, url, .. } => drive(product, url).await,
        }
    }
}

async fn started(name: &str, mut command: Command, greeting: &str) -> Process {
    let mut process = Process::spawn(name, &mut command);
    eventually(&format!("{name} has started"), async || {
        process.assert_running();
        process.log().contains(greeting)
    })
    .await;
    process
}
