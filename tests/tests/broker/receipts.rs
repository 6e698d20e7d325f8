//! Ack, nack, release and extend, and when a receipt stops working.

use std::time::Duration;

use rowmq_tests::{Dialect, on_each_database};
use serde_json::json;
use tokio::time::sleep;

use crate::rig::*;

on_each_database!(
    each_message_of_a_batch_is_settled_by_itself,
    an_ack_is_final_and_may_be_repeated,
    a_release_costs_no_attempt,
    an_extension_keeps_the_lease_and_its_receipts,
    a_superseded_receipt_changes_nothing,
    a_receipt_named_twice_counts_once,
    a_receipt_works_only_in_its_own_group,
    a_malformed_receipt_refuses_its_whole_request,
    leases_and_attempts_survive_a_kill,
);

async fn each_message_of_a_batch_is_settled_by_itself(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    // A Parallel group makes no difference between keys.
    topic.publish(keyed("a1 a2 a3 a4")).await;
    let held = group.take(4).await;
    group.assert_nothing_comes().await;

    group.nack(&pick(&held, "a1"), json!({"delay": "0s"})).await;
    group.release(&pick(&held, "a2")).await;
    group.ack(&pick(&held, "a3")).await;
    let again = group.consume(2).await;
    assert_eq!(integers(&pick(&again, "a1 a2"), "attempt"), [2, 1]);
    assert_eq!(group.counts().await, Counts { in_flight: 1, ..Counts::NONE });

    group.ack(&pick(&held, "a4")).await;
    group.assert_drained().await;
}

async fn an_ack_is_final_and_may_be_repeated(dialect: Dialect) {
    let (mut rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..2)).await;
    let held = group.take(2).await;

    // First while the rest of its batch is still held, then with the whole batch settled.
    for acked in [&held[..1], &held[..]] {
        group.ack(acked).await;
        group.ack(acked).await;
        group.settle("nack", acked, json!({"dead": true})).await;
        group.settle("release", acked, json!({})).await;
    }
    rig.broker.restart().await;
    group.ack(&held).await;
    group.assert_drained().await;
}

async fn a_release_costs_no_attempt(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({"retry": {"maxAttempts": 1}})).await;
    topic.publish(numbered(0..1)).await;
    for _ in 0..3 {
        let held = group.take(1).await;
        assert_eq!(held[0]["attempt"], 1);
        group.release(&held).await;
    }
    assert_eq!(group.counts().await, Counts { ready: 1, ..Counts::NONE });
}

async fn an_extension_keeps_the_lease_and_its_receipts(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..2)).await;
    let first = group.take_with(1, json!({"lease": "3s"})).await;
    group.extend(&first, "1h").await;
    let second = group.take_with(1, json!({"lease": "3s"})).await;
    assert!(group.settle("extend", &second, json!({})).await.is_empty(), "the group's own lease");

    sleep(Duration::from_secs(3)).await;
    group.assert_nothing_comes().await;
    group.ack(&[first, second].concat()).await;
    group.assert_drained().await;
}

async fn a_superseded_receipt_changes_nothing(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..1)).await;

    let released = group.take(1).await;
    group.release(&released).await;
    group.assert_stale(&released).await;
    let nacked = group.take(1).await;
    group.nack(&nacked, json!({"delay": "0s"})).await;
    group.assert_stale(&nacked).await;
    let lapsed = group.take(1).await;
    group.let_lapse(&lapsed).await;
    group.assert_stale(&lapsed).await;

    let current = group.take(1).await;
    let superseded = [released, nacked, lapsed].concat();
    group.assert_stale(&superseded).await;
    assert_eq!(current[0]["attempt"], 3);
    assert_eq!(group.counts().await, Counts { in_flight: 1, ..Counts::NONE });

    // Stale receipts do not spoil a good one in the same request.
    let stale = group.settle("ack", &[superseded.clone(), current].concat(), json!({})).await;
    assert_eq!(sorted(stale), sorted(texts(&superseded, "receipt")));
    group.assert_drained().await;
}

async fn a_receipt_named_twice_counts_once(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..1)).await;
    let held = group.take(1).await;
    group.nack(&[held.clone(), held].concat(), json!({"delay": "0s"})).await;

    let held = group.take(1).await;
    assert_eq!(held[0]["attempt"], 2);
    group.ack(&[held.clone(), held].concat()).await;
    group.assert_drained().await;
}

async fn a_receipt_works_only_in_its_own_group(dialect: Dialect) {
    let (rig, topic, billing) = Rig::with_group(dialect, json!({})).await;
    let audit = rig.add_group("audit", json!({})).await;
    topic.publish(numbered(0..1)).await;
    let (billed, _audited) = (billing.take(1).await, audit.take(1).await);

    audit.assert_stale(&billed).await;
    for group in [billing, audit] {
        assert_eq!(group.counts().await, Counts { in_flight: 1, ..Counts::NONE });
    }
}

async fn a_malformed_receipt_refuses_its_whole_request(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..2)).await;
    let good = group.take(1).await.remove(0)["receipt"].take();

    for bad in ["", "no such receipt", "\0😀", &"A".repeat(100_000)] {
        for action in ["ack", "nack", "release", "extend"] {
            group
                .post(action, json!({"receipts": [good, bad]}))
                .await
                .assert_invalid("receipts[1]");
        }
        group.post("receive", json!({"ack": [good, bad]})).await.assert_invalid("ack[1]");
    }
    assert_eq!(group.counts().await, Counts { ready: 1, in_flight: 1, ..Counts::NONE });
}

async fn leases_and_attempts_survive_a_kill(dialect: Dialect) {
    let (mut rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..2)).await;
    group.nack(&group.take(2).await, json!({"delay": "0s"})).await;
    let held = group.take(2).await;

    rig.broker.restart().await;
    group.assert_nothing_comes().await;
    group.ack(&held[..1]).await;
    group.nack(&held[1..], json!({"delay": "0s"})).await;
    let again = group.consume(1).await;
    assert_eq!((&again[0]["id"], integer(&again[0]["attempt"])), (&held[1]["id"], 3));
    group.assert_drained().await;
}
