//! What `GET /metrics` says.
//!
//! | Module | Job |
//! |---|---|
//! | `own` | Counts what this broker does |
//! | `census` | Reads the figures of topics and groups, which are the database's, for each scrape |
//! | `history` | Keeps a group's counters from falling when it loses cursors. No I/O |
//! | `page` | Names the figures of a census. No I/O |
//!
//! Labels are names of topics and groups, of which there are at most [`MOST_NAMES`], and fixed words.

mod census;
mod history;
mod own;
mod page;

use std::{fmt, time::Duration};

use prometheus_client::encoding::text;
use rowmq_commit::Storage;
use tokio::{sync::Mutex, time::timeout};

use self::{census::Census, history::History, own::Own};
use crate::broker::Broker;

/// Only the oldest this many topics, and as many groups, have series.
const MOST_NAMES: usize = 2000;
/// Prometheus gives up on a scrape after 10 s, and would then not learn that the database is away.
const PATIENCE: Duration = Duration::from_secs(8);

pub(crate) struct Metrics {
    pub own: Own,
    /// Held during a census, so that scrapes take one connection however many there are.
    history: Mutex<History>,
}

impl Metrics {
    pub fn new(storage: &Storage) -> Self {
        Self { own: Own::new(&storage.store), history: Mutex::default() }
    }

    /// All series, in the OpenMetrics text format.
    pub async fn render(&self, broker: &Broker) -> Result<String, fmt::Error> {
        let storage = &broker.storage;
        let census = async { Census::take(storage, &mut *self.history.lock().await).await };
        let census = match timeout(PATIENCE, census).await {
            Ok(Ok(census)) => Some(census),
            Ok(Err(error)) => {
                tracing::warn!(error = error.to_string(), "the metrics could not be read");
                None
            }
            Err(_) => None,
        };
        let mut page = String::new();
        text::encode_registry(&mut page, self.own.registry())?;
        text::encode_registry(&mut page, &own::database_work(broker))?;
        text::encode(
            &mut page,
            &page::registry(census, broker.health.takes_writes(&storage.store)),
        )?;
        Ok(page)
    }
}
