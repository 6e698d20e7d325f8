//! Several brokers on one database.

use futures::future::{join, join_all};
use nix::sys::signal::Signal;
use rowmq_tests::{Broker, Database, Dialect, eventually, eventually_eq, on_each_server};
use serde_json::json;

use crate::rig::*;

on_each_server!(
    brokers_that_start_together_migrate_once,
    any_broker_settles_any_lease,
    a_waiter_is_woken_through_another_broker,
    configuration_holds_on_every_broker_at_once,
    a_key_and_a_limit_bind_all_brokers,
    a_repeat_through_another_broker_stores_one_copy,
    a_survivor_finishes_the_work_of_a_killed_broker,
    a_frozen_broker_does_not_stop_the_others,
    the_registry_follows_brokers_as_they_come_and_go,
);

async fn brokers_that_start_together_migrate_once(dialect: Dialect) {
    let database = Database::new(dialect).await;
    let brokers = join_all((0..4).map(|_| Broker::start(&database))).await;
    let topics = Vec::from_iter(brokers.iter().map(|it| Topic::new(it.http(), "orders")));
    let ids = join_all(topics.iter().map(|topic| topic.publish(numbered(0..5)))).await.concat();

    let group = Group::new(brokers[0].http(), "billing");
    let received = group.take_with(20, json!({"topics": ["orders"]})).await;
    assert_eq!(sorted(texts(&received, "id")), sorted(ids.clone()));
    assert!(sorted(ids).windows(2).all(|pair| pair[0] != pair[1]), "an id was given twice");
}

async fn any_broker_settles_any_lease(dialect: Dialect) {
    let (rig, topic, here) = Rig::with_group(dialect, json!({})).await;
    let other = rig.add_broker().await;
    let there = here.via(&other);
    topic.publish(numbered(0..4)).await;
    let held = here.take_with(4, json!({"consumer": "c1"})).await;

    there.extend(&held, "2h").await;
    there.ack(&held[..1]).await;
    there.nack(&held[1..2], json!({"delay": "0s"})).await;
    there.release(&held[2..3]).await;
    here.ack(&held[..1]).await;
    here.assert_stale(&held[1..3]).await;
    there.deregister("c1").await;
    here.assert_stale(&held[3..]).await;

    let again = here.take(3).await;
    assert_eq!(numbers(&again), [1, 2, 3]);
    there.ack(&again).await;
    join(here.assert_drained(), there.assert_drained()).await;
}

async fn a_waiter_is_woken_through_another_broker(dialect: Dialect) {
    let (rig, topic, here) = Rig::with_group(dialect, json!({"mode": "Ordered"})).await;
    let other = rig.add_broker().await;
    let there = here.via(&other);

    let waiter = there.start_waiting("for-a-publish").await;
    topic.publish(keyed("a1 a2")).await;
    let held = list(waiter.await.unwrap().ok(), "messages");

    let waiter = there.start_waiting("for-a-retry").await;
    here.nack(&held, json!({"delay": "200ms"})).await;
    let held = list(waiter.await.unwrap().ok(), "messages");

    let waiter = there.start_waiting("for-its-key").await;
    here.ack(&held).await;
    assert_eq!(words(&list(waiter.await.unwrap().ok(), "messages")), "a2");

    let waiter = there.start_waiting("for-a-delay").await;
    topic.publish([json!({"body": "b1", "delay": "200ms"})]).await;
    assert_eq!(words(&list(waiter.await.unwrap().ok(), "messages")), "b1");
}

async fn configuration_holds_on_every_broker_at_once(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let other = rig.add_broker().await;
    let (far_topic, far_group) = (topic.via(&other), group.via(&other));
    far_topic.publish(numbered(0..2)).await;
    far_group.consume(1).await;

    group.put(json!({"paused": true})).await.ok();
    far_group.assert_nothing_comes().await;
    topic.put(json!({"maxMessageBytes": 1})).await.ok();
    far_topic.post(json!({"body": 10})).await.refused(413, "too_large");

    // The other broker must not write to the topic that it remembers.
    topic.force_delete().await;
    topic.put(json!({"partitions": 2})).await.ok();
    group.put(json!({})).await.ok();
    far_topic.publish(numbered(10..12)).await;
    assert_eq!(numbers(&far_group.consume(2).await), [10, 11]);
    group.delete().await.assert_status(204);
    far_group.post("receive", json!({})).await.refused(404, "not_found");
}

