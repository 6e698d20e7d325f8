//! What this broker has done since it started.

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
use rowmq_store::Store;

use crate::broker::Broker;

/// These start at zero, so that a rate sees their first step.
const ALARMING: [Code; 5] =
    [Code::Overloaded, Code::BacklogFull, Code::Internal, Code::Unavailable, Code::OutcomeUnknown];

type Labels = [(&'static str, String); 1];

pub(crate) struct Own {
    requests: Counter,
    errors: Family<Labels, Counter>,
    registry: Registry,
}

impl Own {
    pub(super) fn new(store: &Store) -> Self {
        let (requests, errors) = (Counter::default(), Family::<Labels, Counter>::default());
        for code in ALARMING {
            errors.get_or_create_owned(&labels(code));
        }
        let [transactions, commits] =
            [(); 2].map(|()| Histogram::new(exponential_buckets(0.000_25, 2.0, 16)));
        let mut registry = Registry::with_prefix("rowmq");
        registry.register("requests", "Requests that this broker has answered", requests.clone());
        registry.register("errors", "Requests that this broker has refused", errors.clone());
        registry.register(
            "commit_seconds",
            "How long the database takes to commit",
            commits.clone(),
        );
        registry.register(
            "transaction_seconds",
            "How long transactions that write take, with their commit",
            transactions.clone(),
        );
        store.observe_commits(move |transaction, commit| {
            transactions.observe(transaction.as_secs_f64());
            commits.observe(commit.as_secs_f64());
        });
        Self { requests, errors, registry }
    }

    pub fn count_answer(&self, refusal: Option<Code>) {
        self.requests.inc();
        if let Some(code) = refusal {
            self.errors.get_or_create(&labels(code)).inc();
        }
    }

    pub(super) fn registry(&self) -> &Registry {
        &self.registry
    }
}

/// What this broker has asked of the database, and what it knows of its settings.
pub(super) fn database_work(broker: &Broker) -> Registry {
    let (mut registry, (rounds, cost)) =
        (Registry::with_prefix("rowmq"), broker.dispatcher.rounds());
    for (name, help, count) in [
        ("statements", "Statements of any kind", broker.storage.store.statements()),
        ("rounds", "Transactions that have served publishes, receives and acks", rounds),
        ("round_statements", "Statements in those", cost.statements),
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

/// The code as a problem document spells it.
fn labels(code: Code) -> Labels {
    [("code", variant_name(code))]
}
