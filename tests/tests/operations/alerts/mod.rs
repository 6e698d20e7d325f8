//! Alerts, from a condition to the webhook or the mail server that hears of it.

mod channels;
mod conditions;
mod hooks;
mod incidents;
mod mail;
mod pacing;

use rowmq_tests::{Broker, Database, Dialect, Http, eventually_eq};
use serde_json::{Value, json};

use self::hooks::Hooks;
use crate::rig::*;

/// A broker that checks often, with these `alerts` settings.
async fn broker_with(database: &Database, settings: Value) -> Broker {
    let settings = merged(json!({"interval": "100ms"}), settings);
    Broker::on(database).env("ROWMQ_ALERTS", settings.to_string()).start().await
}

async fn rig_with(dialect: Dialect, settings: Value) -> Rig {
    let database = Database::migrated(dialect).await;
    Rig { broker: broker_with(&database, settings).await, database }
}

/// A rig whose default channel `ops` posts plain JSON.
async fn watched(dialect: Dialect) -> (Rig, Hooks) {
    let hooks = Hooks::start().await;
    (rig_with(dialect, hooks.settings()).await, hooks)
}

pub async fn open_alerts(http: &Http) -> Vec<Value> {
    all_pages(http, "/v1/alerts", "alerts", 1).await
}

/// Waits until exactly these kinds are open, in alphabetical order.
pub async fn wait_for_kinds(http: &Http, kinds: &[&str]) {
    let open = async || sorted(texts(&open_alerts(http).await, "kind"));
    eventually_eq("the open alerts", kinds, open).await;
}

async fn kill_one(topic: &Topic, group: &Group) {
    topic.publish(numbered(0..1)).await;
    group.nack(&group.take(1).await, json!({"dead": true})).await;
}

/// Has one publish open an incident for each of the groups `g0`, `g1` and so on.
async fn alarm_groups(rig: &Rig, count: usize, alerts: Value) {
    let topic = rig.topic("orders");
    topic.put(json!({"alerts": merged(json!({"backlogAbove": 0}), alerts)})).await.ok();
    for number in 0..count {
        rig.add_group(&format!("g{number}"), json!({})).await;
    }
    topic.publish(numbered(0..1)).await;
}
