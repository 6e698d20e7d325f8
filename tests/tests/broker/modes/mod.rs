//! The ways in which a group can get its messages: modes, filters, limits and seeking.

mod broadcast;
mod context;
mod filters;
mod limits;
mod outages;
mod overrides;
mod priority;
mod rerouting;
mod routing;
mod seek;
mod serial;

use serde_json::{Value, json};

use crate::rig::*;

/// One named consumer of a group.
struct Member {
    group: Group,
    name: &'static str,
}

impl Member {
    /// Registers for longer than any test runs.
    async fn join(group: &Group, name: &'static str) -> Self {
        group.register(name, json!({"ttl": "1h"})).await.ok();
        Self { group: group.clone(), name }
    }

    async fn take(&self, count: usize) -> Vec<Value> {
        self.group.take_with(count, json!({"consumer": self.name})).await
    }

    /// Receives and acks exactly `count` messages.
    async fn consume(&self, count: usize) -> Vec<Value> {
        let mut done = Vec::new();
        while done.len() < count {
            let request = json!({"consumer": self.name, "max": count - done.len(), "wait": "90s"});
            let batch = self.group.receive(request).await;
            assert!(!batch.is_empty(), "{} got {} of {count} messages", self.name, done.len());
            self.group.ack(&batch).await;
            done.extend(batch);
        }
        done
    }

    async fn assert_nothing_comes(&self) {
        let request = json!({"consumer": self.name, "wait": format!("{}ms", QUIET.as_millis())});
        assert_eq!(self.group.receive(request).await, NOTHING, "{} got something", self.name);
    }

    /// Lets the registration run out, as if the consumer had died.
    async fn expire(self) {
        self.group.register(self.name, json!({"ttl": "1s"})).await.ok();
        let is_gone = async || !self.group.consumer_ids().await.iter().any(|id| id == self.name);
        rowmq_tests::eventually("the registration has expired", is_gone).await;
    }
}

const NOTHING: [Value; 0] = [];

/// The bodies of numbered messages, in the order in which they came.
fn sequence(messages: &[Value]) -> Vec<u64> {
    integers(messages, "body")
}

/// One field of each partition in a group's stats.
async fn per_partition(group: &Group, field: &str) -> Vec<u64> {
    integers(&list(group.stats().await, "partitions"), field)
}

/// Settings for a group with one subscription, to `orders`.
fn subscription(fields: Value) -> Value {
    json!({"subscriptions": [merged(json!({"topic": "orders"}), fields)]})
}
