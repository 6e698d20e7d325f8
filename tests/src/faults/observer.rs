//! Records what the brokers say about themselves: each group's figures, and their readiness.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use reqwest::Method;
use serde::Deserialize;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{
    clients::{Clients, Failure, Request},
    history::{Figures, Readiness, now},
    producer::Producer,
    topology::{ORDERS, READERS, RECREATED},
};
use crate::Http;

const PAUSE: Duration = Duration::from_millis(200);
/// Longer than the checker lets a broker be wrong about its readiness.
const READINESS_TIME: Duration = Duration::from_secs(40);

#[derive(Deserialize)]
struct Stats {
    partitions: Vec<Partition>,
}

#[derive(Deserialize)]
struct Partition {
    consumer: Option<String>,
    backlog: usize,
    acked: usize,
    dead: usize,
}

/// Asks for one group's figures after another. Those of the recreated group start anew, and are
/// left out.
pub(super) async fn watch_figures(clients: Arc<Clients>, stop: CancellationToken) {
    for reader in (0..READERS.len()).filter(|it| *it != RECREATED).cycle() {
        let (request, sent) = (stats_request(reader), now());
        if let Ok(stats) = clients.try_expecting(&clients.any_broker(), &request, 200).await {
            record(&clients, reader, sent, &stats);
        }
        if stop.run_until_cancelled(sleep(PAUSE)).await.is_none() {
            return;
        }
    }
}

pub(super) async fn backlog(clients: &Clients, reader: usize) -> usize {
    let sent = now();
    let (stats, _) = clients.persist(&stats_request(reader), 200).await;
    record(clients, reader, sent, &stats)
}

fn stats_request(reader: usize) -> Request {
    Request::get(format!("/v1/groups/{}/stats", READERS[reader].0.group))
}

/// Gives the backlog.
fn record(clients: &Clients, reader: usize, sent: i64, stats: &Stats) -> usize {
    let mut figures = Figures { reader, sent, answered: now(), backlog: 0, acked: 0, dead: 0 };
    let member = READERS[reader].0.member;
    for partition in stats.partitions.iter().filter(|it| it.consumer.as_deref() == member) {
        figures.backlog += partition.backlog;
        figures.acked += partition.acked;
        figures.dead += partition.dead;
    }
    if reader != RECREATED {
        clients.history.lock().figures.push(figures);
    }
    figures.backlog
}

/// Asks a broker whether it is ready, and tries a publish, until both give `expected` or the time
/// is up.
pub(super) async fn await_readiness(
    mut producer: Producer,
    (broker, http): (usize, &Http),
    expected: bool,
) {
    let started = Instant::now();
    while started.elapsed() < READINESS_TIME {
        let at = now();
        let is_ready = http.send(Method::GET, "/readyz", "").await.status == 200;
        let outcome = producer.try_once(http, ORDERS, 1).await;
        if outcome != Err(Failure::Unknown) {
            let readiness = Readiness { broker, at, is_ready, has_published: outcome.is_ok() };
            producer.clients.history.lock().readiness.push(readiness);
            if is_ready == expected && outcome.is_ok() == expected {
                return;
            }
        }
        sleep(PAUSE).await;
    }
}
