//! What `rowmq get` shows to people.

use std::collections::BTreeSet;

use rowmq_api::{
    BrokerInfo, Consumer, Counts, DeadLetter, GroupSpec, GroupStats, Named, PartitionRef,
    Subscription, TokenSpec, TopicSpec,
};

use super::output::table;

pub fn topic_table(topics: &[Named<TopicSpec>]) -> String {
    let rows = topics.iter().map(|topic @ Named { name, spec, .. }| {
        [
            name.to_string(),
            spec.partitions.to_string(),
            format!("{:?}", spec.routing),
            spec.priority.to_string(),
            spec.retention().to_string(),
            spec.owner.clone().unwrap_or_default(),
            manager(topic),
        ]
    });
    table(["NAME", "PARTITIONS", "ROUTING", "PRIORITY", "RETENTION", "OWNER", "MANAGER"], rows)
}

pub fn group_table(groups: &[Named<GroupSpec>], counts: &[Counts]) -> String {
    let rows = groups.iter().zip(counts).map(|(group @ Named { name, spec, .. }, counts)| {
        let topics: Vec<_> = spec.subscriptions.iter().map(|one| one.topic.as_str()).collect();
        [
            name.to_string(),
            distinct(spec, |one| format!("{:?}", spec.mode_of(one))),
            distinct(spec, |one| spec.broadcasts(one).to_string()),
            spec.paused.to_string(),
            counts.backlog.to_string(),
            counts.dead.to_string(),
            topics.join(","),
            manager(group),
        ]
    });
    table(["NAME", "MODE", "BROADCAST", "PAUSED", "BACKLOG", "DEAD", "TOPICS", "MANAGER"], rows)
}

/// The values that a group's subscriptions have, each once.
fn distinct(spec: &GroupSpec, value: impl Fn(&Subscription) -> String) -> String {
    let values: BTreeSet<_> = spec.subscriptions.iter().map(value).collect();
    Vec::from_iter(values).join(",")
}

pub fn stats_table(stats: &GroupStats) -> String {
    let rows = stats.partitions.iter().map(|partition| {
        let counts = partition.counts;
        [
            partition.topic.to_string(),
            partition.partition.to_string(),
            partition.consumer.as_ref().map(ToString::to_string).unwrap_or_default(),
            counts.ready.to_string(),
            counts.in_flight.to_string(),
            counts.retrying.to_string(),
            counts.dead.to_string(),
            counts.expired.to_string(),
            format!("{:.0}s", counts.oldest_ready_seconds),
        ]
    });
    table(
        [
            "TOPIC",
            "PARTITION",
            "CONSUMER",
            "READY",
            "IN-FLIGHT",
            "RETRYING",
            "DEAD",
            "EXPIRED",
            "OLDEST",
        ],
        rows,
    )
}

pub fn dead_letter_table(letters: &[DeadLetter]) -> String {
    let rows = letters.iter().map(|letter| {
        [
            letter.id.to_string(),
            letter.topic.to_string(),
            letter.key.clone().unwrap_or_default(),
            letter.attempts.to_string(),
            format!("{:.0}", letter.dead_at),
            letter.reason.clone().unwrap_or_default(),
        ]
    });
    table(["ID", "TOPIC", "KEY", "ATTEMPTS", "DEAD-AT", "REASON"], rows)
}

pub fn consumer_table(consumers: &[Consumer]) -> String {
    let rows = consumers.iter().map(|consumer| {
        let labels = consumer.labels.iter().map(|(name, value)| format!("{name}={value}"));
        [
            consumer.id.to_string(),
            format!("{:.0}", consumer.last_seen_at),
            partitions(&consumer.partitions),
            labels.collect::<Vec<_>>().join(","),
        ]
    });
    table(["ID", "LAST-SEEN", "PARTITIONS", "LABELS"], rows)
}

/// Such as `mail:0;orders:0-2,5`.
fn partitions(sorted: &[PartitionRef]) -> String {
    let topics = sorted.chunk_by(|one, next| one.topic == next.topic).map(|of_topic| {
        let runs =
            of_topic.chunk_by(|one, next| next.partition.checked_sub(one.partition) == Some(1));
        let runs = runs.map(|run| match run {
            [first, .., last] => format!("{}-{}", first.partition, last.partition),
            _ => run[0].partition.to_string(),
        });
        format!("{}:{}", of_topic[0].topic, Vec::from_iter(runs).join(","))
    });
    Vec::from_iter(topics).join(";")
}

pub fn broker_table(brokers: &[BrokerInfo]) -> String {
    let rows = brokers.iter().map(|broker| {
        [
            broker.id.clone(),
            broker.url.clone().unwrap_or_default(),
            broker.version.clone(),
            format!("{:.0}", broker.started_at),
            broker.load.map(|load| format!("{}m", load.cpu_millis)).unwrap_or_default(),
        ]
    });
    table(["ID", "URL", "VERSION", "STARTED", "CPU"], rows)
}

pub fn token_table(tokens: &[Named<TokenSpec>]) -> String {
    let rows = tokens.iter().map(|token| {
        [
            token.name.to_string(),
            token.spec.publish.join(","),
            token.spec.consume.join(","),
            manager(token),
        ]
    });
    table(["NAME", "PUBLISH", "CONSUME", "MANAGER"], rows)
}

fn manager<Spec>(object: &Named<Spec>) -> String {
    match &object.manager {
        Some(manager) if manager.orphaned => format!("{} (orphaned)", manager.name),
        Some(manager) => manager.name.clone(),
        None => String::new(),
    }
}
