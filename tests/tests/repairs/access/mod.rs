//! Read-only access, signing in and the audit log.

mod audit;
mod read_only;
mod sign_in;

use rowmq_tests::{
    Answer, Broker, Dialect, Http,
    rig::{accounts::*, *},
};
use serde_json::{Value, json};

/// Another broker with the admin token. SQLite takes only one broker.
async fn second_broker(rig: &Rig, dialect: Dialect) -> Option<Broker> {
    match dialect {
        Dialect::Sqlite => None,
        _ => Some(Broker::on(&rig.database).token(ADMIN).start().await),
    }
}

async fn sign_in(broker: &Broker, user: &str, password: &str) -> Answer {
    Http::new(broker.url()).post("/v1/sessions", json!({"user": user, "password": password})).await
}

/// Signs in at `broker`, and returns a client of `to` with that session.
async fn session(broker: &Broker, user: &str, password: &str, to: &Broker) -> Http {
    to.http().with_token(text(&sign_in(broker, user, password).await.ok()["token"]))
}

/// Has `by` make a token, and returns a client of `to` with that token.
async fn issue(by: &Http, name: &str, spec: Value, to: &Broker) -> Http {
    to.http().with_token(text(&by.put(&format!("/v1/tokens/{name}"), spec).await.ok()["token"]))
}
