//! Decides how many consumers a group needs. This module reads no clock and does no I/O.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use rowmq_api::{Counts, GroupStats, Mode, resource::Autoscaling};

/// The work that waits for a group's consumers.
#[derive(Clone, Copy, Debug)]
pub struct Demand {
    pub counts: Counts,
    /// The most consumers that can work at once, if the group's mode sets a limit.
    pub partition_cap: Option<u32>,
}

impl Demand {
    pub fn of(stats: &GroupStats, mode: Mode) -> Self {
        let partition_cap = match mode {
            Mode::Parallel | Mode::Ordered => None,
            _ => Some(stats.partitions.len().max(1).try_into().unwrap_or(u32::MAX)),
        };
        Self { counts: stats.counts, partition_cap }
    }

    fn max_replicas(&self, rules: &Autoscaling) -> u32 {
        self.partition_cap.map_or(rules.max_replicas, |cap| cap.min(rules.max_replicas))
    }

    fn replicas(&self, rules: &Autoscaling) -> u32 {
        let Counts { ready, in_flight, retrying, .. } = self.counts;
        let per_replica = u64::from(rules.messages_per_replica.max(1));
        // A message that waits for a retry is no load yet, but one consumer must run when the
        // message is due.
        let needed = ready.saturating_add(in_flight).div_ceil(per_replica).max(retrying.min(1));
        u32::try_from(needed)
            .unwrap_or(u32::MAX)
            .max(rules.min_replicas)
            .min(self.max_replicas(rules))
    }
}

/// The replica counts that a group has needed within its cooldown.
///
/// An entry is dropped when a later entry is at least as large. So the first entry is the peak, and
/// the number of entries is bounded by the number of replicas.
#[derive(Debug, Default)]
pub struct StabilizationWindow(VecDeque<(Instant, u32)>);

impl StabilizationWindow {
    /// Returns how many replicas a workload with `current` replicas should have. It scales up at
    /// once, and scales down only to a count that was enough for a whole cooldown. Without a
    /// `demand`, the count stays and the cooldown restarts.
    pub fn decide(
        &mut self,
        rules: &Autoscaling,
        demand: Option<Demand>,
        current: u32,
        now: Instant,
    ) -> u32 {
        let Some(demand) = demand else {
            self.0.clear();
            return current;
        };
        // Without any history, assume that the running replicas were needed until now.
        if self.0.is_empty() {
            self.0.push_back((now, current));
        }
        let cooldown = Duration::from(rules.cooldown);
        let needed = demand.replicas(rules);
        self.0.retain(|&(then, need)| need > needed && now.duration_since(then) < cooldown);
        self.0.push_back((now, needed));
        let peak = self.0.front().map_or(needed, |&(_, peak)| peak);
        peak.min(current).max(needed).min(demand.max_replicas(rules))
    }
}

#[cfg(test)]
mod tests {
    use rowmq_api::PartitionStats;
    use serde_json::json;

    use super::*;

    /// 10 messages a replica, at most 8 replicas, and a cooldown of one minute.
    fn rules(min: u32) -> Autoscaling {
        let rules = json!({"targetRef": {"name": "worker"}, "minReplicas": min, "maxReplicas": 8,
            "messagesPerReplica": 10, "cooldown": "1m"});
        serde_json::from_value(rules).unwrap()
    }

    fn demand(ready: u64, in_flight: u64, retrying: u64) -> Demand {
        Demand { counts: Counts::new(ready, in_flight, retrying, 99), partition_cap: None }
    }

    /// Returns the replicas after each sample. A sample is a time in seconds, and the number of
    /// ready messages if that is known.
    fn replicas_after<const N: usize>(
        mut current: u32,
        samples: [(u64, Option<u64>); N],
    ) -> [u32; N] {
        let (mut window, start) = (StabilizationWindow::default(), Instant::now());
        samples.map(|(second, ready)| {
            let (demand, now) =
                (ready.map(|ready| demand(ready, 0, 0)), start + Duration::from_secs(second));
            current = window.decide(&rules(0), demand, current, now);
            current
        })
    }

    #[test]
    fn ready_and_in_flight_messages_count_within_the_bounds() {
        let ready = [0, 1, 10, 11, 80, 81, u64::MAX];
        assert_eq!(ready.map(|n| demand(n, 0, 0).replicas(&rules(0))), [0, 1, 1, 2, 8, 8, 8]);
        assert_eq!(demand(15, 15, 0).replicas(&rules(0)), 3);
        assert_eq!(demand(0, 0, 0).replicas(&rules(2)), 2);
    }

    #[test]
    fn waiting_retries_keep_one_replica() {
        assert_eq!(demand(0, 0, 5000).replicas(&rules(0)), 1);
    }

    #[test]
    fn it_grows_at_once_and_shrinks_to_the_peak_of_the_cooldown() {
        let samples = [(0, 50), (10, 30), (20, 0), (59, 0), (60, 0), (70, 0), (71, 70)];
        assert_eq!(
            replicas_after(0, samples.map(|(at, ready)| (at, Some(ready)))),
            [5, 5, 5, 5, 3, 0, 7]
        );
    }

    #[test]
    fn a_new_operator_waits_a_whole_cooldown_but_keeps_to_the_maximum() {
        assert_eq!(replicas_after(20, [(0, Some(0)), (59, Some(0)), (60, Some(0))]), [8, 8, 0]);
    }

    #[test]
    fn an_unknown_backlog_keeps_the_replicas_and_restarts_the_cooldown() {
        let samples = [(0, Some(0)), (500, None), (510, Some(0)), (569, Some(0)), (570, Some(0))];
        assert_eq!(replicas_after(4, samples), [4, 4, 4, 4, 0]);
        assert_eq!(replicas_after(20, [(0, None)]), [20]);
    }

    #[test]
    fn the_partition_cap_beats_the_backlog_the_minimum_and_the_cooldown() {
        let capped = |ready, min, current| {
            let demand = Demand { partition_cap: Some(3), ..demand(ready, 0, 0) };
            StabilizationWindow::default().decide(
                &rules(min),
                Some(demand),
                current,
                Instant::now(),
            )
        };
        assert_eq!(
            [capped(999, 0, 0), capped(0, 5, 0), capped(0, 0, 6), capped(11, 0, 0)],
            [3, 3, 3, 2]
        );
    }

    #[test]
    fn modes_that_share_a_partition_have_no_cap() {
        let partition = PartitionStats::new("orders".parse().unwrap(), 0, Counts::default());
        let stats = GroupStats::new(vec![partition]);
        for mode in [Mode::Parallel, Mode::Ordered] {
            assert_eq!(Demand::of(&stats, mode).partition_cap, None);
        }
    }

    #[test]
    fn its_memory_is_bounded_by_the_replicas() {
        let (mut window, now) = (StabilizationWindow::default(), Instant::now());
        for ready in (0..1000).rev() {
            window.decide(&rules(0), Some(demand(ready, 0, 0)), 8, now);
        }
        assert_eq!(window.0.len(), 9);
    }
}
