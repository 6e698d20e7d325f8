//! Acks that carry publishes.

use futures::future::join_all;
use rowmq_tests::{Answer, Dialect, on_each_database, on_each_server};
use serde_json::{Value, json};

use crate::{rig::*, transactions::ids};

on_each_database!(
    the_publishes_commit_with_the_ack_and_only_once,
    one_stale_receipt_stops_everything,
    a_refused_publish_leaves_the_messages_unacked,
);
on_each_server!(an_ack_sent_to_two_brokers_publishes_once);

/// A rig whose group `billing` holds `count` messages, and whose group `mailing` reads `invoices`.
async fn holding(dialect: Dialect, count: u64) -> (Rig, Group, Vec<Value>, Group) {
    let (rig, topic, billing) = Rig::with_group(dialect, json!({})).await;
    rig.topic("invoices").put(json!({"partitions": 4})).await.ok();
    let mailing = rig.add_group("mailing", json!({"subscriptions": [{"topic": "invoices"}]})).await;
    topic.publish(numbered(0..count)).await;
    let held = billing.take(count as usize).await;
    (rig, billing, held, mailing)
}

async fn ack(group: &Group, messages: &[Value], publish: Value) -> Answer {
    group.post("ack", json!({"receipts": texts(messages, "receipt"), "publish": publish})).await
}

fn invoice(body: u64) -> Value {
    json!([{"topic": "invoices", "body": body}])
}

async fn the_publishes_commit_with_the_ack_and_only_once(dialect: Dialect) {
    let (mut rig, billing, held, mailing) = holding(dialect, 2).await;
    let original = rig.topic("invoices").publish([json!({"body": 0, "dedupId": "a"})]).await;
    let publish = json!([
        {"topic": "invoices", "body": 9, "dedupId": "a"},
        {"topic": "invoices", "body": 1},
        {"topic": "invoices", "body": 2, "delay": "10ms"},
        {"topic": "orders", "body": 3},
    ]);
    let answer = ack(&billing, &held, publish.clone()).await.ok();
    assert_eq!((&answer["stale"], &ids(&answer)[..1]), (&json!([]), &original[..]));

    rig.broker.restart().await;
    let reordered = [held[1].clone(), held[0].clone(), held[1].clone()];
    assert_eq!(ack(&billing, &reordered, publish.clone()).await.ok(), answer);
    ack(&billing, &held, invoice(8)).await.refused(409, "stale_receipt");
    ack(&billing, &held[..1], publish).await.refused(409, "stale_receipt");

    let came = [mailing.consume(3).await, billing.consume(1).await].concat();
    assert_eq!(sorted(texts(&came, "id")), sorted(ids(&answer)));
    assert_eq!(numbers(&came), [0, 1, 2, 3]);
    tokio::join!(mailing.assert_drained(), billing.assert_drained());
}

async fn one_stale_receipt_stops_everything(dialect: Dialect) {
    let (_rig, billing, held, mailing) = holding(dialect, 12).await;
    billing.let_lapse(&held[..1]).await;
    ack(&billing, &held[..1], invoice(90)).await.refused(409, "stale_receipt");

    // The others are likely to share its commit, and must not suffer.
    let once = json!([{"topic": "invoices", "body": 1, "dedupId": "a"}]);
    let others = join_all((2..12).map(|it| ack(&billing, &held[it..=it], invoice(it as u64))));
    let (others, spoilt) = tokio::join!(others, ack(&billing, &held[..2], once.clone()));
    spoilt.refused(409, "stale_receipt");
    others.iter().for_each(|answer| answer.assert_status(200));
    assert_eq!(billing.counts().await.in_flight, 1);
    assert_eq!(numbers(&mailing.consume(10).await), Vec::from_iter(2..12));
    mailing.assert_drained().await;

    ack(&billing, &held[1..2], once).await.ok();
    assert_eq!(numbers(&mailing.consume(1).await), [1]);
}

async fn a_refused_publish_leaves_the_messages_unacked(dialect: Dialect) {
    let (rig, billing, held, _) = holding(dialect, 1).await;
    let invoices = rig.topic("invoices");
    invoices.put(json!({"partitions": 4, "maxMessageBytes": 1, "maxBacklogBytes": 1})).await.ok();
    invoices.publish(numbered(0..1)).await;

    let problem = ack(&billing, &held, invoice(10)).await.refused(413, "too_large");
    assert_eq!(problem["field"], "publish[0].body");
    ack(&billing, &held, invoice(1)).await.refused(429, "backlog_full");
    ack(&billing, &[], invoice(1)).await.assert_invalid("receipts");
    let new = json!([{"topic": "new", "body": 1}]);
    ack(&rig.group("missing"), &held, new.clone()).await.refused(404, "not_found");
    rig.topic("new").get().await.assert_status(404);
    assert_eq!(billing.counts().await, Counts { in_flight: 1, ..Counts::NONE });

    assert_eq!(ids(&ack(&billing, &held, new).await.ok()).len(), 1);
    billing.assert_drained().await;
}

async fn an_ack_sent_to_two_brokers_publishes_once(dialect: Dialect) {
    let (rig, billing, held, mailing) = holding(dialect, 20).await;
    let other = rig.add_broker().await;
    let groups = [billing.via(&other), billing];
    for (body, message) in (0..).zip(held.chunks(1)) {
        let answers = join_all(groups.iter().map(|group| ack(group, message, invoice(body)))).await;
        assert_eq!(answers[0].ok(), answers[1].ok());
    }
    assert_eq!(numbers(&mailing.consume(20).await), Vec::from_iter(0..20));
    mailing.assert_drained().await;
}
