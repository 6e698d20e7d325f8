//! A key's order on the ways into its queue that pass through the delayed messages.

use reqwest::Method;
use rowmq_tests::{Dialect, eventually_eq, on_each_database};
use serde_json::{Value, json};

use super::{broker_for, more_brokers};
use crate::{rig::*, transactions::Producer};

on_each_database!(
    one_due_time_keeps_commit_order_by_every_way_and_broker,
    no_new_message_overtakes_overdue_ones,
    a_moved_message_goes_behind_those_of_its_new_time,
    messages_that_are_retried_in_pages_keep_their_order,
    replayed_messages_keep_their_order,
);

const LATER: &str = "2100-01-01T00:00:00Z";

fn plain(body: u64) -> Value {
    json!({"body": body, "key": "k"})
}

fn due_at(time: &str, body: u64) -> Value {
    merged(plain(body), json!({"deliverAt": time}))
}

fn addressed(message: Value) -> Value {
    json!([merged(message, json!({"topic": "orders"}))])
}

async fn ordered(dialect: Dialect) -> (Rig, Topic, Group) {
    Rig::with_group(dialect, json!({"mode": "Ordered"})).await
}

/// Makes all delayed messages long overdue at one stroke, as an outage does.
async fn pass_due_time(rig: &Rig) {
    let mut sql = rig.database.connect().await;
    sql.execute("UPDATE rowmq_delayed SET due_at = 1000").await;
    sql.execute("UPDATE rowmq_partitions SET due_at = 1000 WHERE delayed_count > 0").await;
}

/// A group of another topic, and a message that it holds.
async fn upstream(rig: &Rig) -> (Group, Vec<Value>) {
    let group = rig.add_group("upstream", json!({"subscriptions": [{"topic": "requests"}]})).await;
    rig.topic("requests").publish(numbered(0..1)).await;
    let held = group.take(1).await;
    (group, held)
}

async fn publish_by_outbox(rig: &Rig, options: Value) {
    let mut sql = rig.database.connect().await;
    sql.execute(&format!(
        "INSERT INTO rowmq_outbox (topic, options) VALUES ('orders', '{options}')"
    ))
    .await;
    eventually_eq("the outbox", 0, async || sql.number("SELECT COUNT(*) FROM rowmq_outbox").await)
        .await;
}

async fn one_due_time_keeps_commit_order_by_every_way_and_broker(dialect: Dialect) {
    let (rig, topic, group) = ordered(dialect).await;
    let (others, producer) = (more_brokers(&rig, 2).await, Producer::at(&rig.broker));
    // Its message has the lowest id, and commits last.
    let transaction = producer.prepare(addressed(due_at(LATER, 9))).await;
    for body in 0..6 {
        topic.via(broker_for(body, &rig, &others)).publish([due_at(LATER, body)]).await;
    }
    let (source, held) = upstream(&rig).await;
    source.settle("ack", &held, json!({"publish": addressed(due_at(LATER, 6))})).await;
    publish_by_outbox(&rig, due_at(LATER, 7)).await;
    topic.publish([due_at(LATER, 8)]).await;
    producer.commit(&transaction).await.ok();

    pass_due_time(&rig).await;
    assert_eq!(integers(&group.consume(10).await, "body"), Vec::from_iter(0..10));
}

