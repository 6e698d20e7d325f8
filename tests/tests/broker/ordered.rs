//! `Ordered` groups: first in, first out for each key.

use rowmq_tests::{Dialect, on_each_database};
use serde_json::{Value, json};

use crate::rig::*;

on_each_database!(
    a_key_has_one_holder_at_a_time,
    messages_without_a_key_wait_for_nothing,
    keys_are_compared_as_bytes_within_a_topic,
    a_retry_holds_back_only_its_key,
    a_nack_of_several_costs_only_the_first_of_each_key,
    a_release_withdraws_the_rest_of_its_key,
    a_lapse_keeps_the_order,
    dead_lettering_frees_the_key,
    a_delayed_message_joins_its_key_when_due,
    order_survives_a_kill,
);

async fn ordered(dialect: Dialect) -> (Rig, Topic, Group) {
    let retry = json!({"strategy": "Fixed", "interval": "0s", "maxAttempts": 5});
    Rig::with_group(dialect, json!({"mode": "Ordered", "retry": retry})).await
}

/// One receive that asks for more than there is.
async fn all_on_offer(group: &Group) -> Vec<Value> {
    group.receive(json!({"max": 100, "wait": "1m"})).await
}

async fn a_key_has_one_holder_at_a_time(dialect: Dialect) {
    let (_rig, topic, group) = ordered(dialect).await;
    topic.publish(keyed("a1 a2 a3 b1 b2")).await;
    let first = group.take(1).await;
    let second = all_on_offer(&group).await;
    assert_eq!((words(&first), words(&second)), ("a1".into(), "b1 b2".into()));
    assert_eq!(second[0]["orderKey"], second[1]["orderKey"]);
    assert_ne!(text(&first[0]["orderKey"]), text(&second[0]["orderKey"]));

    topic.publish(keyed("b3")).await;
    group.ack(&pick(&second, "b1")).await;
    group.assert_nothing_comes().await;

    let waiter = group.start_waiting("next").await;
    group.ack(&first).await;
    assert_eq!(words(&list(waiter.await.unwrap().ok(), "messages")), "a2");
    group.ack(&pick(&second, "b2")).await;
    assert_eq!(words(&all_on_offer(&group).await), "b3");
}

async fn messages_without_a_key_wait_for_nothing(dialect: Dialect) {
    let (_rig, topic, group) = ordered(dialect).await;
    topic.publish(numbered(0..4)).await;
    let (first, _held) = (group.take(2).await, group.take(1).await);
    assert!(first[0].get("orderKey").is_none(), "{}", first[0]);

    group.nack(&first[..1], json!({"delay": "1h"})).await;
    group.ack(&first[1..]).await;
    assert_eq!(numbers(&group.take(1).await), [3]);
}

async fn keys_are_compared_as_bytes_within_a_topic(dialect: Dialect) {
    let subscriptions = json!([{"topic": "orders"}, {"topic": "refunds"}]);
    let settings = json!({"mode": "Ordered", "subscriptions": subscriptions});
    let (rig, orders, group) = Rig::with_group(dialect, settings).await;
    let keys = ["e", "E", "e ", "é", "e\0", ""];
    for topic in [orders, rig.topic("refunds")] {
        for key in keys {
            topic.publish([json!({"body": "first", "key": key})]).await;
            let held = group.take(1).await;
            assert_eq!((text(&held[0]["key"]), text(&held[0]["body"])), (key, "first"));
            group.nack(&held, json!({"delay": "1h"})).await;
            topic.publish([json!({"body": "second", "key": key})]).await;
        }
    }
    group.assert_nothing_comes().await;
}

async fn a_retry_holds_back_only_its_key(dialect: Dialect) {
    let (_rig, topic, group) = ordered(dialect).await;
    topic.publish(keyed("a1 b1 a2 b2 a3")).await;
    let held = all_on_offer(&group).await;
    group.ack(&pick(&held, "a1")).await;
    group.nack(&pick(&held, "a2"), json!({"delay": "1h"})).await;
    group.assert_stale(&pick(&held, "a3")).await;
    group.ack(&pick(&held, "b1 b2")).await;

    topic.publish(keyed("a4 b3 c1")).await;
    assert_eq!(words(&group.consume(2).await), "b3 c1");
    group.assert_nothing_comes().await;
    assert_eq!(group.counts().await, Counts { ready: 2, retrying: 1, ..Counts::NONE });
}

