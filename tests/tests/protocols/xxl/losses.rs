//! The ways in which XXL-MQ's own broker loses or repeats messages.

use std::time::{Duration, Instant};

use rowmq_tests::{Dialect, eventually, eventually_eq, on_each_database, on_sqlite};
use serde_json::{Value, json};

use super::*;
use crate::rig::*;

on_sqlite!(a_crash_costs_only_the_running_message_an_attempt);
on_each_database!(
    a_broadcast_waits_for_the_next_instance,
    a_stopped_instance_gives_back_what_it_holds,
    heartbeats_renew_a_lease_up_to_a_bound,
    racing_instances_get_each_message_once
);

#[tokio::test]
async fn a_blank_payload_and_any_biz_id_are_delivered() {
    let (_rig, _, client) = with_instance(Dialect::Sqlite, Version::V1_4, json!({})).await;
    // XXL-MQ hashes this one to a partition that nobody has.
    let unlucky = merged(entry("orders", "unlucky"), json!({"bizId": 1128}));
    client
        .produce([entry("orders", ""), entry("orders", " "), json!({"topic": "orders"}), unlucky])
        .await;
    assert_eq!(client.consume(4).await, ["", " ", "", "unlucky"]);
}

#[tokio::test]
async fn an_instance_without_the_handler_gets_no_share() {
    let rig = start(Dialect::Sqlite).await;
    let subscriptions = json!([{"topic": "orders"}, {"topic": "refunds"}]);
    let settings = json!({"subscriptions": subscriptions, "mode": "Serial"});
    rig.declare(json!({"partitions": 4, "routing": "RoundRobin"}), settings).await;
    for topics in [&[][..], &["refunds"]] {
        Client::new(&rig.broker, Version::V1_4, "billing", topics)
            .with_token(ADMIN)
            .register()
            .await;
    }
    let client = instance(&rig, Version::V1_4);
    for _ in 0..4 {
        client.publish("orders", &["a"]).await;
    }
    assert_eq!(client.consume(4).await, ["a"; 4]);
}

async fn a_broadcast_waits_for_the_next_instance(dialect: Dialect) {
    let rig = start(dialect).await;
    let group = rig.add_group("billing", json!({"broadcast": true})).await;
    let [first, second, third] = [(); 3].map(|()| instance(&rig, Version::V1_9));
    first.publish("orders", &["before any"]).await;
    assert_eq!(first.consume(1).await, ["before any"]);

    first.publish("orders", &["unfinished"]).await;
    first.take(1).await;
    first.stop().await;
    eventually_eq("the counts", Counts::NONE, async || group.counts().await).await;
    first.publish("orders", &["in between"]).await;
    assert_eq!(second.consume(2).await, ["unfinished", "in between"]);

    // The second has crashed, and is still registered when its successor starts.
    first.publish("orders", &["after a crash"]).await;
    assert_eq!(third.consume(1).await, ["after a crash"]);
}

async fn a_stopped_instance_gives_back_what_it_holds(dialect: Dialect) {
    let settings = json!({"retry": {"maxAttempts": 1}});
    let (rig, group, stopping) = with_instance(dialect, Version::V1_4, settings).await;
    stopping.publish("orders", &["finished", "unrun"]).await;
    let held = stopping.take(2).await;
    let stopped = Instant::now();
    stopping.stop().await;
    stopping.report(&held[..1], SUCCEEDED).await;
    let was_in_time = stopped.elapsed() < Duration::from_secs(5);

    // Its loops go on for as long as its JVM lives.
    eventually("the messages are back", async || {
        stopping.register().await;
        assert_eq!(data(&stopping.pull().await), [""; 0]);
        group.counts().await.in_flight == 0
    })
    .await;
    stopping.assert_nothing_comes().await;
    assert_eq!(group.consumer_ids().await, [""; 0]);
    let back = data(&instance(&rig, Version::V1_4).pull().await);
    assert!(back == ["unrun"] || (!was_in_time && back == ["finished", "unrun"]), "{back:?}");
}

async fn a_crash_costs_only_the_running_message_an_attempt(dialect: Dialect) {
    let (rig, group, crashing) =
        with_instance(dialect, Version::V1_9, json!({"lease": "300ms"})).await;
    crashing.publish("orders", &["a", "b", "c"]).await;
    crashing.take(3).await;
    eventually_eq("ready", 3, async || group.counts().await.ready).await;
    assert_eq!(group.stats().await["failed"], 1);
    group.put(json!({})).await.ok();
    assert_eq!(sorted(instance(&rig, Version::V1_9).consume(3).await), ["a", "b", "c"]);
}

