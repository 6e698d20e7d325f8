//! Publishing, credit and settling.

use rowmq_tests::{Dialect, on_postgres, on_sqlite};
use serde_json::json;

use super::*;

on_postgres!(a_subscription_gets_what_another_broker_stores_and_outlasts_the_database);
on_sqlite!(
    publishes_that_do_not_wait_keep_their_order_and_are_each_answered,
    no_more_is_pushed_than_there_is_credit_for,
    every_verdict_works_as_it_does_over_http
);

async fn publishes_that_do_not_wait_keep_their_order_and_are_each_answered(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let mut socket = open(&rig.broker).await;
    // The topic does not exist yet, which is when a publish could be overtaken.
    let frame = |n| json!({"id": n, "topic": "orders", "publish": {"body": n, "key": "k"}});
    socket.send_all((0..500).map(frame)).await;
    let mut ids = Vec::new();
    for number in 0..500 {
        let answer = socket.json().await;
        assert_eq!(answer["id"], number);
        ids.push(text(&answer["result"]["ids"][0]).to_owned());
    }
    let stored = rig.add_group("billing", json!({"mode": "Ordered"})).await.consume(500).await;
    assert_eq!(integers(&stored, "body"), Vec::from_iter(0..500));
    assert_eq!(texts(&stored, "id"), ids);
}

async fn no_more_is_pushed_than_there_is_credit_for(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..10)).await;
    let mut socket = subscribed(&rig.broker, json!({"credit": 3})).await;
    let first = pushed(&mut socket, 3).await;
    ask(&mut socket, settling("ack", &first, json!({}))).await;
    socket.assert_nothing_comes().await;
    assert_eq!(group.counts().await, Counts { ready: 7, ..Counts::NONE });

    socket.send(json!({"group": "billing", "credit": 8})).await;
    assert_eq!(numbers(&pushed(&mut socket, 7).await), Vec::from_iter(3..10));
    topic.publish(numbered(10..12)).await;
    assert_eq!(numbers(&pushed(&mut socket, 1).await), [10]);
    socket.assert_nothing_comes().await;
}

async fn every_verdict_works_as_it_does_over_http(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..4)).await;
    let mut socket = subscribed(&rig.broker, json!({"credit": 4})).await;
    let held = pushed(&mut socket, 4).await;
    let forward = json!({"publish": [{"topic": "receipts", "body": "paid"}]});
    let acked = ask(&mut socket, settling("ack", &held[..1], forward)).await;
    assert!(acked["result"]["ids"][0].is_string(), "{acked}");
    ask(&mut socket, settling("nack", &held[1..2], json!({"dead": true, "reason": "no"}))).await;
    ask(&mut socket, settling("release", &held[2..3], json!({}))).await;
    let extended = ask(&mut socket, settling("extend", &held[2..], json!({"lease": "2h"}))).await;
    assert_eq!(extended["result"]["stale"], json!([held[2]["receipt"]]));
    assert_eq!(group.counts().await, Counts { ready: 1, in_flight: 1, retrying: 0, dead: 1 });
}

async fn a_subscription_gets_what_another_broker_stores_and_outlasts_the_database(
    dialect: Dialect,
) {
    let mut rig = Rig::on(rowmq_tests::Database::private(dialect).await).await;
    let (topic, _) = rig.declare(json!({}), json!({})).await;
    let other = rig.add_broker().await;
    let mut socket = subscribed(&other, json!({"credit": 1})).await;
    topic.publish(numbered(0..1)).await;
    let held = pushed(&mut socket, 1).await;
    topic.publish(numbered(1..2)).await;

    rig.database.stop();
    socket.send(json!({"group": "billing", "credit": 1})).await;
    let refused = ask(&mut socket, settling("ack", &held, json!({}))).await;
    assert_eq!(refused["problem"]["code"], "unavailable");
    rig.database.restart().await;
    assert_eq!(numbers(&pushed(&mut socket, 1).await), [1]);
}

#[tokio::test]
async fn an_idempotency_key_holds_between_the_stream_and_http() {
    let (rig, topic, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let frame = json!({"topic": "orders", "idempotencyKey": "a", "publish": {"body": 1}});
    let first = ask(&mut open(&rig.broker).await, frame).await;
    assert_eq!(
        topic.with_idempotency_key("a").post(json!({"body": 1})).await.ok(),
        first["result"]
    );
    assert_eq!(group.counts().await.ready, 1);
}

#[tokio::test]
async fn a_large_message_goes_both_ways() {
    let (rig, _, _) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let (mut socket, body) = (open(&rig.broker).await, "é".repeat(100_000));
    socket.send(json!({"topic": "orders", "publish": {"body": body}})).await;
    socket.send(json!({"group": "billing", "subscribe": {}})).await;
    assert_eq!(pushed(&mut socket, 1).await[0]["body"], body);
}
