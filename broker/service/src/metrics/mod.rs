//! The metrics of `GET /metrics`.
//!
//! | Module | Job |
//! |---|---|
//! | `process` | Counts what this broker process does |
//! | `cluster` | Reads the stats of topics and groups from the database, for each scrape |
//! | `history` | Keeps a group's counters from decreasing when it loses cursors. No I/O |
//! | `series` | Turns the cluster's stats into named series. No I/O |
//!
//! A label is a fixed word, or the name of a topic or a group. [`MAX_NAMES`] limits the names.

mod cluster;
mod history;
mod process;
mod series;

use std::{fmt, time::Duration};

use prometheus_client::encoding::text;
use rowmq_api::Code;
use rowmq_commit::Storage;
use tokio::{sync::Mutex, time::timeout};

use self::{cluster::ClusterStats, history::History, process::ProcessMetrics};
use crate::broker::Broker;

/// Only this many topics, and this many groups, have series. The oldest are chosen.
const MAX_NAMES: usize = 2000;
/// The timeout for reading the stats. Prometheus gives up on a scrape after 10 s, and would then
/// not learn that the database is unavailable.
const READ_TIMEOUT: Duration = Duration::from_secs(8);

pub(crate) struct Metrics {
    process: ProcessMetrics,
    /// Held while the stats are read, so that concurrent scrapes use only one connection. The mutex
    /// is an async one for that reason.
    history: Mutex<History>,
}

impl Metrics {
    pub fn new(storage: &Storage) -> Self {
        Self { process: ProcessMetrics::new(&storage.store), history: Mutex::default() }
    }

    /// Counts a response, with its error code if it has one.
    pub fn count_response(&self, error: Option<Code>) {
        self.process.count_response(error);
    }

    /// Returns all series, in the OpenMetrics text format.
    pub async fn render(&self, broker: &Broker) -> Result<String, fmt::Error> {
        let storage = &broker.storage;
        let stats = async { ClusterStats::read(storage, &mut *self.history.lock().await).await };
        let stats = match timeout(READ_TIMEOUT, stats).await {
            Ok(Ok(stats)) => Some(stats),
            Ok(Err(error)) => {
                tracing::warn!(error = error.to_string(), "the metrics could not be read");
                None
            }
            Err(_) => None,
        };
        let mut page = String::new();
        text::encode_registry(&mut page, self.process.registry())?;
        text::encode_registry(&mut page, &process::database_metrics(broker))?;
        text::encode_registry(&mut page, &broker.forwarder.metrics())?;
        text::encode(
            &mut page,
            &series::registry(stats, broker.health.accepts_writes(&storage.store)),
        )?;
        Ok(page)
    }
}
