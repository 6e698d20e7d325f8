//! KapokMQ's protocol: its real client's recorded traffic, and a driver of our own.

mod consuming;
mod driver;
mod forms;
mod handshake;
mod idling;
mod producing;

use rowmq_tests::{Broker, BrokerBuilder, Database, Dialect, eventually_eq};
use serde_json::{Value, json};

pub use self::driver::Consumer;
use self::driver::{knock, message, producer};
use crate::rig::*;

const SECRET: &str = "secret1";

fn compatible(database: &Database) -> BrokerBuilder {
    Broker::on(database).flag("--compat", "kapokmq").token(SECRET)
}

async fn start_on(database: Database) -> Rig {
    Rig { broker: compatible(&database).start().await, database }
}

/// A rig whose topic `orders` has a group of the same name, with these settings.
async fn start(dialect: Dialect, settings: Value) -> (Rig, Topic, Group) {
    let rig = start_on(Database::migrated(dialect).await).await;
    let (topic, group) = (rig.topic("orders"), rig.add_group("orders", settings).await);
    topic.put(json!({})).await.ok();
    (rig, topic, group)
}

async fn consumer(broker: &Broker, id: &str) -> Consumer {
    Consumer::connect(broker, "orders", id, SECRET).await
}

/// An ack has no answer, so only the group shows that it has arrived.
async fn wait_until_drained(group: &Group) {
    eventually_eq("the counts", Counts::NONE, async || group.counts().await).await;
}

fn strings(numbers: std::ops::Range<u64>) -> Vec<String> {
    numbers.map(|number| number.to_string()).collect()
}
