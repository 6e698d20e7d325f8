//! The tables that `rowmq get` prints.

use std::collections::{BTreeMap, BTreeSet};

use rowmq_api::{
    ApplicationSpec, AuditEntry, BrokerInfo, Consumer, Counts, DeadLetter, GroupSpec, GroupStats,
    Named, PartitionRef, Producer, Reason, Reasons, Subscription, TokenSpec, TopicSpec, UserSpec,
    variant_name,
};

use super::{
    messages::origin_text,
    output::{or_empty, table},
};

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
            (group.paused || spec.paused).to_string(),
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
            PartitionRef::ranges(&consumer.partitions),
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
            token.spec.read.to_string(),
            manager(token),
        ]
    });
    table(["NAME", "PUBLISH", "CONSUME", "READ", "MANAGER"], rows)
}

pub fn reason_table(all: &Reasons) -> String {
    let row = |it: &Reason| {
        let last = it.latest.first();
        let at = last.map(|it| format!("{:.0}", it.dead_at));
        let id = last.map(|it| it.id);
        [it.reason.clone(), it.count.to_string(), or_empty(at), or_empty(id)]
    };
    table(["REASON", "COUNT", "LAST-AT", "LAST-ID"], all.reasons.iter().map(row))
}

pub fn producer_table(all: &[Producer]) -> String {
    let row = |it: &Producer| {
        [it.topic.to_string(), origin_text(&it.by), format!("{:.0}", it.last_seen_at)]
    };
    table(["TOPIC", "PRODUCER", "LAST-SEEN"], all.iter().map(row))
}

pub fn settings_table(all: &BTreeMap<String, String>) -> String {
    table(["SETTING", "VALUE"], all.iter().map(|(flag, value)| [flag.clone(), value.clone()]))
}

pub fn application_table(all: &[Named<ApplicationSpec>]) -> String {
    let row = |Named { name, spec, .. }: &Named<ApplicationSpec>| {
        [name.to_string(), or_empty(spec.owner.as_ref()), or_empty(spec.description.as_ref())]
    };
    table(["NAME", "OWNER", "DESCRIPTION"], all.iter().map(row))
}

pub fn user_table(all: &[Named<UserSpec>]) -> String {
    let row = |it: &Named<UserSpec>| {
        [it.name.to_string(), variant_name(it.spec.role), it.spec.applications.join(",")]
    };
    table(["NAME", "ROLE", "APPLICATIONS"], all.iter().map(row))
}

pub fn audit_table(all: &[AuditEntry]) -> String {
    let row = |it: &AuditEntry| {
        let at = format!("{:.0}", it.at);
        let object = format!("{}/{}", variant_name(it.kind), it.name);
        [at, it.by.clone(), variant_name(it.action), object, or_empty(it.count), it.detail.clone()]
    };
    table(["TIME", "BY", "ACTION", "OBJECT", "MESSAGES", "DETAIL"], all.iter().map(row))
}

fn manager<Spec>(object: &Named<Spec>) -> String {
    match &object.manager {
        Some(manager) if manager.orphaned => format!("{} (orphaned)", manager.name),
        Some(manager) => manager.name.clone(),
        None => String::new(),
    }
}
