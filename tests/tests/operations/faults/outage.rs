//! A database that goes away and comes back.

use std::{cell::Cell, collections::BTreeSet};

use futures::future::join_all;
use rowmq_tests::{Database, Dialect, eventually, eventually_eq, eventually_some, on_each_server};
use serde_json::json;

use crate::rig::*;

on_each_server!(
    an_outage_is_answered_with_503_and_heals_by_itself,
    publishes_repeated_through_a_database_crash_are_stored_once,
);

async fn an_outage_is_answered_with_503_and_heals_by_itself(dialect: Dialect) {
    let mut rig = Rig::on(Database::private(dialect).await).await;
    let (topic, group) = rig.declare(json!({}), json!({})).await;
    let http = rig.http().clone();
    topic.publish(numbered(0..2)).await;
    let held = group.take(1).await;

    rig.database.stop();
    eventually_eq("readiness", 503, async || http.get("/readyz").await.status).await;
    let answers = tokio::join!(
        topic.post(json!({"body": 99})),
        topic.put(json!({"owner": "nobody"})),
        group.post("receive", json!({})),
        group.post("ack", json!({"receipts": texts(&held, "receipt")})),
        http.get("/v1/groups/billing/stats"),
    );
    for answer in <[_; 5]>::from(answers) {
        answer.refused(503, "unavailable");
    }
    http.get("/healthz").await.assert_status(200);

    rig.database.restart().await;
    eventually("the broker is ready again", async || http.is_up("/readyz").await).await;
    assert_eq!(group.counts().await, Counts { ready: 1, in_flight: 1, ..Counts::NONE });
    group.ack(&held).await;
    topic.publish([json!({"body": 2, "delay": "100ms"})]).await;
    assert_eq!(numbers(&group.consume(2).await), [1, 2]);
    group.assert_drained().await;
    assert!(!rig.broker.log().contains(rig.database.password()), "the password is in the log");
}

async fn publishes_repeated_through_a_database_crash_are_stored_once(dialect: Dialect) {
    let mut rig = Rig::on(Database::private(dialect).await).await;
    let (topic, group) = rig.declare(json!({}), json!({})).await;
    let confirmed = Cell::new(0);

    let publishers = join_all((0..8).map(async |publisher| {
        let mut ids = Vec::new();
        for number in publisher * 50..(publisher + 1) * 50 {
            let topic = topic.with_idempotency_key(&format!("{number}"));
            let answer = eventually_some("a publish is answered", async || {
                Some(topic.post(json!({"body": number})).await).filter(|it| it.status != 503)
            });
            ids.push(text(&answer.await.ok()["ids"][0]).to_owned());
            confirmed.set(confirmed.get() + 1);
        }
        ids
    }));
    let crash = async {
        eventually("publishing is under way", async || confirmed.get() >= 40).await;
        rig.database.restart().await;
    };
    let ids = tokio::join!(publishers, crash).0.concat();

    eventually("the broker is ready again", async || rig.http().is_up("/readyz").await).await;
    let received = group.consume(400).await;
    assert_eq!(numbers(&received), Vec::from_iter(0..400));
    assert_eq!(BTreeSet::from_iter(texts(&received, "id")), BTreeSet::from_iter(ids));
    group.assert_drained().await;
}
