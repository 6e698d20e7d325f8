//! The topics and groups of a trial: one of each mode, a broadcast, and those whose rules change.

use std::time::Duration;

use serde_json::{Value, json};

use super::history::{Order, Presence, Reader, Rules, TAGS};
use crate::Http;

pub(super) const LEASE: Duration = Duration::from_secs(1);
pub(super) const MESSAGE_BYTES: usize = 1000;

#[derive(Clone, Copy)]
pub(super) struct Topic {
    pub name: &'static str,
    partitions: u32,
    pub keys: u32,
    /// Its share of the batches.
    pub weight: u32,
}

/// Where rules change there are few keys, as the next message of a key shows the checker by when a
/// message has been dealt with.
pub(super) const EVENTS: Topic = Topic { name: "events", partitions: 1, keys: 8, weight: 1 };
pub(super) const OFFERS: Topic = Topic { name: "offers", partitions: 2, keys: 8, weight: 1 };
pub(super) const ORDERS: Topic = Topic { name: "orders", partitions: 4, keys: 200, weight: 8 };
pub(super) const TOPICS: [Topic; 5] = [
    ORDERS,
    // `Serial` has one consumer at work, so it gets few.
    Topic { name: "ledger", partitions: 1, keys: 200, weight: 1 },
    Topic { name: "news", partitions: 2, keys: 200, weight: 1 },
    EVENTS,
    OFFERS,
];

/// Places in [`READERS`].
pub(super) const FILTERED: usize = 5;
pub(super) const LIMITED: usize = 6;
pub(super) const RECREATED: usize = 7;
pub(super) const EXPIRING: usize = 8;

/// Each with its number of consumers.
pub(super) const READERS: [(Reader, usize); 9] = [
    (Reader::new("parallel", "orders", Order::None), 4),
    (Reader::new("ordered", "orders", Order::ByKey), 4),
    (Reader::new("serial", "ledger", Order::Total), 2),
    (Reader { member: Some("east"), ..Reader::new("broadcast", "news", Order::ByKey) }, 1),
    (Reader { member: Some("west"), ..Reader::new("broadcast", "news", Order::ByKey) }, 1),
    // A second consumer would read on under the new filter while the first is held up with the old.
    (Reader::new("filtered", "events", Order::ByKey), 1),
    (Reader::new("limited", "events", Order::None), 2),
    (Reader::new("recreated", "events", Order::ByKey), 2),
    (Reader::new("expiring", "offers", Order::ByKey), 1),
];

pub(super) async fn declare(http: &Http) {
    for topic in TOPICS {
        http.put(&format!("/v1/topics/{}", topic.name), topic_spec(topic, &Rules::PLAIN))
            .await
            .ok();
    }
    for (reader @ Reader { group, member, .. }, _) in READERS {
        http.put(&format!("/v1/groups/{group}"), group_spec(reader, &Rules::PLAIN)).await.ok();
        if let Some(member) = member {
            let path = format!("/v1/registry/groups/{group}/consumers/{member}");
            http.put(&path, json!({"ttl": "1h"})).await.ok();
        }
    }
}

pub(super) fn topic_spec(topic: Topic, rules: &Rules) -> Value {
    // The archive is compacted and removed under the faults too.
    let retention = if topic.name == ORDERS.name { "1m" } else { "0s" };
    json!({
        "partitions": topic.partitions,
        "maxMessageBytes": MESSAGE_BYTES,
        "dedupWindow": "1h",
        "ttl": rules.ttl.map(|ttl| format!("{}ms", ttl / 1000)),
        "archive": {"retention": retention},
    })
}

pub(super) fn group_spec(reader: Reader, rules: &Rules) -> Value {
    let tags = (0..TAGS.len()).filter(|tag| rules.tags & (1 << tag) != 0).map(|tag| TAGS[tag]);
    let (topic, tags) = (reader.topic, Vec::from_iter(tags));
    // Both ways of filtering get their turn.
    let subscription = match tags[..] {
        // A group needs a subscription, and this topic does not exist.
        _ if rules.presence != Presence::Subscribed => json!({"topic": "nothing"}),
        [_] => json!({"topic": topic, "tags": tags}),
        [one, other] => json!({"topic": topic, "filter": format!("tag IN ('{one}', '{other}')")}),
        _ => json!({"topic": topic}),
    };
    json!({
        "subscriptions": [subscription],
        "mode": (["Parallel", "Ordered", "Serial"][reader.order as usize]),
        "broadcast": reader.member.is_some(),
        "startAt": "Latest",
        "lease": format!("{}ms", LEASE.as_millis()),
        "retry": {"maxAttempts": 0},
        "paused": rules.is_paused,
        "maxInFlight": rules.max_in_flight,
        "rateLimit": rules.rate.map(|rate| json!({"messages": rate, "per": "1s"})),
    })
}
