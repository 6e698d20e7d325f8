//! What `rowmq get` shows to people.

use rowmq_api::{
    BrokerInfo, Consumer, Counts, DeadLetter, GroupSpec, GroupStats, Named, TokenSpec, TopicSpec,
};

use super::output::table;

pub fn topic_table(topics: &[Named<TopicSpec>]) -> String {
    let rows = topics.iter().map(|topic @ Named { name, spec, .. }| {
        [
            name.to_string(),
            spec.partitions.to_string(),
            format!("{:?}", spec.routing),
            spec.retention().to_string(),
            spec.owner.clone().unwrap_or_default(),
            manager(topic),
        ]
    });
    table(["NAME", "PARTITIONS", "ROUTING", "RETENTION", "OWNER", "MANAGER"], rows)
}

pub fn group_table(groups: &[Named<GroupSpec>], counts: &[Counts]) -> String {
    let rows = groups.iter().zip(counts).map(|(group @ Named { name, spec, .. }, counts)| {
        let topics: Vec<_> = spec.subscriptions.iter().map(|one| one.topic.as_str()).collect();
        [
            name.to_string(),
            format!("{:?}", spec.mode),
            spec.paused.to_string(),
            counts.backlog.to_string(),
            counts.dead.to_string(),
            topics.join(","),
            manager(group),
        ]
    });
    table(["NAME", "MODE", "PAUSED", "BACKLOG", "DEAD", "TOPICS", "MANAGER"], rows)
}

pub fn stats_table(stats: &GroupStats) -> String {
    let rows = stats.partitions.iter().map(|partition| {
        let counts = partition.counts;
        [
            partition.topic.to_string(),
            partition.partition.to_string(),
            counts.ready.to_string(),
            counts.in_flight.to_string(),
            counts.retrying.to_string(),
            counts.dead.to_string(),
            format!("{:.0}s", counts.oldest_ready_seconds),
        ]
    });
    table(["TOPIC", "PARTITION", "READY", "IN-FLIGHT", "RETRYING", "DEAD", "OLDEST"], rows)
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
            consumer.partitions.len().to_string(),
            labels.collect::<Vec<_>>().join(","),
        ]
    });
    table(["ID", "LAST-SEEN", "PARTITIONS", "LABELS"], rows)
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
