//! The operator's metrics. Every label value comes from a fixed list, so the number of series is
//! bounded.

use std::{fmt, time::Duration};

use kube::runtime::reflector::Store;
use parking_lot::Mutex;
use prometheus_client::{
    encoding::text,
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

use crate::kinds::{Kind, Object};

const STATES: [&str; 3] = ["ready", "reconciling", "stalled"];

type Labels<const N: usize> = [(&'static str, &'static str); N];
/// Counts the resources of one kind by state, and sets their gauges.
type UpdateGauges = Box<dyn Fn() + Send>;

/// How a reconcile ended: the `result` label of the counter of reconciles.
#[derive(Clone, Copy)]
pub enum ResultLabel {
    Success,
    /// The resource is not ready, and its status says why.
    Fault,
    /// The resource was changed or deleted during the reconcile, which is normal.
    Superseded,
    /// A call to the API server failed, or the reconcile timed out.
    Error,
}

impl ResultLabel {
    const ALL: [Self; 4] = [Self::Success, Self::Fault, Self::Superseded, Self::Error];

    fn labels<S: Kind>(self) -> Labels<2> {
        let result = match self {
            Self::Success => "success",
            Self::Fault => "fault",
            Self::Superseded => "superseded",
            Self::Error => "error",
        };
        [("kind", S::KIND), ("result", result)]
    }
}

pub struct Metrics {
    pub leader: Gauge,
    reconciles: Family<Labels<2>, Counter>,
    seconds: Family<Labels<1>, Histogram>,
    resources: Family<Labels<2>, Gauge>,
    gauge_updates: Mutex<Vec<UpdateGauges>>,
    registry: Registry,
}

impl Default for Metrics {
    fn default() -> Self {
        let (leader, reconciles, resources) =
            (Gauge::default(), Family::default(), Family::default());
        let seconds: Family<_, _> = Family::new_with_constructor(
            (|| Histogram::new(exponential_buckets(0.001, 4.0, 9))) as fn() -> _,
        );
        let mut registry = Registry::with_prefix("rowmq_operator");
        registry.register(
            "leader",
            "Whether this process is the one that reconciles",
            leader.clone(),
        );
        registry.register("reconciles", "Reconciles that have ended", reconciles.clone());
        registry.register("reconcile_seconds", "How long reconciles take", seconds.clone());
        registry.register("resources", "Resources by the state in their status", resources.clone());
        Self { leader, reconciles, seconds, resources, gauge_updates: Mutex::default(), registry }
    }
}

impl Metrics {
    /// Creates the series of a kind. The counters start at zero, so that `rate()` sees their first
    /// increase.
    pub(super) fn add_kind<S: Kind>(&self, store: Store<Object<S>>) {
        for label in ResultLabel::ALL {
            self.reconciles.get_or_create_owned(&label.labels::<S>());
        }
        let gauges = STATES.map(|state| {
            (state, self.resources.get_or_create_owned(&[("kind", S::KIND), ("state", state)]))
        });
        self.gauge_updates.lock().push(Box::new(move || {
            let objects = store.state();
            for (state, gauge) in &gauges {
                let count = objects.iter().filter(|object| state_of(object) == *state).count();
                gauge.set(count.try_into().unwrap_or(i64::MAX));
            }
        }));
    }

    pub(super) fn record<S: Kind>(&self, label: ResultLabel, took: Duration) {
        self.reconciles.get_or_create(&label.labels::<S>()).inc();
        self.seconds.get_or_create(&[("kind", S::KIND)]).observe(took.as_secs_f64());
    }

    /// All series, in the OpenMetrics text format.
    pub fn render(&self) -> Result<String, fmt::Error> {
        self.gauge_updates.lock().iter().for_each(|update| update());
        let mut page = String::new();
        text::encode(&mut page, &self.registry)?;
        Ok(page)
    }
}

fn state_of<S: Kind>(object: &Object<S>) -> &'static str {
    let [ready, reconciling, stalled] = STATES;
    match &object.status {
        status if status.is_ready() => ready,
        status if status.is_stalled() => stalled,
        _ => reconciling,
    }
}
