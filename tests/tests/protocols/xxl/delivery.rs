//! Each kind of message, in both dialects.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use rowmq_tests::{Dialect, eventually_eq, on_each_database, on_postgres, on_sqlite};
use serde_json::json;

use super::*;
use crate::rig::*;

on_postgres!(any_broker_answers_any_call);
on_sqlite!(
    parallel_messages_are_shared_out,
    a_broadcast_reaches_each_instance_with_retries_of_its_own,
    a_delayed_message_is_never_early,
    a_failure_is_retried_and_then_dead_lettered,
    a_timeout_counts_for_the_running_message_alone,
    calls_outlast_a_broker_restart
);
on_each_database!(serial_messages_keep_their_order_across_a_failure_and_a_stop);

async fn parallel_messages_are_shared_out(dialect: Dialect) {
    for version in DIALECTS {
        let (rig, group, first) = with_instance(dialect, version, json!({})).await;
        let second = instance(&rig, version);
        first.publish("orders", &["a", "b", "c"]).await;
        let (some, rest) = (first.with_batchsize(2).take(2).await, second.take(1).await);
        assert_eq!([data(&some), data(&rest)].concat(), ["a", "b", "c"]);

        second.report(&some, SUCCEEDED).await;
        assert_eq!(group.counts().await.in_flight, 3, "only the holder's word counts");
        first.report(&some, SUCCEEDED).await;
        second.report(&rest, SUCCEEDED).await;
        first.report(&some, FAILED).await;
        group.assert_drained().await;
    }
}

async fn serial_messages_keep_their_order_across_a_failure_and_a_stop(dialect: Dialect) {
    for version in DIALECTS {
        let settings = json!({"mode": "Serial", "retry": {"strategy": "Fixed", "interval": "1ms"}});
        let (rig, group, owner) = with_instance(dialect, version, settings).await;
        owner.publish("orders", &["1", "2", "3"]).await;
        let batch = owner.take(3).await;
        assert_eq!(data(&batch), ["1", "2", "3"]);
        let standby = instance(&rig, version);
        owner.publish("orders", &["4"]).await;

        // The client runs on after a failure, so the third runs ahead of the retry.
        for (message, status) in batch.chunks(1).zip([SUCCEEDED, FAILED, SUCCEEDED]) {
            owner.report(message, status).await;
        }
        standby.assert_nothing_comes().await;
        assert_eq!(owner.consume(1).await, ["2"], "a retry comes alone");
        owner.stop().await;
        assert_eq!(standby.consume(1).await, ["4"]);
        assert_eq!(group.counts().await, Counts::NONE);
    }
}

#[tokio::test]
async fn an_ordered_group_keeps_a_biz_id_with_one_instance() {
    let (rig, _, first) =
        with_instance(Dialect::Sqlite, Version::V1_9, json!({"mode": "Ordered"})).await;
    let second = instance(&rig, Version::V1_4);
    let keyed = |(data, key)| merged(entry("orders", data), json!({"bizId": key}));
    first.produce([("a1", 1), ("a2", 1), ("b1", i64::MAX)].map(keyed)).await;
    let held = first.with_batchsize(1).take(1).await;
    let other = second.take(1).await;
    assert_eq!((&other[0]["data"], &other[0]["bizId"]), (&json!("b1"), &json!(i64::MAX)));
    first.report(&held, SUCCEEDED).await;
    assert_eq!(second.consume(1).await, ["a2"]);
}

async fn a_broadcast_reaches_each_instance_with_retries_of_its_own(dialect: Dialect) {
    for version in DIALECTS {
        let settings = json!({"broadcast": true, "retry": {"interval": "1ms"}});
        let (rig, group, first) = with_instance(dialect, version, settings).await;
        let second = instance(&rig, version);
        second.register().await;
        first.publish("orders", &["a"]).await;
        let copy = second.take(1).await;
        assert_eq!(first.consume(1).await, ["a"]);
        second.report(&copy, FAILED).await;

        // A newcomer takes over nobody's copy.
        instance(&rig, version).assert_nothing_comes().await;
        assert_eq!(second.consume(1).await, ["a"]);
        assert_eq!(data(&first.pull().await), [""; 0]);
        assert_eq!(group.counts().await, Counts::NONE);
    }
}

async fn a_delayed_message_is_never_early(dialect: Dialect) {
    for version in DIALECTS {
        let (_rig, _, client) = with_instance(dialect, version, json!({})).await;
        let due = Timestamp::now().as_millisecond() + 1000;
        let at = |(data, time)| merged(entry("orders", data), json!({"effectTime": time}));
        client.produce([("never", due + 3_600_000), ("soon", due), ("now", -1)].map(at)).await;
        assert_eq!(client.consume(2).await, ["now", "soon"]);
        assert!(Timestamp::now().as_millisecond() >= due);
    }
}

