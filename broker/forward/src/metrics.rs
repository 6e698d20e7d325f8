//! What this broker has sent to its peers and got from them.

use prometheus_client::{
    metrics::{counter::Counter, gauge::ConstGauge},
    registry::Registry,
};

#[derive(Default)]
pub(crate) struct Counters {
    pub forwarded: Counter,
    pub unanswered: Counter,
    pub served: Counter,
    pub wake_ups: Counter,
    pub polls: Counter,
}

impl Counters {
    pub fn registry(&self, linked: usize, unlinked: usize) -> Registry {
        let mut registry = Registry::with_prefix("rowmq");
        for (name, help, counter) in [
            ("forwarded_jobs", "Jobs that another broker has run for this one", &self.forwarded),
            ("unanswered_jobs", "Jobs that were forwarded and got no result", &self.unanswered),
            ("peer_jobs", "Jobs that this broker has taken from others", &self.served),
            ("peer_wake_ups", "Wake-ups that other brokers have sent", &self.wake_ups),
            ("work_polls", "Queries for the work of waiting receives", &self.polls),
        ] {
            registry.register(name, help, counter.clone());
        }
        for (name, help, count) in [
            ("linked_brokers", "Other brokers to which this one has a link", linked),
            ("unlinked_brokers", "Other live brokers to which it has none", unlinked),
        ] {
            registry.register(name, help, ConstGauge::new(count as i64));
        }
        registry
    }
}
