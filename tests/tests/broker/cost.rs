//! What a request costs the database, in statements and rows. A change that makes the broker slower
//! mostly shows here, without a clock.

use futures::future::join_all;
use rowmq_tests::{Broker, Dialect, eventually, on_each_database};
use serde_json::json;

use crate::rig::*;

on_each_database!(
    a_batch_costs_the_same_whatever_its_size,
    a_batch_costs_the_same_whatever_is_stored,
    idle_groups_share_their_renewals,
);

/// The rounds, statements and rows that `work` takes. `BEGIN` and `COMMIT` count as statements.
async fn cost<T>(broker: &Broker, work: impl Future<Output = T>) -> ([u64; 3], T) {
    let series = ["rounds_total", "round_statements_total", "round_rows_total"];
    let before = broker.metrics(series).await;
    let result = work.await;
    let after = broker.metrics(series).await;
    ([0, 1, 2].map(|index| (after[index] - before[index]) as u64), result)
}

/// The costs of a publish, a receive, an empty receive and an ack.
async fn cycle(broker: &Broker, topic: &Topic, group: &Group, size: u64) -> [[u64; 3]; 4] {
    let topic = topic.with_idempotency_key(&rand::random::<u64>().to_string());
    let (publish, _) = cost(broker, topic.publish(numbered(0..size))).await;
    let (receive, held) = cost(broker, group.receive(json!({"max": size}))).await;
    let (empty, none) = cost(broker, group.receive(json!({}))).await;
    let (ack, ()) = cost(broker, group.ack(&held)).await;
    assert_eq!((held.len() as u64, none.len()), (size, 0));
    [publish, receive, empty, ack]
}

/// On a server, a round that takes locks reads the clock and the catalog's revision again after them.
fn expected(dialect: Dialect) -> [[u64; 3]; 4] {
    match dialect {
        Dialect::Sqlite => [[1, 8, 5], [1, 7, 5], [1, 4, 2], [1, 6, 4]],
        _ => [[1, 9, 6], [1, 8, 6], [1, 4, 2], [1, 7, 5]],
    }
}

async fn a_batch_costs_the_same_whatever_its_size(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({"lease": "1h"})).await;
    for size in [1, 100, 900] {
        assert_eq!(
            cycle(&rig.broker, &topic, &group, size).await,
            expected(dialect),
            "{size} messages"
        );
    }
}

async fn a_batch_costs_the_same_whatever_is_stored(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({"lease": "1h"})).await;
    rig.add_group("behind", json!({})).await;
    topic.publish((0..2000).map(|_| json!({"body": 0, "delay": "1h"}))).await;
    topic.publish(numbered(0..10_000)).await;
    group.consume(9000).await;
    let held = group.take(1000).await;
    group.nack(&held[..500], json!({"delay": "1h"})).await;
    assert_eq!(cycle(&rig.broker, &topic, &group, 100).await, expected(dialect));
}

async fn idle_groups_share_their_renewals(dialect: Dialect) {
    const GROUPS: u64 = 40;
    let rig = Rig::start(dialect).await;
    rig.topic("orders").put(json!({})).await.ok();
    let mut polls = Vec::new();
    for number in 0..GROUPS {
        polls.push(rig.add_group(&format!("g{number}"), json!({})).await);
    }
    let polls = join_all(polls.iter().map(|group| group.start_waiting("c"))).await;
    let mut sql = rig.database.connect().await;
    let newest = sql.number("SELECT MAX(seen_at) FROM rowmq_consumers").await;
    let waiting = format!("SELECT COUNT(*) FROM rowmq_consumers WHERE seen_at <= {newest}");
    let renewed = eventually("all are renewed", async || sql.number(&waiting).await == 0);
    let ([_, statements, _], ()) = cost(&rig.broker, renewed).await;
    assert!(statements < 2 * GROUPS, "{statements} statements");
    assert!(polls.iter().all(|poll| !poll.is_finished()));
}

#[tokio::test]
async fn sqlite_empties_its_log_long_before_a_commit_would_have_to() {
    let (rig, topic, _) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let file = rig.database.url().trim_start_matches("sqlite://");
    topic.publish((0..4).map(|_| json!({"body": "x".repeat(500_000)}))).await;
    let size = || std::fs::metadata(file).unwrap().len();
    eventually("the file holds the messages", async || size() > 2_000_000).await;
}
