//! What becomes of the messages that a connection holds when it ends.

use rowmq_tests::{Dialect, on_sqlite};
use serde_json::json;

use super::*;

on_sqlite!(
    a_closed_connection_gives_its_messages_back_at_no_cost,
    a_broken_connection_gives_its_messages_back_for_an_attempt,
    a_stopping_broker_gives_messages_back_and_keeps_the_registration
);

async fn a_closed_connection_gives_its_messages_back_at_no_cost(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({"mode": "Serial"})).await;
    topic.publish(numbered(0..3)).await;
    let mut socket = subscribed(&rig.broker, json!({"credit": 10, "consumer": "a"})).await;
    let held = pushed(&mut socket, 3).await;
    socket.send(settling("ack", &held[..1], json!({}))).await;
    socket.close().await;

    assert_eq!(group.consumer_ids().await, [""; 0]);
    let again = group.take_with(2, json!({"consumer": "b"})).await;
    assert_eq!((integers(&again, "body"), integers(&again, "attempt")), (vec![1, 2], vec![1, 1]));
}

async fn a_broken_connection_gives_its_messages_back_for_an_attempt(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..2)).await;
    let mut socket = subscribed(&rig.broker, json!({"credit": 10})).await;
    pushed(&mut socket, 2).await;
    drop(socket);
    // The group's leases last an hour.
    assert_eq!(integers(&group.take(2).await, "attempt"), [2, 2]);
}

async fn a_stopping_broker_gives_messages_back_and_keeps_the_registration(dialect: Dialect) {
    let (mut rig, topic, group) = Rig::with_group(dialect, json!({"broadcast": true})).await;
    group.register("a", json!({"ttl": "1h"})).await.ok();
    let mut socket = subscribed(&rig.broker, json!({"credit": 10, "consumer": "a"})).await;
    topic.publish(numbered(0..2)).await;
    pushed(&mut socket, 2).await;
    assert!(rig.broker.terminate().await.success());
    assert_eq!(socket.next().await, Err(Some(1001)));

    rig.broker.restart().await;
    let mut socket = subscribed(&rig.broker, json!({"credit": 10, "consumer": "a"})).await;
    assert_eq!(integers(&pushed(&mut socket, 2).await, "attempt"), [1, 1]);
}

#[tokio::test]
async fn unsubscribing_gives_messages_back_and_leaves_the_connection_open() {
    let (rig, topic, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    topic.publish(numbered(0..1)).await;
    let mut socket = subscribed(&rig.broker, json!({"credit": 10})).await;
    pushed(&mut socket, 1).await;
    let frame = json!({"group": "billing", "unsubscribe": {}});
    assert_eq!(ask(&mut socket, frame.clone()).await["result"], json!({}));
    assert_eq!(integers(&group.take(1).await, "attempt"), [1]);
    assert_eq!(ask(&mut socket, frame).await["problem"]["code"], "not_found");
}

#[tokio::test]
async fn a_subscription_ends_with_its_group_and_can_be_made_again() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let mut socket = subscribed(&rig.broker, json!({})).await;
    group.force_delete().await;
    let ended = socket.json().await;
    assert_eq!(
        (&ended["group"], &ended["problem"]["code"]),
        (&json!("billing"), &json!("not_found"))
    );
    let again = json!({"group": "billing", "subscribe": {"topics": ["orders"]}});
    assert_eq!(ask(&mut socket, again).await["result"], json!({}));
}
