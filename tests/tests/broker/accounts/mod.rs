//! Applications, users, sessions and the audit log, over the API.

mod audit;
mod members;
mod names;
mod sessions;

use rowmq_tests::{Answer, Broker, Dialect, Http};
use serde_json::{Value, json};

pub use crate::rig::accounts::{ADMIN, PASSWORD, two_applications};
use crate::rig::*;

async fn sign_in(broker: &Broker, user: &str, password: &str) -> Answer {
    Http::new(broker.url()).post("/v1/sessions", json!({"user": user, "password": password})).await
}

async fn as_ann(rig: &Rig) -> Http {
    rig.http().with_token(text(&sign_in(&rig.broker, "ann", PASSWORD).await.ok()["token"]))
}
