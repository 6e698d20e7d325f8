//! How many brokers their load asks for: more at once, fewer only after a quiet spell.

use std::time::Instant;

use rowmq_api::Load;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::spec::Autoscaling;

/// Load this many percent above the target adds no broker, so that noise does not.
const TOLERANCE: u64 = 10;

/// Why there are fewer brokers than their load asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Limit {
    MaxReplicas,
    DatabaseConnections,
    DatabaseBound,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Choice {
    pub replicas: u32,
    pub limit: Option<Limit>,
}

/// One cluster's count, and what it takes to choose the next.
#[derive(Debug)]
pub struct Scaler {
    pub choice: Choice,
    lull: Option<Lull>,
}

/// An unbroken run of reports that asked for fewer brokers.
#[derive(Debug)]
struct Lull {
    since: Instant,
    most_wanted: u32,
}

impl Scaler {
    pub fn new(choice: Choice) -> Self {
        Self { choice, lull: None }
    }

    /// Takes in one report for each live broker. Without all of them the count holds still.
    pub fn observe(&mut self, policy: &Autoscaling, reports: Option<&[Load]>, now: Instant) {
        let (current, lull) = (policy.clamp(self.choice.replicas), self.lull.take());
        let Some(wanted) = reports.and_then(|reports| wanted(policy, current, reports)) else {
            self.choice.replicas = current;
            return;
        };
        self.choice = wanted;
        if wanted.replicas < current {
            let mut lull = lull.unwrap_or(Lull { since: now, most_wanted: 0 });
            lull.most_wanted = lull.most_wanted.max(wanted.replicas).min(current);
            if now.duration_since(lull.since) >= policy.scale_down_delay.duration() {
                self.choice.replicas = policy.clamp(lull.most_wanted);
            } else {
                (self.choice.replicas, self.lull) = (current, Some(lull));
            }
        }
    }
}

/// It follows the total CPU and not the mean, so brokers that are still starting, or cannot be
/// scheduled, are not asked for a second time.
fn wanted(policy: &Autoscaling, current: u32, reports: &[Load]) -> Option<Choice> {
    let per_broker = reports.iter().map(|report| report.connections).max()?;
    let target = u64::from(policy.target_millis()?);
    let total: u64 = reports.iter().map(|report| u64::from(report.cpu_millis)).sum();
    let mut replicas = u32::try_from(total.div_ceil(target)).unwrap_or(u32::MAX);
    if total * 100 <= target * u64::from(current) * (100 + TOLERANCE) {
        replicas = replicas.min(current);
    }
    let server_limit = reports.iter().filter_map(|report| report.max_connections).min();
    let budget = policy.max_database_connections.or(server_limit.map(|limit| limit - limit / 5));
    // A rolling update runs one broker more.
    let affordable = budget.map(|budget| (budget / per_broker.max(1)).saturating_sub(1));
    let is_bound = reports.iter().any(|report| report.database_bound);
    let caps = [
        (Some(policy.max_replicas), Limit::MaxReplicas),
        (affordable, Limit::DatabaseConnections),
        (is_bound.then_some(current), Limit::DatabaseBound),
    ];
    let mut choice = Choice { replicas: replicas.max(policy.min_replicas), limit: None };
    for (cap, limit) in caps {
        match cap.map(|cap| cap.max(policy.min_replicas)) {
            Some(cap) if cap < choice.replicas => {
                choice = Choice { replicas: cap, limit: Some(limit) }
            }
            _ => {}
        }
    }
    Some(choice)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use serde_json::{Value, json};

    use super::*;

    /// 500m a broker, from 1 to 20 of them, and a delay of 300 s.
    fn policy(mut changes: Value) -> Autoscaling {
        changes.as_object_mut().unwrap().entry("maxReplicas").or_insert(json!(20));
        serde_json::from_value(changes).unwrap()
    }

    fn scaler(replicas: u32) -> Scaler {
        Scaler::new(Choice { replicas, limit: None })
    }

    fn load(cpu_millis: u32) -> Load {
        let mut load = Load::default();
        (load.cpu_millis, load.connections) = (cpu_millis, 8);
        load
    }

    fn first_choice(changes: Value, current: u32, reports: &[Load]) -> (u32, Option<Limit>) {
        let mut scaler = scaler(current);
        scaler.observe(&policy(changes), Some(reports), Instant::now());
        (scaler.choice.replicas, scaler.choice.limit)
    }

    /// The count after each total CPU, reported 100 s apart.
    fn course<const N: usize>(start: u32, totals: [Option<u32>; N]) -> [u32; N] {
        let (mut scaler, mut now) = (scaler(start), Instant::now());
        totals.map(|total| {
            now += Duration::from_secs(100);
            let reports = total.map(|total| vec![load(total)]);
            scaler.observe(&policy(json!({})), reports.as_deref(), now);
            scaler.choice.replicas
        })
    }

    #[test]
    fn it_grows_at_once_but_not_for_noise_nor_twice_for_one_load() {
        assert_eq!(course(1, [550, 560, 1900, 1900, 1900].map(Some)), [1, 2, 4, 4, 4]);
    }

    #[test]
    fn it_shrinks_after_the_delay_to_the_most_that_was_needed_meanwhile() {
        assert_eq!(course(5, [0, 900, 0, 0, 0, 0, 0, 0].map(Some)), [5, 5, 5, 2, 2, 2, 2, 1]);
    }

    #[test]
    fn a_busy_or_missing_report_restarts_the_delay() {
        for interruption in [Some(1500), None] {
            let idle = Some(0);
            let totals = [idle, idle, idle, interruption, idle, idle, idle, idle];
            assert_eq!(course(3, totals), [3, 3, 3, 3, 3, 3, 3, 1]);
        }
        assert_eq!(first_choice(json!({"scaleDownDelay": "0s"}), 3, &[]), (3, None));
    }

    #[test]
    fn it_never_grows_while_the_database_is_the_bottleneck() {
        let mut waiting = load(2000);
        waiting.database_bound = true;
        let choice = first_choice(json!({}), 2, &[waiting, load(2000)]);
        assert_eq!(choice, (2, Some(Limit::DatabaseBound)));
    }

    #[test]
    fn the_connection_budget_leaves_room_for_a_rolling_update() {
        let mut busy = load(9000);
        busy.max_connections = Some(100);
        let within = |changes| first_choice(changes, 1, &[busy]);
        let limit = Some(Limit::DatabaseConnections);
        assert_eq!(within(json!({})), (9, limit));
        assert_eq!(within(json!({"maxDatabaseConnections": 32})), (3, limit));
        assert_eq!(within(json!({"maxDatabaseConnections": 1, "minReplicas": 2})), (2, limit));
    }

    #[test]
    fn the_bounds_apply_at_once() {
        let most = first_choice(json!({"maxReplicas": 3}), 9, &[load(u32::MAX)]);
        assert_eq!(most, (3, Some(Limit::MaxReplicas)));
        assert_eq!(first_choice(json!({"minReplicas": 4}), 1, &[load(0)]), (4, None));
    }
}
