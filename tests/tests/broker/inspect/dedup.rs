//! A message that is taken back does not keep its replacement out.

use rowmq_tests::{Dialect, on_each_database};

use super::*;
use crate::transactions::{Producer, ids};

on_each_database!(
    cancelling_deleting_and_purging_free_the_dedup_id,
    a_message_that_was_handled_keeps_its_dedup_id,
    a_transaction_is_no_repeat_of_what_was_cancelled_or_rolled_back,
);

fn once(dedup_id: &str, body: u64) -> Value {
    json!({"body": body, "dedupId": dedup_id})
}

fn delayed(dedup_id: &str) -> Value {
    merged(once(dedup_id, 99), json!({"delay": "1h"}))
}

async fn cancel(rig: &Rig, id: &str) {
    rig.http().post(&format!("/v1/messages/{id}/cancel"), json!({})).await.assert_status(204);
}

async fn cancelling_deleting_and_purging_free_the_dedup_id(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let admin = Admin(rig.http());
    let names = ["dead", "ready", "purged", "cancelled", "deleted"];
    let mut first = topic.publish(names[..3].iter().map(|name| once(name, 99))).await;
    first.extend(topic.publish(names[3..].iter().map(|name| delayed(name))).await);
    let untouched = topic.publish([delayed("untouched")]).await;
    group.nack(&group.take(1).await, json!({"dead": true})).await;

    assert_eq!(admin.act("delete", "group=billing&status=dead", json!({})).await, 1);
    admin.delete(&first[1]).await;
    assert_eq!(admin.act("delete", "topic=orders&status=ready", json!({})).await, 1);
    cancel(&rig, &first[3]).await;
    admin.delete(&first[4]).await;

    let replacements = || names.iter().zip(0..).map(|(name, body)| once(name, body));
    let second = topic.publish(replacements()).await;
    assert!(second.iter().all(|id| !first.contains(id)), "{first:?} and then {second:?}");
    assert_eq!(topic.publish(replacements()).await, second);
    assert_eq!(topic.publish([once("untouched", 9)]).await, untouched);
    assert_eq!(numbers(&group.consume(5).await), [0, 1, 2, 3, 4]);
    assert_eq!(group.counts().await, Counts::NONE);
}

async fn a_message_that_was_handled_keeps_its_dedup_id(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let other = rig.add_group("other", json!({})).await;
    let first = topic.publish([once("done", 0), once("waiting", 1)]).await;
    tokio::join!(group.consume(1), other.consume(1));
    let admin = Admin(rig.http());
    admin.delete(&first[0]).await;
    // Another group still has this one.
    assert_eq!(admin.act("delete", "group=billing&status=ready", json!({})).await, 1);
    assert_eq!(topic.publish([once("done", 2), once("waiting", 3)]).await, first);
}

async fn a_transaction_is_no_repeat_of_what_was_cancelled_or_rolled_back(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let producer = Producer::at(&rig.broker);
    let half = |name, body| merged(once(name, body), json!({"topic": "orders"}));
    producer.rollback(&producer.prepare(json!([half("undone", 99)])).await).await.ok();
    let first = topic.publish([delayed("cancelled"), delayed("kept")]).await;
    let halves = [half("cancelled", 0), half("cancelled", 99), half("kept", 99), half("undone", 1)];
    let transaction = producer.prepare(json!(halves)).await;
    cancel(&rig, &first[0]).await;

    let stored = ids(&producer.commit(&transaction).await.ok());
    assert_eq!([&stored[1], &stored[2]], [&stored[0], &first[1]]);
    assert_eq!(group.counts().await.ready, 2);
    let messages = group.consume(2).await;
    assert_eq!(integers(&messages, "body"), [0, 1]);
    assert_eq!(texts(&messages, "id"), [stored[0].as_str(), stored[3].as_str()]);
}
