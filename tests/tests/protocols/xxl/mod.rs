//! XXL-MQ's protocol: its real client's recorded traffic, and a driver of our own.

mod bad_input;
mod delivery;
pub mod driver;
mod losses;
mod recordings;
mod setup;
mod successes;

use rowmq_tests::{Broker, BrokerBuilder, Database, Dialect};
use serde_json::Value;

use self::driver::{Client, FAILED, RELEASED, SUCCEEDED, TIMED_OUT, Version, data, entry};
use crate::rig::{Group, Rig};

/// One of each dialect.
const DIALECTS: [Version; 2] = [Version::V1_4, Version::V1_9];
const ADMIN: &str = "secret1";

fn compatible(database: &Database) -> BrokerBuilder {
    Broker::on(database).flag("--compat", "xxl-mq").token(ADMIN)
}

async fn start(dialect: Dialect) -> Rig {
    let database = Database::migrated(dialect).await;
    Rig { broker: compatible(&database).start().await, database }
}

/// An instance of the application `billing`, which handles `orders`. It has not called yet.
fn instance(rig: &Rig, version: Version) -> Client {
    Client::new(&rig.broker, version, "billing", &["orders"]).with_token(ADMIN)
}

/// A rig whose group `billing` has these settings, and a registered instance of it.
async fn with_instance(
    dialect: Dialect,
    version: Version,
    settings: Value,
) -> (Rig, Group, Client) {
    let rig = start(dialect).await;
    let group = rig.add_group("billing", settings).await;
    let client = instance(&rig, version);
    client.register().await;
    (rig, group, client)
}
