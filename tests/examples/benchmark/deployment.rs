//! RowMQ as it is run in production: with tokens, perhaps with several brokers behind a proxy, and
//! perhaps with its database at a distance.

use std::{env, path::PathBuf, time::Duration};

use rowmq_tests::{Broker, Database, rowmq, tool};
use serde_json::Value;

use crate::{
    load::{figure, forwarding, mib, report_of},
    network::Hop,
    processor,
};

pub const ADMIN_TOKEN: &str = "the-benchmarks-admin-token";
const TIME_TO_MEET: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Layout {
    pub brokers: usize,
    /// What a relay adds to a round trip to the database. Without it there is no relay.
    pub distance: Option<Duration>,
    pub route: Route,
    /// Whether the brokers are those of the last release.
    pub is_released: bool,
}

/// How the load reaches the brokers.
#[derive(Clone, Copy, PartialEq)]
pub enum Route {
    /// As plain HTTP, to the first broker.
    Plain,
    /// Through `rowmq-client`, which knows all brokers.
    Client,
    /// As plain HTTP, to a proxy that gives each request to the next broker.
    Proxy,
}

impl Layout {
    pub const SIMPLE: Self =
        Self { brokers: 1, distance: None, route: Route::Plain, is_released: false };
}

/// One run's rate, and the microseconds of processor time that each part took for a message.
#[derive(Clone, Copy, Default)]
pub struct Figures {
    pub rate: f64,
    pub brokers: f64,
    pub database: f64,
    pub load: f64,
    /// The relay and the proxy.
    pub network: f64,
}

/// Brokers on an empty database, so that no run cleans up after another.
pub struct Deployment<'a> {
    pub brokers: Vec<Broker>,
    route: Route,
    proxy: Option<Hop>,
    relay: Option<Hop>,
    _database: Database,
    server: &'a Database,
}

impl<'a> Deployment<'a> {
    pub async fn start(server: &'a Database, layout: Layout) -> Self {
        let database = server.sibling().await;
        let (relay, url) = reach(&database, layout.distance).await;
        let mut brokers = Vec::new();
        for _ in 0..layout.brokers {
            let mut broker =
                forwarding(Broker::at(&database, &url)).token(ADMIN_TOKEN).advertised();
            if layout.is_released {
                broker = broker.program(&released_program());
            }
            brokers.push(broker.start().await);
        }
        let proxy = match layout.route {
            Route::Proxy => Some(Hop::proxy(brokers.iter().map(Broker::address)).await),
            Route::Plain | Route::Client => None,
        };
        if layout.brokers > 1 {
            // Brokers that have just started do not know each other yet.
            tokio::time::sleep(TIME_TO_MEET).await;
        }
        Self { brokers, route: layout.route, proxy, relay, _database: database, server }
    }

    /// Runs `rowmq bench`, with scoped tokens and named consumers.
    pub async fn bench(&self, flags: &str) -> Value {
        let urls: Vec<_> = match &self.proxy {
            Some(proxy) => vec![format!("http://{}", proxy.address)],
            None => self.brokers.iter().map(|it| it.url().to_owned()).collect(),
        };
        let mut command = rowmq();
        command.args(["bench", "--json", "--scoped", "--named", "--token", ADMIN_TOKEN, "--url"]);
        if self.route == Route::Client {
            command.arg(urls.join(","));
        } else {
            command.args([&urls[0], "--plain"]);
            if flags.contains("--batch 1 ") {
                // Waking a second thread costs more than a single message does.
                command.env("TOKIO_WORKER_THREADS", "1");
            }
        }
        report_of(command, flags).await
    }

    pub async fn measure(&self, flags: &str) -> Figures {
        let before = self.processor_seconds();
        let report = self.bench(flags).await;
        let (after, count) = (self.processor_seconds(), figure(&report, "/count"));
        let [brokers, database, load, network] =
            std::array::from_fn(|part| (after[part] - before[part]) * 1e6 / count);
        Figures { rate: figure(&report, "/messagesPerSecond"), brokers, database, load, network }
    }

    fn processor_seconds(&self) -> [f64; 4] {
        [
            processor::seconds_of(self.brokers.iter().map(Broker::process)),
            processor::seconds_of(self.server.server_process()),
            processor::seconds_of_ended_children(),
            processor::seconds_of(self.proxy.iter().chain(&self.relay).map(|it| &it.process)),
        ]
    }

    pub fn peak_mib(&self) -> f64 {
        mib(self.brokers.iter().map(|it| it.process().peak_memory()).max().unwrap_or_default())
    }
}

/// The relay, if there is a distance, and the URL at which to reach the database.
pub async fn reach(database: &Database, distance: Option<Duration>) -> (Option<Hop>, String) {
    let Some(distance) = distance else { return (None, database.url().to_owned()) };
    let (relay, url) = Hop::relay(database, distance).await;
    (Some(relay), url)
}

/// `tests/tools/build-release --optimised` builds it.
fn released_program() -> PathBuf {
    env::var_os("ROWMQ_BENCH_RELEASED").map_or_else(|| tool("rowmq-0.1.0-dist"), PathBuf::from)
}
