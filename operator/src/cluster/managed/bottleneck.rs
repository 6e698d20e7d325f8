//! Decides how much of the brokers' CPU an added broker could take over.
//!
//! An added broker takes over requests and whole topics. It cannot make a database faster, and it
//! cannot share the commits of one topic, which all run on the topic's preferred broker.

use rowmq_api::{BusiestTopic, Load};

use crate::resources::cluster::{Bottleneck, BottleneckKind};

/// A topic that is in a batch for this much of the time has one commit follow another.
const CONSTANT_PERCENT: u32 = 80;

/// What one broker reports.
#[derive(Clone, Debug)]
pub struct Report {
    pub load: Load,
    /// Older brokers report none, and all their CPU then counts as movable.
    pub busiest_topic: Option<BusiestTopic>,
}

impl Report {
    /// The part of the broker's CPU, in thousandths of a core, that is above the `target` and would
    /// stay on this broker however many were added.
    pub fn immovable_millis(&self, target: u64) -> u64 {
        let topic = self.busiest_topic.as_ref().filter(|it| it.time_percent >= CONSTANT_PERCENT);
        let work_percent = topic.map_or(0, |topic| topic.work_percent.min(100));
        let of_topic = u64::from(self.load.cpu_millis) * u64::from(work_percent) / 100;
        // A broker that is short of CPU asks for a second, which may take over the topic's requests.
        // If it does, then its own CPU asks for the third.
        let brokers = if self.load.cpu_bound { 2 } else { 1 };
        of_topic.saturating_sub(target * brokers)
    }
}

/// What limits the brokers, if more brokers would not lift that limit.
pub fn find(reports: &[Report], target: u64) -> Option<Bottleneck> {
    if reports.iter().any(|report| report.load.database_bound) {
        return Some(Bottleneck { kind: BottleneckKind::Database, topic: None });
    }
    let limited = reports.iter().filter(|report| report.immovable_millis(target) > 0);
    let worst = limited.max_by_key(|report| report.immovable_millis(target))?;
    let topic = worst.busiest_topic.as_ref()?;
    let kind = match topic.partitions {
        1 => BottleneckKind::SinglePartition,
        _ => BottleneckKind::SingleTopic,
    };
    Some(Bottleneck { kind, topic: Some(topic.name.to_string()) })
}