async fn a_failure_is_retried_and_then_dead_lettered(dialect: Dialect) {
    for version in DIALECTS {
        let retry = json!({"strategy": "Fixed", "interval": "300ms", "maxAttempts": 3});
        let settings = json!({"subscriptions": [{"topic": "orders", "retry": retry}]});
        let (_rig, group, client) = with_instance(dialect, version, settings).await;
        client.publish("orders", &["a"]).await;
        let first = client.take(1).await;
        for status in [FAILED, TIMED_OUT] {
            let failed = Instant::now();
            client.report(&first, status).await;
            // The client repeats a report whose answer it has missed.
            client.report(&first, status).await;
            assert_eq!(client.take(1).await, first);
            assert!(failed.elapsed() >= Duration::from_millis(300));
        }
        assert_eq!(client.try_report(&first, FAILED, "no stock").await["code"], 200);
        let dead = group.dead_letters().await;
        assert_eq!((&dead[0]["attempts"], &dead[0]["reason"]), (&json!(3), &json!("no stock")));

        group.replay(json!({"all": true})).await;
        assert_eq!(client.consume(1).await, ["a"]);
        assert_eq!(group.counts().await, Counts::NONE);
    }
}

async fn a_timeout_counts_for_the_running_message_alone(dialect: Dialect) {
    for version in DIALECTS {
        let subscription = json!({"topic": "orders", "timeout": "500ms"});
        let settings = json!({"subscriptions": [subscription], "retry": {"maxAttempts": 1}});
        let (_rig, group, client) = with_instance(dialect, version, settings).await;
        client.publish("orders", &["hangs", "waits"]).await;
        let batch = client.take(2).await;
        // With one, the client would report consumeFail() as a success.
        assert!(batch[0].get("executionTimeout").is_none());

        let expected = Counts { ready: 1, dead: 1, ..Counts::NONE };
        eventually_eq("the counts", expected, async || group.counts().await).await;
        client.report(&batch, SUCCEEDED).await;
        assert_eq!(group.counts().await, expected, "the report is too late");
        let dead = group.dead_letters().await;
        assert_eq!([&dead[0]["body"], &dead[0]["reason"]], ["hangs", "the attempt timed out"]);
    }
}

#[tokio::test]
async fn a_report_starts_the_time_of_the_next_message() {
    let settings = json!({"timeout": "1h"});
    let (_rig, group, client) = with_instance(Dialect::Sqlite, Version::V1_4, settings).await;
    client.publish("orders", &["a", "b"]).await;
    let batch = client.take(2).await;
    // Only a time that starts after this change can run out within the test.
    group.put(json!({"timeout": "1ms"})).await.ok();
    client.report(&batch[..1], SUCCEEDED).await;
    assert_eq!(data(&client.take(1).await), ["b"]);
}

#[tokio::test]
async fn the_batch_size_counts_for_each_topic_and_the_rate_limit_for_all() {
    let rig = start(Dialect::Sqlite).await;
    let subscriptions = json!([{"topic": "orders"}, {"topic": "refunds"}]);
    let limit = json!({"messages": 5, "per": "1d"});
    rig.add_group("billing", json!({"subscriptions": subscriptions, "rateLimit": limit})).await;
    let client = Client::new(&rig.broker, Version::V1_8, "billing", &["orders", "refunds"]);
    let client = client.with_token(ADMIN).with_batchsize(2);
    for topic in ["orders", "refunds"] {
        client.publish(topic, &[topic; 4]).await;
    }
    assert_eq!(sorted(data(&client.pull().await)), ["orders", "orders", "refunds", "refunds"]);
    assert_eq!(client.pull().await.len(), 1);
    client.assert_nothing_comes().await;
}

#[tokio::test]
async fn native_bodies_arrive_as_text() {
    let (rig, _, client) = with_instance(Dialect::Sqlite, Version::V1_9, json!({})).await;
    let bodies = [
        json!({"body": {"n": 1}, "key": "a"}),
        json!({"bodyBase64": "aGk="}),
        json!({"bodyBase64": "/wA="}),
    ];
    rig.topic("orders").publish(bodies).await;
    assert_eq!(client.consume(3).await, [r#"{"n":1}"#, "hi", "/wA="]);
}

async fn calls_outlast_a_broker_restart(dialect: Dialect) {
    let (mut rig, group, client) = with_instance(dialect, Version::V1_4, json!({})).await;
    client.publish("orders", &["held", "confirmed"]).await;
    let held = client.with_batchsize(1).take(1).await;
    rig.broker.restart().await;
    let client = client.via(&rig.broker);
    client.report(&held, SUCCEEDED).await;
    assert_eq!(client.consume(1).await, ["confirmed"]);
    assert_eq!(group.counts().await, Counts::NONE);
}

async fn any_broker_answers_any_call(dialect: Dialect) {
    let (rig, group, here) = with_instance(dialect, Version::V1_9, json!({})).await;
    let other = compatible(&rig.database).start().await;
    let there = here.via(&other);
    there.publish("orders", &["a", "b"]).await;
    let held = here.take(2).await;
    there.register().await;
    there.report(&held[..1], SUCCEEDED).await;
    there.report(&held[1..], RELEASED).await;
    there.stop().await;
    here.assert_nothing_comes().await;
    assert_eq!(group.counts().await, Counts { ready: 1, ..Counts::NONE });
}
