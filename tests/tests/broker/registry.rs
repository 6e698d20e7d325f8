//! The lists of live consumers and brokers.

use std::time::{Duration, Instant};

use rowmq_tests::{Broker, Database, Dialect, eventually, eventually_eq, on_each_database};
use serde_json::json;

use crate::rig::*;

on_each_database!(
    a_registration_is_answered_and_listed,
    a_receive_registers_and_keeps_an_earlier_registration,
    a_silent_consumer_expires_but_keeps_its_leases,
    waiting_polls_and_extensions_renew_a_registration,
    deregistering_releases_that_consumers_leases,
    a_broker_lists_itself,
);

async fn a_registration_is_answered_and_listed(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    rig.topic("refunds").put(json!({})).await.ok();
    let both = json!({"subscriptions": [{"topic": "orders"}, {"topic": "refunds"}]});
    let (_, group) = rig.declare(json!({"partitions": 2}), both).await;

    let registration = json!({"ttl": "1h", "labels": {"host": "a\0😀"}, "topics": ["orders"]});
    let consumer = group.register("b", registration.clone()).await.ok();
    let added = json!({
        "id": "b", "lastSeenAt": time(&consumer["lastSeenAt"]),
        "partitions": [{"topic": "orders", "partition": 0}, {"topic": "orders", "partition": 1}],
    });
    assert_eq!(consumer, merged(registration, added));
    assert_eq!(group.consumers().await, [consumer]);

    for id in ["a", "B"] {
        let consumer = group.register(id, json!({})).await.ok();
        assert_eq!(consumer["ttl"], "30s");
        assert_eq!(list(consumer, "partitions").len(), 3);
    }
    let paged = all_pages(rig.http(), &group.consumers_path(), "consumers", 2).await;
    assert_eq!(texts(&paged, "id"), ["B", "a", "b"]);
    assert!(rig.add_group("audit", json!({})).await.consumers().await.is_empty());
}

async fn a_receive_registers_and_keeps_an_earlier_registration(dialect: Dialect) {
    let (_rig, _, group) = Rig::with_group(dialect, json!({})).await;
    group.receive(json!({})).await;
    group.receive(json!({"consumer": "casual"})).await;
    group.register("formal", json!({"ttl": "1h", "labels": {"a": "b"}})).await.ok();
    group.receive(json!({"consumer": "formal"})).await;

    let consumers = group.consumers().await;
    assert_eq!(texts(&consumers, "id"), ["casual", "formal"]);
    assert_eq!(texts(&consumers, "ttl"), ["30s", "1h"]);
    assert_eq!(consumers[1]["labels"], json!({"a": "b"}));
}

async fn a_silent_consumer_expires_but_keeps_its_leases(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..1)).await;
    let held = group.take_with(1, json!({"consumer": "silent"})).await;
    let start = Instant::now();
    group.register("silent", json!({"ttl": "1s"})).await.ok();

    eventually("it has expired", async || group.consumers().await.is_empty()).await;
    assert!(start.elapsed() >= Duration::from_secs(1), "{:?}", start.elapsed());
    group.assert_nothing_comes().await;
    group.ack(&held).await;

    group.receive(json!({"consumer": "silent"})).await;
    assert_eq!(group.consumer_ids().await, ["silent"]);
}

async fn waiting_polls_and_extensions_renew_a_registration(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..1)).await;
    let held = group.take_with(1, json!({"consumer": "extending"})).await;
    group.register("extending", json!({"ttl": "4s"})).await.ok();
    group.register("waiting", json!({"ttl": "4s"})).await.ok();
    let _poll = group.start_waiting("waiting").await;
    group.register("witness", json!({"ttl": "5s"})).await.ok();

    eventually_eq("the consumers", ["extending", "waiting"], async || {
        group.extend(&held, "1h").await;
        group.consumer_ids().await
    })
    .await;
}

async fn deregistering_releases_that_consumers_leases(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..4)).await;
    let left = group.take_with(3, json!({"consumer": "leaving"})).await;
    let kept = group.take_with(1, json!({"consumer": "staying"})).await;
    group.ack(&left[..1]).await;

    group.deregister("leaving").await;
    group.deregister("leaving").await;
    assert_eq!(group.consumer_ids().await, ["staying"]);
    group.assert_stale(&left[1..]).await;
    let again = group.consume(2).await;
    assert_eq!((numbers(&again), integers(&again, "attempt")), (vec![1, 2], vec![1, 1]));
    group.ack(&kept).await;
    group.assert_drained().await;
}

async fn a_broker_lists_itself(dialect: Dialect) {
    let database = Database::migrated(dialect).await;
    let broker = Broker::on(&database).advertised().start().await;
    let brokers = async || list(broker.http().get("/v1/registry/brokers").await.ok(), "brokers");

    let listed = brokers().await;
    assert_eq!(texts(&listed, "url"), [broker.url()]);
    assert_eq!(listed[0]["version"], env!("CARGO_PKG_VERSION"));
    let first_seen = time(&listed[0]["lastSeenAt"]);
    assert!(time(&listed[0]["startedAt"]) <= first_seen);
    eventually("it reports again", async || time(&brokers().await[0]["lastSeenAt"]) > first_seen)
        .await;
}
