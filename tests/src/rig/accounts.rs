//! A broker with applications and a user.

use serde_json::json;

use super::Rig;
use crate::{Broker, Database, Dialect};

pub const ADMIN: &str = "the-admin-token";
pub const PASSWORD: &str = "a long passphrase";

/// A broker with a token. `shop` has `orders`, `billing` and the member `ann`; `bank` has
/// `payments` and `ledger`.
pub async fn two_applications(dialect: Dialect) -> Rig {
    let database = Database::migrated(dialect).await;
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
