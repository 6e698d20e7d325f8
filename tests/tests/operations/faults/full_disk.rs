//! A database whose disk fills up, and is given room again.

use std::collections::BTreeSet;

use rowmq_tests::{Database, Dialect, eventually, eventually_some, on_each_database};
use serde_json::{Value, json};

use crate::rig::*;

on_each_database!(a_full_disk_refuses_publishes_and_loses_none);

/// No database can compress it.
fn noise() -> Value {
    let words = (0..16_000).map(|_| format!("{:016x}", rand::random::<u64>()));
    json!({"body": String::from_iter(words)})
}

async fn a_full_disk_refuses_publishes_and_loses_none(dialect: Dialect) {
    let mut rig = Rig::on(Database::with_small_disk(dialect).await).await;
    let (topic, group) = rig.declare(json!({}), json!({})).await;
    let mut ids = topic.publish([noise()]).await;

    rig.database.disk().fill();
    let (key, message) = eventually_some("the files have no room left", async || {
        let (key, message) = (ids.len().to_string(), noise());
        let answer = topic.with_idempotency_key(&key).post(message.clone()).await;
        if answer.status == 200 {
            ids.push(text(&answer.ok()["ids"][0]).to_owned());
            return None;
        }
        answer.assert_status(503);
        Some((key, message))
    })
    .await;
    rig.http().get("/healthz").await.assert_status(200);

    rig.database.disk().free();
    let repeat = topic.with_idempotency_key(&key);
    eventually("the publish is confirmed", async || {
        // A server that cannot write its log stops, and waits for its admin.
        if rig.database.has_died() {
            rig.database.restart().await;
        }
        let answer = repeat.post(message.clone()).await;
        ids.extend(answer.json()["ids"][0].as_str().map(str::to_owned));
        answer.status == 200
    })
    .await;
    let received = texts(&group.consume(ids.len()).await, "id");
    assert_eq!(BTreeSet::from_iter(received), BTreeSet::from_iter(ids));
    group.assert_drained().await;
}
