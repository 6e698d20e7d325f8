//! The series of topics and groups. They are built for each scrape, so no series can be stale.

use std::fmt;

use prometheus_client::{
    encoding::{EncodeMetric, MetricEncoder},
    metrics::{MetricType, counter::ConstCounter, gauge::ConstGauge},
    registry::Registry,
};
use rowmq_api::Name;

use super::cluster::{ClusterStats, GroupStats, TopicStats};

/// A metric's name, type and help text, and the function that gets its value.
type Metric<T> = (&'static str, MetricType, &'static str, fn(&T) -> f64);

#[rustfmt::skip]
const TOPIC_METRICS: [Metric<TopicStats>; 2] = [
    ("published", MetricType::Counter, "Messages that have joined the log", |it| it.published as f64),
    ("delayed",   MetricType::Gauge,   "Messages that are not due yet",     |it| it.delayed as f64),
];

#[rustfmt::skip]
const GROUP_METRICS: [Metric<GroupStats>; 10] = [
    ("delivered",            MetricType::Counter, "Deliveries, with repeated ones",             |it| it.counters.delivered as f64),
    ("acked",                MetricType::Counter, "Deliveries that ended in an ack",            |it| it.counters.acked as f64),
    ("failed",               MetricType::Counter, "Deliveries that ended in a nack or a lapse", |it| it.counters.failed as f64),
    ("dead_lettered",        MetricType::Counter, "Messages that became dead letters",          |it| it.counters.dead_lettered as f64),
    ("expired",              MetricType::Counter, "Messages that were dropped for their TTL",   |it| it.counters.expired as f64),
    ("backlog",              MetricType::Gauge,   "Messages ready, in flight or retrying",      |it| it.backlog as f64),
    ("in_flight",            MetricType::Gauge,   "Messages that consumers hold",               |it| it.in_flight as f64),
    ("dead_letters",         MetricType::Gauge,   "Dead letters that are stored",               |it| it.dead as f64),
    ("oldest_ready_seconds", MetricType::Gauge,   "The age of the oldest ready message",        |it| it.oldest_ready.millis() as f64 / 1000.0),
    ("paused",               MetricType::Gauge,   "Whether the group is paused",                |it| f64::from(u8::from(it.paused))),
];

/// Builds the series. If the stats could not be read, the only series is `database_up`.
pub(super) fn registry(stats: Option<ClusterStats>, accepts_writes: bool) -> Registry {
    let mut registry = Registry::with_prefix("rowmq");
    let up = ConstGauge::new(i64::from(stats.is_some() && accepts_writes));
    registry.register("database_up", "Whether the database can be read, and takes writes", up);
    let Some(ClusterStats { topics, groups, omitted, oldest_transaction, rejected_rows }) = stats
    else {
        return registry;
    };
    if let Some(age) = oldest_transaction {
        registry.register(
            "database_oldest_transaction_seconds",
            "The age of the oldest open transaction that the broker's login may see",
            ConstGauge::new(age.as_secs_f64()),
        );
    }
    let omitted = ConstGauge::new(omitted as f64);
    registry.register("omitted_names", "Topics and groups that have no series", omitted);
    let rejected_rows = ConstGauge::new(rejected_rows);
    registry.register("outbox_rejected_rows", "Outbox rows that are set aside", rejected_rows);
    add(&mut registry, "topic", TOPIC_METRICS, &topics);
    add(&mut registry, "group", GROUP_METRICS, &groups);
    registry
}

fn add<T>(
    registry: &mut Registry,
    label: &'static str,
    metrics: impl IntoIterator<Item = Metric<T>>,
    rows: &[(Name, T)],
) {
    for (name, kind, help, value) in metrics {
        let values = rows.iter().map(|(name, stats)| (name.clone(), value(stats))).collect();
        registry.register(format!("{label}_{name}"), help, Series { kind, label, values });
    }
}

/// A metric with one value for each topic or group. Names have no characters that need escaping.
#[derive(Debug)]
struct Series {
    kind: MetricType,
    label: &'static str,
    values: Vec<(Name, f64)>,
}

impl EncodeMetric for Series {
    fn encode(&self, mut encoder: MetricEncoder) -> fmt::Result {
        for (name, value) in &self.values {
            let labels = [(self.label, name.as_str())];
            let encoder = encoder.encode_family(&labels)?;
            match self.kind {
                MetricType::Counter => ConstCounter::new(*value).encode(encoder)?,
                _ => ConstGauge::new(*value).encode(encoder)?,
            }
        }
        Ok(())
    }

    fn metric_type(&self) -> MetricType {
        self.kind
    }
}
