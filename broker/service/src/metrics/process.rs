//! Metrics of what this broker process has done since it started.

use prometheus_client::{
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::ConstGauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use rowmq_api::{Code, variant_name};
use rowmq_commit::BatchStats;
use rowmq_store::{CommitTimes, Store};

use crate::broker::Broker;

/// The counters of these errors exist from the start with the value zero, so that `rate()` sees
/// their first increase.
const ALERTED_CODES: [Code; 5] =
    [Code::Overloaded, Code::BacklogFull, Code::Internal, Code::Unavailable, Code::OutcomeUnknown];

type Labels = [(&'static str, String); 1];

pub(super) struct ProcessMetrics {
    requests: Counter,
    errors: Family<Labels, Counter>,
    registry: Registry,
}

impl ProcessMetrics {
    pub fn new(store: &Store) -> Self {
        let (requests, errors) = (Counter::default(), Family::<Labels, Counter>::default());
        for code in ALERTED_CODES {
            errors.get_or_create_owned(&labels(code));
        }
        let [transactions, commits] =
            [(); 2].map(|()| Histogram::new(exponential_buckets(0.000_25, 2.0, 16)));
        let mut registry = Registry::with_prefix("rowmq");
        registry.register("requests", "Requests that this broker has answered", requests.clone());
        registry.register("errors", "Requests that this broker has refused", errors.clone());
        registry.register(
            "commit_seconds",
            "How long the database takes for a commit and the statements that are sent with it",
            commits.clone(),
        );
        registry.register(
            "transaction_seconds",
            "How long transactions that write take, with their commit",
            transactions.clone(),
        );
        store.observe_commits(move |CommitTimes { transaction, commit }| {
            transactions.observe(transaction.as_secs_f64());
            commits.observe(commit.as_secs_f64());
        });
        Self { requests, errors, registry }
    }

    pub fn count_response(&self, error: Option<Code>) {
        self.requests.inc();
        if let Some(code) = error {
            self.errors.get_or_create(&labels(code)).inc();
        }
    }

    pub fn registry(&self) -> &Registry {
        &self.registry
    }
}

/// Returns the metrics of this broker's database statements, and of the database's unsafe settings.
pub(super) fn database_metrics(broker: &Broker) -> Registry {
    let mut registry = Registry::with_prefix("rowmq");
    let BatchStats { batches, cost } = broker.dispatcher.stats();
    for (name, help, count) in [
        ("statements", "Statements of any kind", broker.storage.store.statements()),
        ("rounds", "Transactions that have served publishes, receives and acks", batches),
        ("round_statements", "Statements in those", cost.statements),
        ("round_trips", "Round trips to the database in those", cost.round_trips),
        ("round_rows", "Rows that those have read or written", cost.rows),
    ] {
        registry.register(name, help, ConstCounter::new(count));
    }
    registry.register(
        "database_unsafe_settings",
        "Settings of the database with which a power cut can lose confirmed messages",
        ConstGauge::new(broker.storage.store.unsafe_settings().len() as i64),
    );
    registry
}

/// The `code` label, spelled as in a problem document.
fn labels(code: Code) -> Labels {
    [("code", variant_name(code))]
}
