//! How many consumers a group needs. Nothing here reads a clock or a socket.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use rowmq_api::{Counts, GroupStats, Mode, resource::Autoscaling};

/// What a group has to do.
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

    fn most(&self, rules: &Autoscaling) -> u32 {
        self.partition_cap.map_or(rules.max_replicas, |cap| cap.min(rules.max_replicas))
    }

    fn replicas(&self, rules: &Autoscaling) -> u32 {
        let Counts { ready, in_flight, retrying, .. } = self.counts;
        let share = u64::from(rules.messages_per_replica.max(1));
        // A retry is no load yet, but somebody has to be there when it falls due.
        let needed = ready.saturating_add(in_flight).div_ceil(share).max(retrying.min(1));
        u32::try_from(needed).unwrap_or(u32::MAX).max(rules.min_replicas).min(self.most(rules))
    }
}

/// The replicas that a group has needed within its cool-down.
///
/// A need is dropped once a later one is as great, so the first is the peak and there are never
/// more entries than replicas.
#[derive(Debug, Default)]
pub struct Needs(VecDeque<(Instant, u32)>);

impl Needs {
    /// The replicas that a workload of `current` should have: more at once, and fewer only when
    /// they have been enough for a whole cool-down. Without a `demand` it holds still.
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
        // For all that is known, the running replicas were needed until just now.
        if self.0.is_empty() {
            self.0.push_back((now, current));
        }
        let cooldown = Duration::from(rules.cooldown);
        let needed = demand.replicas(rules);
        self.0.retain(|&(then, need)| need > needed && now.duration_since(then) < cooldown);
        self.0.push_back((now, needed));
        let peak = self.0.front().map_or(needed, |&(_, peak)| peak);
        peak.min(current).max(needed).min(demand.most(rules))
    }
}

#[cfg(test)]
mod tests {
    use rowmq_api::PartitionStats;
    use serde_json::json;

    use super::*;

    /// 10 messages a replica, at most 8 replicas, and a minute of cool-down.
    fn rules(min: u32) -> Autoscaling {
        let rules = json!({"targetRef": {"name": "worker"}, "minReplicas": min, "maxReplicas": 8,
            "messagesPerReplica": 10, "cooldown": "1m"});
        serde_json::from_value(rules).unwrap()
    }

    fn demand(ready: u64, in_flight: u64, retrying: u64) -> Demand {
        Demand { counts: Counts::new(ready, in_flight, retrying, 99), partition_cap: None }
    }

    /// The replicas after each look, given its second and the ready messages if they are known.
    fn follow<const N: usize>(mut current: u32, looks: [(u64, Option<u64>); N]) -> [u32; N] {
        let (mut needs, start) = (Needs::default(), Instant::now());
        looks.map(|(second, ready)| {
            let (demand, now) =
                (ready.map(|ready| demand(ready, 0, 0)), start + Duration::from_secs(second));
            current = needs.decide(&rules(0), demand, current, now);
            current
        })
    }

    #[test]
    fn ready_and_held_messages_count_within_the_bounds() {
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
        let looks = [(0, 50), (10, 30), (20, 0), (59, 0), (60, 0), (70, 0), (71, 70)];
        assert_eq!(follow(0, looks.map(|(at, ready)| (at, Some(ready)))), [5, 5, 5, 5, 3, 0, 7]);
    }

    #[test]
    fn a_new_operator_waits_a_whole_cooldown_but_keeps_to_the_maximum() {
        assert_eq!(follow(20, [(0, Some(0)), (59, Some(0)), (60, Some(0))]), [8, 8, 0]);
    }

    #[test]
    fn an_unknown_figure_holds_still_and_restarts_the_cooldown() {
        let looks = [(0, Some(0)), (500, None), (510, Some(0)), (569, Some(0)), (570, Some(0))];
        assert_eq!(follow(4, looks), [4, 4, 4, 4, 0]);
        assert_eq!(follow(20, [(0, None)]), [20]);
    }

    #[test]
    fn the_partition_cap_beats_the_backlog_the_minimum_and_the_cooldown() {
        let capped = |ready, min, current| {
            let demand = Demand { partition_cap: Some(3), ..demand(ready, 0, 0) };
            Needs::default().decide(&rules(min), Some(demand), current, Instant::now())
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
        let (mut needs, now) = (Needs::default(), Instant::now());
        for ready in (0..1000).rev() {
            needs.decide(&rules(0), Some(demand(ready, 0, 0)), 8, now);
        }
        assert_eq!(needs.0.len(), 9);
    }
}
