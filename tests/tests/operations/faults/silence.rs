//! Connections that carry nothing any more, and do not end.

use rowmq_tests::{Blow, Database, Dialect, eventually, eventually_some, on_each_server};
use serde_json::json;

use super::proxied_broker;
use crate::rig::*;

on_each_server!(
    a_connection_that_the_server_has_forgotten_is_given_up,
    a_slow_statement_is_waited_for,
    a_broker_that_stops_reading_an_answer_loses_its_locks,
);

async fn a_connection_that_the_server_has_forgotten_is_given_up(dialect: Dialect) {
    let database = Database::new(dialect).await;
    let (broker, proxy) = proxied_broker(&database).await;
    let topic = Topic::new(broker.http(), "orders");
    topic.publish(numbered(0..1)).await;

    proxy.trap(&[b"goes-unanswered"], Blow::Stall);
    let forget = async {
        eventually("a statement is under way", async || !proxy.has_trap()).await;
        proxy.abandon();
        proxy.resume();
    };
    let (answer, ()) = tokio::join!(topic.post(json!({"body": "goes-unanswered"})), forget);
    // The message travels together with its commit.
    answer.refused(503, "outcome_unknown");
    let log = broker.log();
    let failure = log.lines().find(|line| line.contains("a request failed"));
    assert!(failure.is_some_and(|line| line.contains("the connection was lost")), "{log}");
    topic.publish(numbered(1..2)).await;
}

async fn a_slow_statement_is_waited_for(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let (broker, proxy) = proxied_broker(&rig.database).await;
    // Each connection has its own allowance, so the server can be asked about this one.
    proxy.throttle(200_000);
    topic.via(&broker).publish([json!({"body": "x".repeat(380_000)})]).await;
    group.consume(1).await;
}

async fn a_broker_that_stops_reading_an_answer_loses_its_locks(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"maxMessageBytes": 4 << 20}), json!({})).await;
    let (broker, proxy) = proxied_broker(&rig.database).await;
    // More than the kernel would take off the server's hands.
    topic.publish([900_000, 4_000_000].map(|size| json!({"body": "#".repeat(size)}))).await;

    proxy.trap(&[b"########"], Blow::Stall);
    let stuck = group.via(&broker);
    let _stuck = tokio::spawn(async move { stuck.post("receive", json!({"max": 2})).await });
    eventually("the answer is under way", async || !proxy.has_trap()).await;
    let answer = eventually_some("the locks are free", async || {
        Some(group.post("receive", json!({})).await).filter(|it| it.status != 503)
    });
    assert_eq!(list(answer.await.ok(), "messages").len(), 1);
}