async fn no_new_message_overtakes_overdue_ones(dialect: Dialect) {
    const OVERDUE: u64 = 10_000;
    let (rig, topic, group) = ordered(dialect).await;
    let (producer, (source, held)) = (Producer::at(&rig.broker), upstream(&rig).await);
    let transaction = producer.prepare(addressed(plain(OVERDUE + 1))).await;
    topic.publish((0..OVERDUE).map(|body| due_at(LATER, body))).await;
    let [before] = rig.broker.metrics(["rounds_total"]).await;
    pass_due_time(&rig).await;

    topic.publish([plain(OVERDUE)]).await;
    producer.commit(&transaction).await.ok();
    source.settle("ack", &held, json!({"publish": addressed(plain(OVERDUE + 2))})).await;
    topic.publish([due_at("2000-01-01T00:00:00Z", OVERDUE + 3)]).await;
    publish_by_outbox(&rig, plain(OVERDUE + 4)).await;
    eventually_eq("ready", OVERDUE + 5, async || group.counts().await.ready).await;
    let [after] = rig.broker.metrics(["rounds_total"]).await;
    assert!(after - before >= 5.0, "{} commits took them all", after - before);

    let bodies = integers(&group.consume(OVERDUE as usize + 5).await, "body");
    assert_eq!((0..).zip(bodies).find(|(place, body)| place != body), None);
}

async fn a_moved_message_goes_behind_those_of_its_new_time(dialect: Dialect) {
    let (rig, topic, group) = ordered(dialect).await;
    let messages = [due_at("2200-01-01T00:00:00Z", 3), due_at(LATER, 7), due_at(LATER, 1)];
    let ids = topic.publish(messages.into_iter().chain([due_at(LATER, 2)])).await;
    let patches = [json!({"deliverAt": LATER}), json!({"body": 0}), json!({"deliverAt": LATER})];
    for (id, patch) in ids.iter().zip(patches) {
        rig.http().send(Method::PATCH, &format!("/v1/messages/{id}"), patch.to_string()).await.ok();
    }
    topic.publish([due_at(LATER, 4)]).await;

    pass_due_time(&rig).await;
    assert_eq!(integers(&group.consume(5).await, "body"), [0, 1, 2, 3, 4]);
}

async fn messages_that_are_retried_in_pages_keep_their_order(dialect: Dialect) {
    let (rig, topic, group) = ordered(dialect).await;
    let producer = Producer::at(&rig.broker);
    let transaction = producer.prepare(addressed(due_at(LATER, 4))).await;
    topic.publish([due_at("2200-01-01T00:00:00Z", 5)]).await;
    topic.publish((0..4).map(|body| due_at(LATER, body))).await;
    producer.commit(&transaction).await.ok();

    let (path, mut cursor) =
        ("/v1/messages/retry?topic=orders&status=delayed&limit=2", String::new());
    while let Some(next) =
        rig.http().post(&format!("{path}{cursor}"), json!({})).await.ok()["next"].as_str()
    {
        cursor = format!("&cursor={next}");
    }
    assert_eq!(integers(&group.consume(6).await, "body"), Vec::from_iter(0..6));
}

async fn replayed_messages_keep_their_order(dialect: Dialect) {
    let (rig, topic, group) = ordered(dialect).await;
    let producer = Producer::at(&rig.broker);
    let transaction = producer.prepare(addressed(plain(2))).await;
    let mut ids = topic.publish((0..2).map(plain)).await;
    ids.extend(crate::transactions::ids(&producer.commit(&transaction).await.ok()));
    ids.reverse();

    group.nack(&group.take(3).await, json!({"dead": true})).await;
    assert_eq!(group.replay(json!({"ids": ids})).await, 3);
    let replayed = group.take(3).await;
    assert_eq!(integers(&replayed, "body"), [0, 1, 2]);

    group.nack(&replayed, json!({"dead": true})).await;
    rig.http().post("/v1/messages/retry", json!({"ids": ids})).await.ok();
    assert_eq!(integers(&group.consume(3).await, "body"), [0, 1, 2]);
}

#[tokio::test]
async fn publishes_that_outnumber_a_step_still_shrink_the_overdue_queue() {
    let (rig, topic, _) = ordered(Dialect::Sqlite).await;
    topic.publish((0..10_000).map(|body| due_at(LATER, body))).await;
    pass_due_time(&rig).await;
    for _ in 0..2 {
        topic.publish((0..10_000).map(plain)).await;
    }
    let mut sql = rig.database.connect().await;
    assert_eq!(sql.number("SELECT COUNT(*) FROM rowmq_delayed").await, 0);
}
