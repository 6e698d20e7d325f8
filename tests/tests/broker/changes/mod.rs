//! What happens to waiting messages when the configuration, the clock or the server changes.

mod clock;
mod races;
mod server;
mod settings;
mod ttl;

use serde_json::Value;

use crate::rig::*;

async fn status(rig: &Rig, id: &str) -> Value {
    rig.http().get(&format!("/v1/messages/{id}")).await.ok()["status"].take()
}
