//! What a run has measured.

use std::fmt;

use serde::Serialize;

use super::{plan::Plan, verifier::Faults};

/// The results of a run in which every publish was confirmed.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    #[serde(flatten)]
    pub plan: Plan,
    /// The time from the first publish to the last confirmed ack.
    pub seconds: f64,
    pub messages_per_second: f64,
    /// The rate up to the last confirmed publish. If it is much higher than `messages_per_second`,
    /// a backlog built up.
    pub published_per_second: f64,
    /// The rate of deliveries to all groups, from the first arrival on.
    pub delivered_per_second: f64,
    #[serde(flatten)]
    pub faults: Faults,
    pub publish_millis: Latency,
    pub end_to_end_millis: Latency,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Latency {
    p50: f64,
    p90: f64,
    p99: f64,
    max: f64,
}

impl Latency {
    /// Nearest-rank percentiles.
    pub fn of(mut micros: Vec<u64>) -> Self {
        micros.sort_unstable();
        let [p50, p90, p99, max] = [50, 90, 99, 100].map(|percent| {
            let rank = (micros.len() * percent).div_ceil(100);
            micros.get(rank.saturating_sub(1)).map_or(0.0, |micros| *micros as f64 / 1000.0)
        });
        Self { p50, p90, p99, max }
    }
}

impl fmt::Display for Latency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { p50, p90, p99, max } = self;
        write!(f, "p50 {p50:.1} ms, p90 {p90:.1} ms, p99 {p99:.1} ms, max {max:.1} ms")
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Plan { count, size, batch, topics, groups, mode, keys, .. } = self.plan;
        let Plan { producers, consumers, .. } = self.plan;
        let Self { seconds, messages_per_second, .. } = self;
        writeln!(
            f,
            "messages     {count} of {size} bytes, in batches of {batch}, with {keys} keys"
        )?;
        writeln!(f, "topics       {topics}, each with {groups} {mode:?} groups")?;
        writeln!(f, "clients      {producers} producers, {consumers} consumers in each group")?;
        writeln!(f, "verified     {}", self.faults)?;
        writeln!(f, "throughput   {messages_per_second:.0} messages a second over {seconds:.2} s")?;
        writeln!(f, "publishing   {:.0} messages a second", self.published_per_second)?;
        writeln!(f, "delivering   {:.0} messages a second", self.delivered_per_second)?;
        writeln!(f, "confirmed    {}", self.publish_millis)?;
        write!(f, "end to end   {}", self.end_to_end_millis)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_go_by_rank() {
        let latency = Latency::of((1..=200).rev().map(|millis| millis * 1000).collect());
        assert_eq!(latency, Latency { p50: 100.0, p90: 180.0, p99: 198.0, max: 200.0 });
    }
}
