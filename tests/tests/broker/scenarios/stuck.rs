//! Messages that wait behind others for no good reason.

use futures::future::join_all;
use rowmq_tests::{Dialect, eventually_eq, on_each_database};
use serde_json::{Value, json};

use super::consume_together;
use crate::{
    rig::*,
    transactions::{Producer, order},
};

on_each_database!(
    waiting_retries_do_not_fill_the_in_flight_limit,
    a_poison_message_stops_only_its_key,
    many_consumers_drain_many_deep_keys,
    a_free_key_is_served_from_behind_a_huge_busy_one,
    a_check_that_is_never_answered_stalls_no_other,
);

async fn waiting_retries_do_not_fill_the_in_flight_limit(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({"maxInFlight": 2})).await;
    topic.publish(numbered(0..5)).await;
    group.nack(&group.take(2).await, json!({"delay": "1h"})).await;
    assert_eq!(numbers(&group.consume(3).await), [2, 3, 4]);
}

async fn a_poison_message_stops_only_its_key(dialect: Dialect) {
    let settings = json!({"mode": "Ordered", "retry": {"maxAttempts": 3}});
    let (_rig, topic, group) = Rig::with_group(dialect, settings).await;
    topic.publish(keyed("k-poison k-next")).await;

    for attempt in 1..=3 {
        let poison = group.take_with(1, json!({"consumer": format!("victim-{attempt}")})).await;
        assert_eq!((words(&poison), integer(&poison[0]["attempt"])), ("k-poison".into(), attempt));
        topic.publish((0..100).map(|key| json!({"body": key, "key": key.to_string()}))).await;
        assert_eq!(numbers(&group.consume(100).await), Vec::from_iter(0..100));
        group.let_lapse(&poison).await;
    }
    assert_eq!(words(&group.consume(1).await), "k-next");
    assert_eq!(words(&group.dead_letters().await), "k-poison");
}

async fn many_consumers_drain_many_deep_keys(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({"mode": "Ordered"})).await;
    for key in 0..30 {
        topic.publish((0..200).map(|number| json!({"body": number, "key": key.to_string()}))).await;
    }
    let received = consume_together((0..8).map(|_| group.clone()), 20, 6000).await;
    for key in 0..30 {
        let key = Value::from(key.to_string());
        let bodies = received.iter().filter(|it| it["key"] == key).map(|it| integer(&it["body"]));
        assert!(bodies.eq(0..200), "the key {key} is out of order");
    }
}

async fn a_free_key_is_served_from_behind_a_huge_busy_one(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({"mode": "Ordered"})).await;
    topic.publish(keyed("a1 a2")).await;
    let held = group.take(1).await;
    let filler =
        format!(r#"{{"messages":[{}]}}"#, vec![r#"{"body":0,"key":"a"}"#; 10_000].join(","));
    for _ in 0..20 {
        topic.post_bytes(filler.as_str()).await.ok();
    }
    topic.publish(keyed("b1")).await;
    assert_eq!(words(&group.consume(1).await), "b1");

    // The busy key's messages have been set aside, so this needs no wait.
    topic.publish(keyed("c1")).await;
    assert_eq!(words(&group.receive(json!({})).await), "c1");
    assert_eq!(group.counts().await, Counts { ready: 200_001, in_flight: 2, ..Counts::NONE });
    group.ack(&held).await;
    assert_eq!(words(&group.take(1).await), "a2");
}

async fn a_check_that_is_never_answered_stalls_no_other(dialect: Dialect) {
    let (rig, _, group) = Rig::with_group(dialect, json!({})).await;
    let producer = Producer::at(&rig.broker);
    // It is the oldest, and due again at every poll. The others get one chance.
    let often = json!({"checkAfter": "0s", "checkInterval": "1ms"});
    let hanging = producer.post(order(0), often).await.ok();
    let once = json!({"checkAfter": "0s", "maxChecks": 1});
    join_all((1..100).map(async |body| producer.post(order(body), once.clone()).await.ok())).await;

    let (mut unanswered, mut settled) = (0, 0);
    while unanswered < 15 || settled < 99 {
        let check = producer.next_check().await;
        if check["id"] == hanging["id"] {
            unanswered += 1;
        } else {
            producer.commit(&check).await.ok();
            settled += 1;
        }
    }
    assert_eq!(numbers(&group.consume(99).await), Vec::from_iter(1..100));
    let given_up = async || producer.listed("status=givenUp").await;
    eventually_eq("the given-up ones", [hanging["id"].clone()], given_up).await;
    assert!(unanswered == 15 && producer.checks(10, "100ms").await.is_empty());
}