async fn heartbeats_renew_a_lease_up_to_a_bound(dialect: Dialect) {
    let (rig, group, client) =
        with_instance(dialect, Version::V1_9, json!({"lease": "200ms"})).await;
    let (silence, bound) = (Duration::from_millis(266), Duration::from_secs(4));
    client.publish("orders", &["lost by its client"]).await;
    let started = Instant::now();
    let held = client.take(1).await;
    // On an overloaded machine the heartbeats themselves may come too late.
    let (mut earlier, mut was_silent) = (started, false);
    while group.counts().await.in_flight > 0 {
        let sent = Instant::now();
        client.register().await;
        was_silent |= earlier.elapsed() >= silence;
        earlier = sent;
        assert!(started.elapsed() < rowmq_tests::PATIENCE, "the lease is renewed without end");
        tokio::time::sleep(silence / 20).await;
    }
    was_silent |= earlier.elapsed() >= silence;
    assert!(was_silent || started.elapsed() >= bound, "it lapsed after {:?}", started.elapsed());
    assert_eq!(instance(&rig, Version::V1_9).take(1).await, held);
}

#[tokio::test]
async fn a_pull_whose_answer_was_lost_comes_again_once_a_later_one_is_reported() {
    let (_rig, group, client) = with_instance(Dialect::Sqlite, Version::V1_4, json!({})).await;
    client.publish("orders", &["lost"]).await;
    client.take(1).await;
    tokio::time::sleep(Duration::from_millis(2)).await;
    client.publish("orders", &["next"]).await;
    let next = client.take(1).await;
    // The first was leased for over an hour, so only the report can cut that short.
    group.put(json!({"lease": "30ms"})).await.ok();
    client.report(&next, SUCCEEDED).await;
    assert_eq!(data(&client.take(1).await), ["lost"]);
}

#[tokio::test]
async fn a_message_that_was_not_run_comes_back_at_no_cost() {
    let settings = json!({"retry": {"maxAttempts": 1}});
    let (rig, group, client) = with_instance(Dialect::Sqlite, Version::V1_4, settings).await;
    let native = rig.add_group("native", json!({})).await;
    client.publish("orders", &["a"]).await;
    native.take_with(1, json!({"consumer": "worker"})).await;
    client.report(&client.take(1).await, RELEASED).await;
    assert_eq!(group.counts().await, Counts { ready: 1, ..Counts::NONE });
    assert_eq!(native.counts().await.in_flight, 1);

    // When two applications hold it, the report does not say which one speaks.
    let audit = Client::new(&rig.broker, Version::V1_4, "audit", &["orders"]).with_token(ADMIN);
    audit.take(1).await;
    client.report(&client.take(1).await, RELEASED).await;
    assert_eq!(rig.group("audit").counts().await.in_flight, 1);
}

async fn racing_instances_get_each_message_once(dialect: Dialect) {
    let (rig, group, producer) = with_instance(dialect, Version::V1_9, json!({})).await;
    let payloads = sorted((0..200).map(|number| number.to_string()));
    producer.produce(payloads.iter().map(|data| entry("orders", data))).await;
    let drain = async |version| {
        let (client, mut got) = (instance(&rig, version).with_batchsize(7), Vec::<Value>::new());
        loop {
            let batch = client.pull().await;
            if batch.is_empty() {
                return data(&got);
            }
            client.report(&batch, SUCCEEDED).await;
            got.extend(batch);
        }
    };
    let all = futures::future::join_all([Version::V1_4, Version::V1_8, Version::V1_9].map(&drain));
    assert_eq!(sorted(all.await.concat()), payloads);
    assert_eq!(group.counts().await, Counts::NONE);
}

#[tokio::test]
async fn a_full_topic_is_waited_for_and_never_confirmed() {
    let rig = start(Dialect::Sqlite).await;
    rig.declare(json!({"maxBacklogBytes": 1024}), json!({})).await;
    let (client, large) = (instance(&rig, Version::V1_9), "x".repeat(2000));
    client.publish("orders", &[&large]).await;
    let started = Instant::now();
    let refused = client.call("produce", json!({"messageList": [entry("orders", "a")]})).await;
    assert_eq!(refused["code"], 500, "{refused}");
    assert!(started.elapsed() >= Duration::from_secs(2));
}
