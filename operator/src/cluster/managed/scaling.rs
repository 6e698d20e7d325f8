//! Decides how many brokers the load needs. It scales up at once, and scales down only after a
//! delay.

use std::time::Instant;

use super::bottleneck::{self, Report};
use crate::resources::cluster::{Autoscaling, Bottleneck, Limit};

/// A load of up to this many percent above the target adds no broker, so that noise causes no
/// scaling.
const TOLERANCE_PERCENT: u64 = 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScaleDecision {
    pub replicas: u32,
    pub limit: Option<Limit>,
    pub bottleneck: Option<Bottleneck>,
}

/// One cluster's current decision, and the history that the next decision needs.
#[derive(Debug)]
pub struct Scaler {
    pub decision: ScaleDecision,
    scale_down: Option<ScaleDownWindow>,
}

/// A period in which every sample asked for fewer brokers.
#[derive(Debug)]
struct ScaleDownWindow {
    since: Instant,
    most_wanted: u32,
}

impl Scaler {
    pub fn new(decision: ScaleDecision) -> Self {
        Self { decision, scale_down: None }
    }

    /// Updates the decision from one load report for each live broker. If `reports` is `None`, the
    /// count stays, no bottleneck is named, and the scale-down delay restarts.
    pub fn observe(&mut self, policy: &Autoscaling, reports: Option<&[Report]>, now: Instant) {
        let (current, scale_down) = (policy.clamp(self.decision.replicas), self.scale_down.take());
        let Some(wanted) = reports.and_then(|reports| wanted(policy, current, reports)) else {
            (self.decision.replicas, self.decision.bottleneck) = (current, None);
            return;
        };
        let wanted_replicas = wanted.replicas;
        self.decision = wanted;
        if wanted_replicas < current {
            let mut scale_down =
                scale_down.unwrap_or(ScaleDownWindow { since: now, most_wanted: 0 });
            scale_down.most_wanted = scale_down.most_wanted.max(wanted_replicas).min(current);
            if now.duration_since(scale_down.since) >= policy.scale_down_delay.duration() {
                self.decision.replicas = policy.clamp(scale_down.most_wanted);
            } else {
                (self.decision.replicas, self.scale_down) = (current, Some(scale_down));
            }
        }
    }
}

