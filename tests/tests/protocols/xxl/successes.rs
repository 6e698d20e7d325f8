//! The client runs a whole batch whatever fails, and each outcome that it reports counts.

use std::time::Duration;

use rowmq_tests::{eventually_eq, on_each_database};
use serde_json::json;

use super::*;
use crate::rig::*;

on_each_database!(a_success_behind_a_failure_is_final_in_any_report);

/// An instance of an ordered group that holds `1` to `4`, all of one key.
async fn holding_a_batch(dialect: Dialect, settings: Value) -> (Rig, Group, Client, Vec<Value>) {
    let usual = json!({"mode": "Ordered", "retry": {"strategy": "Fixed", "interval": "1ms"}});
    let (rig, group, client) = with_instance(dialect, Version::V1_9, merged(usual, settings)).await;
    let batch = next_batch(&client).await;
    (rig, group, client, batch)
}

async fn next_batch(client: &Client) -> Vec<Value> {
    let keyed = |data| merged(entry("orders", data), json!({"bizId": 7}));
    client.produce(["1", "2", "3", "4"].map(keyed)).await;
    client.take(4).await
}

async fn report_together(client: &Client, batch: &[Value], statuses: [u8; 4]) {
    let outcome = |(message, status): (&Value, u8)| json!({"id": message["id"], "topic": "orders", "status": status, "consumeInstanceUuid": client.uuid});
    let outcomes = Vec::from_iter(batch.iter().zip(statuses).map(outcome));
    assert_eq!(client.call("consume", json!({"messageList": outcomes})).await["code"], 200);
}

async fn a_success_behind_a_failure_is_final_in_any_report(dialect: Dialect) {
    let (rig, group, client, batch) = holding_a_batch(dialect, json!({})).await;
    report_together(&client, &batch, [SUCCEEDED, FAILED, SUCCEEDED, SUCCEEDED]).await;
    assert_eq!(group.counts().await.backlog(), 1);
    assert_eq!(client.consume(1).await, ["2"]);

    let batch = next_batch(&client).await;
    client.report(&batch[..1], TIMED_OUT).await;
    // The client is still running the others, so the key stays with it.
    instance(&rig, Version::V1_4).assert_nothing_comes().await;
    client.report(&batch[3..], SUCCEEDED).await;
    client.report(&batch[1..3], SUCCEEDED).await;
    assert_eq!(client.consume(1).await, ["1"]);

    let batch = next_batch(&client).await;
    report_together(&client, &batch, [RELEASED, SUCCEEDED, SUCCEEDED, SUCCEEDED]).await;
    assert_eq!(client.consume(1).await, ["1"]);
    assert_eq!(group.counts().await, Counts::NONE);
}

#[tokio::test]
async fn several_failures_and_what_is_given_back_return_in_their_order() {
    for order in [[0, 1, 2, 3], [2, 0, 1, 3], [3, 2, 1, 0]] {
        let (_rig, group, client, batch) = holding_a_batch(Dialect::Sqlite, json!({})).await;
        for index in order {
            client
                .report(&batch[index..=index], [FAILED, SUCCEEDED, FAILED, RELEASED][index])
                .await;
        }
        assert_eq!(client.consume(3).await, ["1", "3", "4"], "reported in the order {order:?}");
        assert_eq!(group.counts().await, Counts::NONE);
    }
}

#[tokio::test]
async fn what_times_out_behind_a_failure_returns_behind_it() {
    let (_rig, group, client, batch) = holding_a_batch(Dialect::Sqlite, json!({})).await;
    // Only a time that starts after this change can run out within the test.
    group
        .put(json!({"mode": "Ordered", "timeout": "1ms", "retry": {"interval": "1ms"}}))
        .await
        .ok();
    client.report(&batch[..1], FAILED).await;
    eventually_eq("inFlight", 0, async || group.counts().await.in_flight).await;
    group.put(json!({"mode": "Ordered"})).await.ok();
    assert_eq!(client.consume(4).await, ["1", "2", "3", "4"]);
}

#[tokio::test]
async fn each_failure_of_a_batch_uses_an_attempt() {
    let settings = json!({"retry": {"maxAttempts": 1}});
    let (_rig, group, client, batch) = holding_a_batch(Dialect::Sqlite, settings).await;
    report_together(&client, &batch, [FAILED, SUCCEEDED, FAILED, SUCCEEDED]).await;
    assert_eq!(group.counts().await, Counts { dead: 2, ..Counts::NONE });
}

#[tokio::test]
async fn one_message_in_flight_gives_strict_order() {
    let retry = json!({"strategy": "Fixed", "interval": "1ms"});
    let settings = json!({"mode": "Ordered", "maxInFlight": 1, "retry": retry});
    let (_rig, _, client) = with_instance(Dialect::Sqlite, Version::V1_9, settings).await;
    client.produce(["1", "2"].map(|data| merged(entry("orders", data), json!({"bizId": 7})))).await;
    client.report(&client.take(1).await, FAILED).await;
    assert_eq!(client.consume(2).await, ["1", "2"]);
}

#[tokio::test]
async fn a_batch_that_is_split_for_an_oversized_entry_keeps_its_order() {
    let (rig, _, client) = with_instance(Dialect::Sqlite, Version::V1_9, json!({})).await;
    rig.topic("orders").put(json!({"maxMessageBytes": 10})).await.ok();
    let entries = ["1", "2", "far too large", "3", "4", "5"].map(|data| entry("orders", data));
    assert_eq!(client.call("produce", json!({"messageList": entries})).await["code"], 200);
    assert_eq!(client.consume(5).await, ["1", "2", "3", "4", "5"]);
}

#[tokio::test]
async fn an_instance_keeps_its_messages_through_an_outage_of_the_broker() {
    // It may be silent for 8 s.
    let (mut rig, group, client, batch) =
        holding_a_batch(Dialect::Sqlite, json!({"lease": "6s"})).await;
    rig.broker.kill();
    tokio::time::sleep(Duration::from_secs(8)).await;
    rig.broker.restart().await;
    tokio::time::sleep(2 * QUIET).await;
    assert_eq!(group.counts().await, Counts { in_flight: 4, ..Counts::NONE });
    client.via(&rig.broker).report(&batch, SUCCEEDED).await;
    assert_eq!(group.counts().await, Counts::NONE);
}
