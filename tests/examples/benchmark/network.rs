//! The relay that puts a database at a distance, and the proxy before the brokers.

use std::{
    env,
    net::SocketAddr,
    path::PathBuf,
    process::Command,
    time::{Duration, Instant},
};

use rowmq_tests::{Database, Process, Session, eventually_some};
use tokio::runtime::Builder;

use crate::load::median;

/// The time of a round trip to a database that is "1 ms away".
pub const DISTANCE: Duration = Duration::from_millis(1);
const PINGS: usize = 501;

/// A running `rowmq-network`.
pub struct Hop {
    pub process: Process,
    pub address: SocketAddr,
}

impl Hop {
    /// Passes each request to the next of `brokers`.
    pub async fn proxy(brokers: impl Iterator<Item = SocketAddr>) -> Self {
        Self::start("balance", brokers.map(|it| it.to_string())).await
    }

    /// Adds half of `round_trip` to each direction. Also returns the database's URL through it.
    pub async fn relay(database: &Database, round_trip: Duration) -> (Self, String) {
        let (each_way, target) = (round_trip.as_micros() / 2, database.address().to_string());
        let relay = Self::start("relay", [each_way.to_string(), target.clone()]).await;
        let url = database.url().replace(&target, &relay.address.to_string());
        (relay, url)
    }

    async fn start(mode: &str, words: impl IntoIterator<Item = String>) -> Self {
        let mut command = Command::new(optimised("rowmq-network"));
        let mut process = Process::spawn(mode, command.arg(mode).args(words));
        let address = eventually_some("the network program listens", async || {
            process.assert_running();
            process.log().strip_suffix('\n')?.parse().ok()
        })
        .await;
        Self { process, address }
    }
}

/// A program that `tests/benchmark` has built for release, although this one is a debug build.
pub fn optimised(name: &str) -> PathBuf {
    // This program is TARGET/debug/examples/benchmark.
    let own = env::current_exe().expect("the program's own path");
    own.ancestors().nth(3).expect("cargo's target folder").join("release").join(name)
}

/// The median times of `SELECT 1` over loopback, and through the relay.
pub async fn round_trip_times(database: &Database) -> String {
    let (_relay, url) = Hop::relay(database, DISTANCE).await;
    let urls = [database.url().to_owned(), url];
    // In the main runtime, each reply would pass from one thread to another.
    let times = tokio::task::spawn_blocking(move || {
        let runtime = Builder::new_current_thread().enable_all().build().expect("a runtime");
        urls.map(|url| format!("{:.2} ms", runtime.block_on(ping(&url))))
    });
    times.await.expect("the times of the round trips").join(", ")
}

async fn ping(url: &str) -> f64 {
    let mut session = Session::open(url).await.expect("connecting to the database");
    let mut millis = Vec::new();
    for _ in 0..PINGS {
        let start = Instant::now();
        session.execute("SELECT 1").await;
        millis.push(start.elapsed().as_secs_f64() * 1e3);
    }
    median(millis)
}
