//! Messages that never arrive.

use std::collections::BTreeMap;

use futures::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rowmq_tests::{Dialect, eventually, eventually_some, on_each_database, on_each_server};
use serde_json::json;

use super::{broker_for, consume_together, more_brokers};
use crate::rig::*;

on_each_database!(
    no_commit_of_racing_publishers_is_skipped,
    exactly_the_unacked_part_of_a_batch_returns,
);
on_each_server!(a_publish_that_is_held_up_is_neither_skipped_nor_in_the_way);

async fn a_publish_that_is_held_up_is_neither_skipped_nor_in_the_way(dialect: Dialect) {
    let both = json!({"subscriptions": [{"topic": "orders"}, {"topic": "refunds"}]});
    let (rig, orders, group) = Rig::with_group(dialect, both).await;
    let mut blocker = rig.database.connect().await;
    let partition = blocker.number("SELECT id FROM rowmq_partitions").await;
    let refunds = rig.topic("refunds");
    refunds.put(json!({})).await.ok();
    let lock = format!("BEGIN; SELECT id FROM rowmq_partitions WHERE id = {partition} FOR UPDATE");
    blocker.execute(&lock).await;

    let orders = orders.with_idempotency_key("late");
    let late = eventually("the held publish is confirmed", async || {
        orders.post(json!({"body": 0})).await.status == 200
    });
    let overtaking = async {
        for number in 1..4 {
            refunds.publish(numbered(number..number + 1)).await;
            assert_eq!(numbers(&group.consume(1).await), [number]);
        }
        blocker.execute("COMMIT").await;
    };
    tokio::join!(late, overtaking);
    assert_eq!(numbers(&group.consume(1).await), [0]);
    group.assert_drained().await;
}

async fn no_commit_of_racing_publishers_is_skipped(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let others = more_brokers(&rig, 2).await;
    let publishers = join_all((0..16).map(async |publisher| {
        let topic = topic.via(broker_for(publisher, &rig, &others));
        // Large batches take longer to commit, which gives small ones the chance to overtake.
        let padding = "x".repeat(if publisher < 2 { 200_000 } else { 0 });
        let mut ids = Vec::new();
        for _ in 0..25 {
            ids.extend(topic.publish([json!({"body": padding})]).await);
        }
        ids
    }));
    let consumers = (0..2).map(|consumer| group.via(broker_for(consumer, &rig, &others)));
    let (ids, received) = tokio::join!(publishers, consume_together(consumers, 50, 400));

    assert_eq!(sorted(texts(&received, "id")), sorted(ids.concat()));
    group.assert_drained().await;
}

async fn exactly_the_unacked_part_of_a_batch_returns(dialect: Dialect) {
    const TOTAL: u64 = 160;
    let (_rig, topic, group) = Rig::with_group(dialect, json!({"retry": {"maxAttempts": 3}})).await;
    let mut random = StdRng::seed_from_u64(1);
    let (mut published, mut acked) = (0, Vec::new());
    let mut deliveries = BTreeMap::<u64, u64>::new();

    // This ends, as each round delivers something and nothing may come more than three times.
    loop {
        if published < TOTAL {
            topic.publish(numbered(published..published + 40)).await;
            published += 40;
        }
        let batch = eventually_some("a message comes or none is left", async || {
            let batch = group.receive(json!({"max": 32})).await;
            (!batch.is_empty() || group.counts().await.backlog() == 0).then_some(batch)
        })
        .await;
        if batch.is_empty() {
            break;
        }
        for message in &batch {
            let number = integer(&message["body"]);
            let seen = deliveries.entry(number).or_default();
            *seen += 1;
            assert!(message["attempt"] == *seen && *seen <= 3, "delivery {seen} is {message}");
            assert!(!acked.contains(&number), "{message} came after its ack");
        }
        let (done, dropped): (Vec<_>, Vec<_>) = batch.into_iter().partition(|_| random.random());
        group.ack(&done).await;
        acked.extend(numbers(&done));
        group.extend(&dropped, "1ms").await;
    }

    let dead = numbers(&group.dead_letters().await);
    assert!(dead.iter().all(|number| deliveries[number] == 3), "{dead:?}");
    assert_eq!(sorted([acked, dead].concat()), Vec::from_iter(0..TOTAL));
}
