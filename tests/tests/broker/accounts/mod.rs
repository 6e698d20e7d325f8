//! Applications, users, sessions and the audit log, over the API.

mod audit;
mod members;
mod names;
mod sessions;

use rowmq_tests::{Answer, Broker, Database, Dialect, Http};
use serde_json::{Value, json};

use crate::rig::*;

pub const ADMIN: &str = "the-admin-token";
pub const PASSWORD: &str = "a long passphrase";

/// A broker with a token. `shop` has `orders`, `billing` and the member `ann`; `bank` has
/// `payments` and `ledger`.
pub async fn two_applications(dialect: Dialect) -> Rig {
    let database = Database::new(dialect).await;
    let rig = Rig { broker: Broker::on(&database).token(ADMIN).start().await, database };
    for (application, topic, group) in
        [("shop", "orders", "billing"), ("bank", "payments", "ledger")]
    {
        rig.topic(topic).put(json!({"application": application})).await.ok();
        rig.add_group(
            group,
            json!({"application": application, "subscriptions": [{"topic": topic}]}),
        )
        .await;
    }
    rig.http()
        .put("/v1/users/ann", json!({"applications": ["shop"], "password": PASSWORD}))
        .await
        .ok();
    rig
}

async fn sign_in(broker: &Broker, user: &str, password: &str) -> Answer {
    Http::new(broker.url()).post("/v1/sessions", json!({"user": user, "password": password})).await
}

async fn as_ann(rig: &Rig) -> Http {
    rig.http().with_token(text(&sign_in(&rig.broker, "ann", PASSWORD).await.ok()["token"]))
}