/// Returns the count that the load asks for. It uses the total CPU and not the mean, so that
/// brokers which are still starting, or cannot be scheduled, are not requested a second time.
fn wanted(policy: &Autoscaling, current: u32, reports: &[Report]) -> Option<ScaleDecision> {
    let loads = || reports.iter().map(|report| report.load);
    let per_broker = loads().map(|load| load.connections).max()?;
    let target = u64::from(policy.target_millis()?);
    let total: u64 = loads().map(|load| u64::from(load.cpu_millis)).sum();
    let mut replicas = u32::try_from(total.div_ceil(target)).unwrap_or(u32::MAX);
    if total * 100 <= target * u64::from(current) * (100 + TOLERANCE_PERCENT) {
        replicas = replicas.min(current);
    }
    // CPU that cannot move adds no broker. It removes none either, because that would add to the
    // work of the broker which has it.
    let immovable: u64 = reports.iter().map(|report| report.immovable_millis(target)).sum();
    if immovable > 0 {
        let useful = ((total - immovable) * 100).div_ceil(target * (100 + TOLERANCE_PERCENT));
        replicas = replicas.min(u32::try_from(useful).unwrap_or(u32::MAX).max(current));
    }
    let server_limit = loads().filter_map(|load| load.max_connections).min();
    let budget = policy.max_database_connections.or(server_limit.map(|limit| limit - limit / 5));
    // Leave room for the extra broker of a rolling update.
    let affordable = budget.map(|budget| (budget / per_broker.max(1)).saturating_sub(1));
    let is_bound = loads().any(|load| load.database_bound);
    let caps = [
        (Some(policy.max_replicas), Limit::MaxReplicas),
        (affordable, Limit::DatabaseConnections),
        (is_bound.then_some(current), Limit::DatabaseBound),
    ];
    let mut decision = ScaleDecision {
        replicas: replicas.max(policy.min_replicas),
        limit: None,
        bottleneck: bottleneck::find(reports, target),
    };
    for (cap, limit) in caps {
        match cap.map(|cap| cap.max(policy.min_replicas)) {
            Some(cap) if cap < decision.replicas => {
                (decision.replicas, decision.limit) = (cap, Some(limit));
            }
            _ => {}
        }
    }
    Some(decision)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rowmq_api::{BusiestTopic, Load};
    use serde_json::{Value, json};

    use super::*;

    /// 500m a broker, from 1 to 20 of them, and a delay of 300 s.
    fn policy(mut changes: Value) -> Autoscaling {
        changes.as_object_mut().unwrap().entry("maxReplicas").or_insert(json!(20));
        serde_json::from_value(changes).unwrap()
    }

    fn scaler(replicas: u32) -> Scaler {
        Scaler::new(ScaleDecision { replicas, limit: None, bottleneck: None })
    }

    fn load(cpu_millis: u32) -> Report {
        let mut load = Load::default();
        (load.cpu_millis, load.connections) = (cpu_millis, 8);
        Report { load, busiest_topic: None }
    }

    /// A broker whose busiest topic has one partition, and these percentages of work and of time.
    fn with_topic(cpu_millis: u32, work_percent: u32, time_percent: u32) -> Report {
        let mut topic = BusiestTopic::new("orders".parse().unwrap(), 1);
        (topic.work_percent, topic.time_percent) = (work_percent, time_percent);
        Report { busiest_topic: Some(topic), ..load(cpu_millis) }
    }

    /// The count with no delay of scaling down, and the bottleneck as the status has it.
    fn verdict(current: u32, reports: &[Report]) -> (u32, Value) {
        let mut scaler = scaler(current);
        scaler.observe(&policy(json!({"scaleDownDelay": "0s"})), Some(reports), Instant::now());
        (scaler.decision.replicas, json!(scaler.decision.bottleneck))
    }

    fn single_partition() -> Value {
        json!({"kind": "SinglePartition", "topic": "orders"})
    }

    fn first_decision(changes: Value, current: u32, reports: &[Report]) -> (u32, Option<Limit>) {
        let mut scaler = scaler(current);
        scaler.observe(&policy(changes), Some(reports), Instant::now());
        (scaler.decision.replicas, scaler.decision.limit)
    }

    /// Returns the count after each sample of the total CPU. The samples are 100 s apart.
    fn replicas_after<const N: usize>(start: u32, totals: [Option<u32>; N]) -> [u32; N] {
        let (mut scaler, mut now) = (scaler(start), Instant::now());
        totals.map(|total| {
            now += Duration::from_secs(100);
            let reports = total.map(|total| vec![load(total)]);
            scaler.observe(&policy(json!({})), reports.as_deref(), now);
            scaler.decision.replicas
        })
    }

    #[test]
    fn it_grows_at_once_but_not_for_noise_nor_twice_for_one_load() {
        assert_eq!(replicas_after(1, [550, 560, 1900, 1900, 1900].map(Some)), [1, 2, 4, 4, 4]);
    }

    #[test]
    fn it_shrinks_after_the_delay_to_the_most_that_was_needed_meanwhile() {
        assert_eq!(
            replicas_after(5, [0, 900, 0, 0, 0, 0, 0, 0].map(Some)),
            [5, 5, 5, 2, 2, 2, 2, 1]
        );
    }

    #[test]
    fn a_busy_or_missing_report_restarts_the_delay() {
        for interruption in [Some(1500), None] {
            let idle = Some(0);
            let totals = [idle, idle, idle, interruption, idle, idle, idle, idle];
            assert_eq!(replicas_after(3, totals), [3, 3, 3, 3, 3, 3, 3, 1]);
        }
        assert_eq!(first_decision(json!({"scaleDownDelay": "0s"}), 3, &[]), (3, None));
    }

    #[test]
    fn it_never_grows_while_the_database_is_the_bottleneck() {
        let mut waiting = load(2000);
        waiting.load.database_bound = true;
        let decision = first_decision(json!({}), 2, &[waiting, load(2000)]);
        assert_eq!(decision, (2, Some(Limit::DatabaseBound)));
    }

    #[test]
    fn a_slow_database_is_named_even_if_the_cpu_asks_for_no_broker() {
        let mut waiting = with_topic(100, 100, 100);
        waiting.load.database_bound = true;
        let mut scaler = scaler(1);
        scaler.observe(&policy(json!({})), Some(&[waiting]), Instant::now());
        assert_eq!(json!(scaler.decision.bottleneck), json!({"kind": "Database"}));
        assert_eq!((scaler.decision.replicas, scaler.decision.limit), (1, None));
        scaler.observe(&policy(json!({})), None, Instant::now());
        assert_eq!(scaler.decision.bottleneck, None);
    }

    #[test]
    fn the_commits_of_one_topic_add_no_broker_and_remove_none() {
        let mut busy = with_topic(1400, 98, 95);
        assert_eq!(verdict(1, &[busy.clone()]), (1, single_partition()));
        assert_eq!(verdict(3, &[busy.clone(), load(10), load(10)]), (3, single_partition()));
        busy.busiest_topic.as_mut().unwrap().partitions = 16;
        assert_eq!(verdict(1, &[busy]), (1, json!({"kind": "SingleTopic", "topic": "orders"})));
    }

    #[test]
    fn work_that_can_move_adds_brokers() {
        assert_eq!(verdict(1, &[with_topic(1400, 10, 100)]), (3, Value::Null), "many topics");
        assert_eq!(verdict(1, &[with_topic(1400, 100, 30)]), (3, Value::Null), "few commits");
        assert_eq!(verdict(1, &[with_topic(1400, 60, 100)]), (2, single_partition()));
        let forwarding = [with_topic(1400, 100, 100), load(1000)];
        assert_eq!(verdict(2, &forwarding), (3, single_partition()));
    }

    #[test]
    fn a_broker_that_is_short_of_cpu_gets_one_more_and_no_third_while_that_is_idle() {
        let mut short = with_topic(4000, 99, 100);
        short.load.cpu_bound = true;
        assert_eq!(verdict(1, &[short.clone()]).0, 2);
        assert_eq!(verdict(2, &[short.clone(), load(20)]), (2, single_partition()));
        assert_eq!(verdict(2, &[short, load(1000)]).0, 4);
    }

    #[test]
    fn the_connection_budget_leaves_room_for_a_rolling_update() {
        let mut busy = load(9000);
        busy.load.max_connections = Some(100);
        let within = |changes| first_decision(changes, 1, std::slice::from_ref(&busy));
        let limit = Some(Limit::DatabaseConnections);
        assert_eq!(within(json!({})), (9, limit));
        assert_eq!(within(json!({"maxDatabaseConnections": 32})), (3, limit));
        assert_eq!(within(json!({"maxDatabaseConnections": 1, "minReplicas": 2})), (2, limit));
    }

    #[test]
    fn the_bounds_apply_at_once() {
        let most = first_decision(json!({"maxReplicas": 3}), 9, &[load(u32::MAX)]);
        assert_eq!(most, (3, Some(Limit::MaxReplicas)));
        assert_eq!(first_decision(json!({"minReplicas": 4}), 1, &[load(0)]), (4, None));
    }
}
