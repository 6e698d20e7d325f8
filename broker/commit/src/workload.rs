//! Counts the committed work of each target, to find the topic that keeps a broker busiest.

use std::{collections::HashMap, time::Duration};

use rowmq_api::{BusiestTopic, Name, affinity::OWN_COMMIT_BYTES};
use rowmq_store::Catalog;

use crate::job::{Job, Target, Work};

/// Further targets count only in the total. A busy target is in most batches, so it comes early.
const MAX_TARGETS: usize = 4096;

/// The batches that have committed in some period.
#[derive(Debug, Default)]
pub struct Workload {
    batches: u32,
    time: Duration,
    weight: u64,
    targets: HashMap<Target, Share>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Share {
    /// The time of the batches that the target was in.
    time: Duration,
    weight: u64,
    /// The part of `weight` that is in large publishes.
    large_weight: u64,
}

impl Workload {
    /// The jobs of one target must be next to each other.
    pub(crate) fn record(&mut self, jobs: &[Job], time: Duration) {
        self.batches = self.batches.saturating_add(1);
        self.time += time;
        for jobs in jobs.chunk_by(|one, next| one.target == next.target) {
            let (target, weight) = (&jobs[0].target, weight_of(jobs.iter()));
            self.weight += weight;
            if self.targets.len() < MAX_TARGETS && !self.targets.contains_key(target) {
                self.targets.insert(target.clone(), Share::default());
            }
            let Some(share) = self.targets.get_mut(target) else { continue };
            share.time += time;
            share.weight += weight;
            share.large_weight += weight_of(jobs.iter().filter(|job| {
                matches!(job.work, Work::Publish(_)) && job.weight >= OWN_COMMIT_BYTES
            }));
        }
    }

    pub fn mean_batch_time(&self) -> Duration {
        self.time / self.batches.max(1)
    }

    /// The topic with the most work that no other broker could share. `period` is the time in which
    /// the batches ran.
    pub fn busiest_topic(&self, catalog: &Catalog, period: Duration) -> Option<BusiestTopic> {
        let partitions = |topic: &Name| Some(catalog.topics.get(topic)?.spec.partitions);
        let topics = |group: &Name| {
            let subscriptions = catalog.groups.get(group).map(|it| &it.spec.subscriptions);
            subscriptions.into_iter().flatten().map(|it| it.topic.clone()).collect()
        };
        self.busiest(partitions, topics, period)
    }

    fn busiest(
        &self,
        partitions_of: impl Fn(&Name) -> Option<u32>,
        topics_of: impl Fn(&Name) -> Vec<Name>,
        period: Duration,
    ) -> Option<BusiestTopic> {
        let published =
            |topic: &Name| self.targets.get(&Target::Topic(topic.clone())).map(|it| it.weight);
        let mut topics = HashMap::<Name, Share>::new();
        for (target, share) in &self.targets {
            let topic = match target {
                Target::Topic(topic) => Some(topic.clone()),
                // All jobs of a group run on one broker, so they count for one of its topics.
                Target::Group(group) => topics_of(group).into_iter().max_by_key(published),
                Target::Producer(_) => None,
            };
            let Some(topic) = topic else { continue };
            let can_spread = partitions_of(&topic).is_some_and(|count| count > 1);
            let sum = topics.entry(topic).or_default();
            sum.weight += share.weight - if can_spread { share.large_weight } else { 0 };
            // A topic and its groups are often in the same batches, so their times do not add up.
            sum.time = sum.time.max(share.time);
        }
        let (name, share) = topics.into_iter().max_by_key(|(_, share)| share.weight)?;
        let percent = |part: f64| (part.min(1.0) * 100.0).round() as u32;
        let mut topic = BusiestTopic::new(name.clone(), partitions_of(&name)?);
        topic.work_percent = percent(share.weight as f64 / self.weight.max(1) as f64);
        topic.time_percent = percent(share.time.div_duration_f64(period));
        Some(topic)
    }
}

fn weight_of<'a>(jobs: impl Iterator<Item = &'a Job>) -> u64 {
    jobs.map(|job| job.weight as u64).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn name(text: &str) -> Name {
        text.parse().unwrap()
    }

    fn job(target: Target, weight: usize) -> Job {
        Job { weight, ..Job::new(target, Work::ProcessTimers) }
    }

    /// In 10 s. Every group subscribes to the topics `a` and `b`.
    fn busiest(workload: &Workload, partitions: u32) -> (String, u32, u32) {
        let topics = |_: &Name| vec![name("a"), name("b")];
        let topic = workload.busiest(|_| Some(partitions), topics, 10 * SECOND).unwrap();
        (topic.name.to_string(), topic.work_percent, topic.time_percent)
    }

    #[test]
    fn a_group_counts_for_the_busiest_of_its_topics() {
        let topic = |text, weight| job(Target::Topic(name(text)), weight);
        let group = || job(Target::Group(name("g")), 20);
        let mut workload = Workload::default();
        workload.record(&[topic("a", 10), topic("a", 10), group()], 4 * SECOND);
        workload.record(&[topic("b", 10), topic("c", 30), group()], 2 * SECOND);
        assert_eq!(busiest(&workload, 1), ("a".to_owned(), 60, 60));
        assert_eq!(workload.mean_batch_time(), 3 * SECOND);
    }

    #[test]
    fn large_publishes_are_bound_to_one_broker_only_by_a_single_partition() {
        let share = Share { time: 20 * SECOND, weight: 100, large_weight: 90 };
        let targets = [(Target::Topic(name("a")), share)].into();
        let workload = Workload { weight: 100, targets, ..Workload::default() };
        assert_eq!(busiest(&workload, 1), ("a".to_owned(), 100, 100));
        assert_eq!(busiest(&workload, 2), ("a".to_owned(), 10, 100));
    }

    #[test]
    fn targets_beyond_the_limit_count_only_in_the_total() {
        let mut workload = Workload::default();
        for number in 0..2 * MAX_TARGETS {
            let other = job(Target::Topic(name(&format!("t{number}"))), 1);
            workload.record(&[job(Target::Topic(name("a")), 1), other], Duration::ZERO);
        }
        assert_eq!(workload.targets.len(), MAX_TARGETS);
        assert_eq!(busiest(&workload, 1), ("a".to_owned(), 50, 0));
    }
}
