//! Actions on messages, and seeks.

mod erasure;
mod figures;
mod once;
mod one_group;
mod reasons;
mod seek;
mod shared;

use reqwest::Method;
use rowmq_tests::{Answer, Broker, Dialect, Http, rig::*};
use serde_json::{Value, json};

/// The topic `orders` with the groups `billing` and `audit`. On a database server, the admin uses
/// another broker than the producers and the consumers.
struct Scene {
    rig: Rig,
    topic: Topic,
    billing: Group,
    audit: Group,
    admin: Admin,
    _second_broker: Option<Broker>,
}

impl Scene {
    async fn start(dialect: Dialect) -> Self {
        Self::with(dialect, json!({})).await
    }

    /// `settings` are those of `billing`.
    async fn with(dialect: Dialect, settings: Value) -> Self {
        let (rig, topic, billing) = Rig::with_group(dialect, settings).await;
        let audit = rig.add_group("audit", json!({})).await;
        let second = match dialect {
            Dialect::Sqlite => None,
            _ => Some(rig.add_broker().await),
        };
        let admin = Admin(second.as_ref().unwrap_or(&rig.broker).http().clone());
        Self { rig, topic, billing, audit, admin, _second_broker: second }
    }

    /// Publishes messages with these bodies, and makes them dead letters of `billing`.
    async fn fail(&self, bodies: &str, reason: &str) -> Vec<String> {
        let ids = self.topic.publish(plain(bodies)).await;
        kill(&self.billing, ids.len(), reason).await;
        ids
    }
}

/// Makes dead letters of the group's next `count` messages.
async fn kill(group: &Group, count: usize, reason: &str) {
    group.nack(&group.take(count).await, json!({"dead": true, "reason": reason})).await;
}

/// Messages without keys, whose bodies are these words.
fn plain(words: &str) -> impl Iterator<Item = Value> {
    words.split(' ').map(|word| json!({"body": word}))
}

/// The routes of stored messages on one broker.
struct Admin(Http);

impl Admin {
    async fn get(&self, id_and_query: &str) -> Value {
        self.0.get(&format!("/v1/messages/{id_and_query}")).await.ok()
    }

    async fn patch(&self, id: &str, patch: Value) -> Answer {
        self.0.send(Method::PATCH, &format!("/v1/messages/{id}"), patch.to_string()).await
    }

    /// The bodies that a search finds, sorted.
    async fn find(&self, query: &str) -> String {
        let found = self.0.get(&format!("/v1/messages?{query}")).await.ok();
        assert_eq!(found["next"], Value::Null);
        sorted(texts(&list(found, "messages"), "body")).join(" ")
    }

    /// `request` is an action and its query, as in `retry?group=billing`.
    async fn post(&self, request: &str, selection: Value) -> Answer {
        self.0.post(&format!("/v1/messages/{request}"), selection).await
    }

    /// Runs an action that takes one step, and returns its figures.
    async fn act(&self, request: &str, selection: Value) -> Value {
        let changed = self.post(request, selection).await.ok();
        assert_eq!(changed["next"], Value::Null);
        changed
    }

    async fn count(&self, request: &str, selection: Value) -> u64 {
        integer(&self.act(request, selection).await["count"])
    }

    /// Makes a dry run, checks its count, and returns the selection that confirms it.
    async fn preview(&self, request: &str, selection: Value, count: u64) -> Value {
        let counted = self.act(request, merged(selection.clone(), json!({"dryRun": true}))).await;
        assert_eq!(counted["count"], count, "{counted}");
        merged(selection, json!({"asOf": counted["asOf"]}))
    }
}
