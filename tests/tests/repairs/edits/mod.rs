//! Changes of topics, groups, tokens and accounts.

mod deletions;
mod names;
mod pause;
mod programs;
mod versions;

use rowmq_tests::{
    Answer, Broker, Dialect, Http, on_each_database,
    rig::{accounts::*, *},
};
use serde_json::{Value, json};

/// Another broker on the rig's database. SQLite has room for only one.
async fn second_broker(rig: &Rig, dialect: Dialect) -> Option<Broker> {
    if dialect == Dialect::Sqlite { None } else { Some(rig.add_broker().await) }
}

#[track_caller]
fn etag(answer: &Answer) -> String {
    answer.assert_status(200);
    answer.header("etag").expect("an ETag").to_owned()
}

fn if_match(http: &Http, tags: &str) -> Http {
    http.with_header("if-match", tags)
}

async fn sign_in(rig: &Rig, user: &str) -> Http {
    let request = json!({"user": user, "password": PASSWORD});
    rig.http().with_token(text(&rig.http().post("/v1/sessions", request).await.ok()["token"]))
}

async fn last_audit_entry(rig: &Rig, name: &str) -> Value {
    list(rig.http().get(&format!("/v1/audit?name={name}")).await.ok(), "entries").remove(0)
}

fn subscribing(topics: &[&str]) -> Value {
    json!({"subscriptions": Vec::from_iter(topics.iter().map(|topic| json!({"topic": topic})))})
}
