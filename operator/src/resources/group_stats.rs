//! The stats in a group's status. They are rounded, because each change is a write to the API
//! server.

use rowmq_api::GroupStats;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::kinds::Definition;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct GroupStatsFields {
    /// The registered consumers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub consumers: Option<i64>,
    /// Roughly, the messages that are ready, in flight or waiting for a retry.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backlog: Option<i64>,
    /// Roughly, the dead letters.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dead_letters: Option<i64>,
    /// Whether deliveries are stopped, by `spec.paused` or by `rowmq pause`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paused: Option<bool>,
    /// Active, or why the consumers' workload is not being scaled.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub autoscaling: Option<String>,
}

impl GroupStatsFields {
    /// Returns the stats to show after a new measurement.
    pub fn updated(&self, consumers: usize, stats: &GroupStats) -> Self {
        Self {
            consumers: consumers.try_into().ok(),
            backlog: Some(rounded(self.backlog, stats.counts.backlog)),
            dead_letters: Some(rounded(self.dead_letters, stats.counts.dead)),
            paused: Some(stats.paused),
            autoscaling: self.autoscaling.clone(),
        }
    }
}

/// Keeps the `shown` value while it is within 10% of `count`, so that a count near a rounding step
/// does not flap. Otherwise rounds `count` down to two significant digits.
fn rounded(shown: Option<i64>, count: u64) -> i64 {
    let count = i64::try_from(count).unwrap_or(i64::MAX);
    let step = 10_i64.pow(count.max(10).ilog10() - 1);
    let near = |shown: &i64| shown.abs_diff(count) <= count.unsigned_abs() / 10;
    shown.filter(near).unwrap_or(count / step * step)
}

pub fn define_stats_columns(definition: Definition) -> Definition {
    definition
        .column("Consumers", "integer", ".status.consumers")
        .column("Backlog", "integer", ".status.backlog")
        .column("Dead", "integer", ".status.deadLetters")
        .wide_column("Autoscaling", "string", ".status.autoscaling")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_is_rounded_to_two_digits() {
        let shown = [0, 7, 99, 109, 12_345, u64::MAX].map(|count| rounded(None, count));
        assert_eq!(shown, [0, 7, 99, 100, 12_000, 9_200_000_000_000_000_000]);
    }

    #[test]
    fn a_count_changes_only_when_it_is_off_by_a_tenth() {
        let shown = [999, 1100, 1200, 800, 0].map(|count| rounded(Some(1000), count));
        assert_eq!(shown, [1000, 1000, 1200, 800, 0]);
        assert_eq!([rounded(Some(0), 1), rounded(Some(1), 0)], [1, 0]);
    }
}