async fn a_key_and_a_limit_bind_all_brokers(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, ordered) = rig.declare(json!({"partitions": 4}), json!({"mode": "Ordered"})).await;
    let limited = rig.add_group("limited", json!({"maxInFlight": 3})).await;
    let other = rig.add_broker().await;
    topic.publish(keyed("a1 a2 a3 b1 b2 b3 c1 c2 d1 d2")).await;

    let race = async |group: &Group| {
        let groups = [group.clone(), group.via(&other)];
        let receives = groups.iter().cycle().take(8).map(|it| it.receive(json!({"wait": "1s"})));
        join_all(receives).await.concat()
    };
    assert_eq!(words(&race(&ordered).await), "a1 b1 c1 d1");
    assert_eq!(race(&limited).await.len(), 3);
}

async fn a_repeat_through_another_broker_stores_one_copy(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"partitions": 4}), json!({})).await;
    let other = rig.add_broker().await;
    for round in 0..20 {
        let [here, there] = [topic.clone(), topic.via(&other)]
            .map(|it| it.with_idempotency_key(&round.to_string()));
        let (first, second) =
            join(here.publish(numbered(0..1)), there.publish(numbered(0..1))).await;
        assert_eq!(first, second);
    }
    assert_eq!(group.counts().await.ready, 20);
}

async fn a_survivor_finishes_the_work_of_a_killed_broker(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let mut doomed = rig.add_broker().await;
    let (far_topic, far_group) = (topic.via(&doomed), group.via(&doomed));
    far_topic.publish(numbered(0..3)).await;
    let held = far_group.take(2).await;
    far_group.nack(&held[1..], json!({"delay": "1s"})).await;
    far_group.take_with(1, json!({"lease": "1s"})).await;
    far_topic.publish([json!({"body": 3, "delay": "1s"})]).await;
    doomed.kill();

    group.ack(&held[..1]).await;
    assert_eq!(numbers(&group.consume(3).await), [1, 2, 3]);
    group.assert_drained().await;
}

async fn a_frozen_broker_does_not_stop_the_others(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let mut frozen = rig.add_broker().await;
    let far_topic = topic.via(&frozen);
    // Under steady publishing it is nearly always inside a transaction, with the partition locked.
    let busy = join_all((0..8).map(async |_| {
        for _ in 0..10_000 {
            far_topic.post(json!({"body": "busy"})).await;
        }
    }));
    let freeze = async {
        eventually("it is busy", async || group.counts().await.ready >= 50).await;
        frozen.signal(Signal::SIGSTOP);
    };
    tokio::select! {
        _ = busy => panic!("the publishers ran out of work"),
        () = freeze => {}
    }

    let once = topic.with_idempotency_key("once");
    let publish = async || once.post(json!({"body": "through"})).await.status == 200;
    eventually("a publish gets through", publish).await;
    frozen.signal(Signal::SIGCONT);
    let publish = async || far_topic.post(json!({"body": "thawed"})).await.status == 200;
    eventually("the thawed broker works", publish).await;

    let bodies = texts(&group.take(group.counts().await.ready as usize).await, "body");
    assert_eq!(bodies.iter().filter(|body| *body == "through").count(), 1);
    assert!(bodies.iter().any(|body| body == "thawed"));
}

async fn the_registry_follows_brokers_as_they_come_and_go(dialect: Dialect) {
    let database = Database::new(dialect).await;
    let start = || Broker::on(&database).advertised().start();
    let (staying, mut leaving, mut crashing) = tokio::join!(start(), start(), start());
    let urls = async || {
        let answer = staying.http().get("/v1/registry/brokers").await;
        sorted(texts(&list(answer.ok(), "brokers"), "url"))
    };
    assert_eq!(urls().await, sorted([staying.url(), leaving.url(), crashing.url()]));

    assert!(leaving.terminate().await.success());
    crashing.kill();
    eventually_eq("the brokers", [staying.url()], urls).await;
}