async fn a_nack_of_several_costs_only_the_first_of_each_key(dialect: Dialect) {
    let (_rig, topic, group) = ordered(dialect).await;
    topic.publish(keyed("a1 a2 b1 a3 b2")).await;
    group.nack(&all_on_offer(&group).await, json!({})).await;

    let again = group.consume(5).await;
    assert_eq!(words(&again), "a1 a2 a3 b1 b2");
    assert_eq!(integers(&pick(&again, "a1 a2 a3 b1 b2"), "attempt"), [2, 1, 1, 2, 1]);
}

async fn a_release_withdraws_the_rest_of_its_key(dialect: Dialect) {
    let (_rig, topic, group) = ordered(dialect).await;
    topic.publish(keyed("a1 a2 a3 b1")).await;
    let held = all_on_offer(&group).await;
    group.release(&pick(&held, "a2")).await;
    group.assert_stale(&pick(&held, "a3")).await;
    group.assert_nothing_comes().await;

    group.ack(&pick(&held, "a1 b1")).await;
    let again = group.consume(2).await;
    assert_eq!((words(&again), integers(&again, "attempt")), ("a2 a3".into(), vec![1, 1]));
    group.assert_drained().await;
}

async fn a_lapse_keeps_the_order(dialect: Dialect) {
    let (_rig, topic, group) = ordered(dialect).await;
    topic.publish(keyed("a1 a2 b1 a3")).await;
    let held = all_on_offer(&group).await;
    topic.publish(keyed("a4 b2")).await;
    group.let_lapse(&held).await;

    let again = group.consume(6).await;
    assert_eq!(words(&again), "a1 a2 a3 a4 b1 b2");
    assert_eq!(integers(&pick(&again, "a1 a2 a3 a4 b1 b2"), "attempt"), [2, 1, 1, 1, 2, 1]);
}

async fn dead_lettering_frees_the_key(dialect: Dialect) {
    let (_rig, topic, group) = ordered(dialect).await;
    topic.publish(keyed("a1 a2 a3 a4")).await;
    for attempt in 1..=5 {
        let held = group.take(1).await;
        assert_eq!((words(&held), integer(&held[0]["attempt"])), ("a1".into(), attempt));
        group.nack(&held, json!({})).await;
    }
    let held = all_on_offer(&group).await;
    group.nack(&pick(&held, "a2 a3"), json!({"dead": true})).await;

    // The consumer was told to drop the rest of a key after a failure, so that comes again.
    group.assert_stale(&pick(&held, "a4")).await;
    assert_eq!(words(&group.consume(1).await), "a4");
    assert_eq!(sorted(texts(&group.dead_letters().await, "body")), ["a1", "a2", "a3"]);
}

async fn a_delayed_message_joins_its_key_when_due(dialect: Dialect) {
    let (_rig, topic, group) = ordered(dialect).await;
    let delayed = |body, delay| json!({"body": body, "key": "a", "delay": delay});
    topic
        .publish([delayed("a4", "1h"), delayed("a3", "300ms")].into_iter().chain(keyed("a1 a2")))
        .await;
    assert_eq!(words(&group.consume(3).await), "a1 a2 a3");
    group.assert_drained().await;
}

async fn order_survives_a_kill(dialect: Dialect) {
    let (mut rig, topic, group) = ordered(dialect).await;
    topic.publish(keyed("a1 a2 b1 b2")).await;
    let (a1, b1) = (group.take(1).await, group.take(1).await);
    group.nack(&b1, json!({"delay": "1h"})).await;

    rig.broker.restart().await;
    topic.publish(keyed("a3 b3")).await;
    group.assert_nothing_comes().await;
    group.nack(&a1, json!({})).await;
    assert_eq!(words(&group.consume(3).await), "a1 a2 a3");
    group.assert_nothing_comes().await;
}
