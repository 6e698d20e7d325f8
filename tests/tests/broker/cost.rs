//! What a request costs the database, in round trips, statements and rows. A change that makes the
//! broker slower mostly shows here, without a clock.

use futures::future::join_all;
use rowmq_tests::{Broker, Dialect, Product, eventually, on_each_database, on_each_server};
use serde_json::json;

use crate::rig::*;

on_each_database!(
    a_batch_costs_the_same_whatever_its_size,
    a_batch_costs_the_same_whatever_is_stored,
    a_batch_costs_no_more_with_more_partitions,
    a_backlog_limit_costs_no_more_with_more_partitions,
    idle_groups_share_their_renewals,
);
on_each_server!(
    a_broker_that_follows_another_takes_two_round_trips,
    the_leases_of_another_broker_take_no_further_round_trip,
    a_serial_receive_costs_no_more_with_more_consumers,
    a_rate_limit_takes_no_further_round_trip,
);

/// `BEGIN` and `COMMIT` count as statements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Cost {
    batches: u64,
    round_trips: u64,
    statements: u64,
    rows: u64,
}

async fn cost<T>(broker: &Broker, work: impl Future<Output = T>) -> (Cost, T) {
    let series =
        ["rounds_total", "round_trips_total", "round_statements_total", "round_rows_total"];
    let before = broker.metrics(series).await;
    let result = work.await;
    let after = broker.metrics(series).await;
    let [batches, round_trips, statements, rows] =
        [0, 1, 2, 3].map(|index| (after[index] - before[index]) as u64);
    (Cost { batches, round_trips, statements, rows }, result)
}

/// The costs of a publish, a receive, an empty receive and an ack.
async fn cycle(broker: &Broker, topic: &Topic, group: &Group, size: u64) -> [Cost; 4] {
    let topic = topic.with_idempotency_key(&rand::random::<u64>().to_string());
    let (publish, _) = cost(broker, topic.publish(numbered(0..size))).await;
    let (receive, held) = cost(broker, group.receive(json!({"max": size}))).await;
    let (empty, none) = cost(broker, group.receive(json!({}))).await;
    let (ack, ()) = cost(broker, group.ack(&held)).await;
    assert_eq!((held.len() as u64, none.len()), (size, 0));
    [publish, receive, empty, ack]
}

fn costs(all: [[u64; 3]; 4]) -> [Cost; 4] {
    all.map(|[round_trips, statements, rows]| Cost { batches: 1, round_trips, statements, rows })
}

/// The costs of a cycle when the rows are read.
fn with_reads() -> [Cost; 4] {
    costs([[2, 8, 5], [2, 7, 5], [2, 4, 2], [2, 6, 4]])
}

/// The costs of a cycle when guards check cached rows.
fn with_guards() -> [Cost; 4] {
    costs([[1, 8, 4], [1, 7, 3], [1, 4, 1], [1, 6, 3]])
}

/// The lowest costs in some cycles. A first request finds nothing cached, a guard fails when the
/// clock was estimated a little too high, and a lease may span two blocks.
async fn cheapest_cycle(broker: &Broker, topic: &Topic, group: &Group, size: u64) -> [Cost; 4] {
    let mut cheapest = cycle(broker, topic, group, size).await;
    for _ in 0..11 {
        let costs = cycle(broker, topic, group, size).await;
        cheapest = [0, 1, 2, 3].map(|index| cheapest[index].min(costs[index]));
    }
    cheapest
}

fn assert_expected(dialect: Dialect, found: [Cost; 4]) {
    let allowed = match dialect.product() {
        None | Some(Product::TiDb) => [with_reads(); 2],
        Some(Product::Postgres) => [with_guards(); 2],
        // Guards need a connection that has just been used, which a busy machine may not allow.
        _ => [with_guards(), with_reads()],
    };
    let is_allowed = |index: usize| allowed.iter().any(|costs| costs[index] == found[index]);
    assert!((0..4).all(is_allowed), "{found:#?}");
}

async fn a_batch_costs_the_same_whatever_its_size(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({"lease": "1h"})).await;
    for size in [1, 100, 400] {
        assert_expected(dialect, cheapest_cycle(&rig.broker, &topic, &group, size).await);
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
    assert_expected(dialect, cheapest_cycle(&rig.broker, &topic, &group, 100).await);
}

async fn a_batch_costs_no_more_with_more_partitions(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"partitions": 256}), json!({"lease": "1h"})).await;
    let is_small = |cost: &Cost| cost.round_trips <= 2 && cost.statements <= 9 && cost.rows <= 16;
    let found = cheapest_cycle(&rig.broker, &topic, &group, 100).await;
    assert!(found.iter().all(is_small), "{found:?}");

    topic.publish((0..2000).map(|key| json!({"body": 0, "key": key.to_string()}))).await;
    let mut receives = Vec::new();
    for _ in 0..12 {
        receives.push(cost(&rig.broker, group.take(1)).await.0);
    }
    assert!(receives.iter().any(is_small), "with a backlog in every partition: {receives:?}");
}

async fn a_backlog_limit_costs_no_more_with_more_partitions(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let spec = json!({"partitions": 256, "maxBacklogBytes": 1_000_000});
    let (topic, _) = rig.declare(spec, json!({})).await;
    let (found, _) = cost(&rig.broker, topic.publish(numbered(0..100))).await;
    assert!(found.round_trips == 2 && found.rows <= 6, "{found:?}");
}

async fn a_broker_that_follows_another_takes_two_round_trips(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({"lease": "1h"})).await;
    let other = rig.add_broker().await;
    let brokers = [&rig.broker, &other];
    // Each request of the first rounds finds out that its rows have another writer.
    for round in 0..6 {
        let (first, second) = (brokers[round % 2], brokers[1 - round % 2]);
        let topic = topic.via(first).with_idempotency_key(&round.to_string());
        let (publish, _) = cost(first, topic.publish(numbered(0..1))).await;
        let request = json!({"consumer": "c", "max": 1});
        let (receive, held) = cost(second, group.via(second).receive(request)).await;
        let (ack, ()) = cost(first, group.via(first).ack(&held)).await;
        assert_eq!(held.len(), 1);
        if round >= 4 {
            assert_eq!([publish, receive, ack].map(|it| (it.batches, it.round_trips)), [(1, 2); 3]);
        }
    }
}

async fn the_leases_of_another_broker_take_no_further_round_trip(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({"lease": "1h"})).await;
    let other = rig.add_broker().await;
    for round in 0..6 {
        topic.publish(numbered(0..3)).await;
        group.via(&other).take(1).await;
        let (receive, held) = cost(&rig.broker, group.receive(json!({"max": 1}))).await;
        group.via(&other).take(1).await;
        let (ack, ()) = cost(&rig.broker, group.ack(&held)).await;
        if round >= 2 {
            assert_eq!([receive, ack].map(|it| (it.batches, it.round_trips)), [(1, 2); 2]);
        }
    }
    assert_eq!(group.counts().await, Counts { in_flight: 12, ..Counts::NONE });
}

/// The lowest cost of some receives of one message by the consumer `c`.
async fn cheapest_receive(broker: &Broker, group: &Group) -> Cost {
    let mut costs = Vec::new();
    for _ in 0..12 {
        let (cost, held) = cost(broker, group.receive(json!({"consumer": "c", "max": 1}))).await;
        assert_eq!(held.len(), 1);
        group.ack(&held).await;
        costs.push(cost);
    }
    costs.into_iter().min().unwrap()
}

fn most_round_trips(dialect: Dialect) -> u64 {
    if dialect == Dialect::Postgres { 1 } else { 2 }
}

async fn a_serial_receive_costs_no_more_with_more_consumers(dialect: Dialect) {
    const CONSUMERS: u64 = 40;
    let rig = Rig::start(dialect).await;
    let settings = json!({"mode": "Serial", "lease": "1h"});
    let (topic, group) = rig.declare(json!({"partitions": 4}), settings).await;
    topic.publish((0..200).map(|key| json!({"body": 0, "key": key.to_string()}))).await;
    for name in ["c".to_owned()].into_iter().chain((1..CONSUMERS).map(|it| format!("d{it}"))) {
        group.register(&name, json!({"ttl": "1h"})).await.ok();
    }
    let found = cheapest_receive(&rig.broker, &group).await;
    assert!(found.round_trips <= most_round_trips(dialect) && found.rows <= 12, "{found:?}");

    // The other partitions belong to other consumers, so their locks are in nobody's way.
    let mut sql = rig.database.connect().await;
    let own = sql.number("SELECT id FROM rowmq_cursors WHERE acked > 0").await;
    let first = sql.number("SELECT MIN(id) FROM rowmq_cursors").await;
    sql.execute("BEGIN").await;
    for id in (first..first + 4).filter(|id| *id != own) {
        sql.number(&format!("SELECT id FROM rowmq_cursors WHERE id = {id} FOR UPDATE")).await;
    }
    cheapest_receive(&rig.broker, &group).await;
}

async fn a_rate_limit_takes_no_further_round_trip(dialect: Dialect) {
    let settings = json!({"lease": "1h", "rateLimit": {"messages": 1000, "per": "1s"}});
    let (rig, topic, group) = Rig::with_group(dialect, settings).await;
    topic.publish(numbered(0..100)).await;
    let found = cheapest_receive(&rig.broker, &group).await;
    assert!(found.round_trips <= most_round_trips(dialect), "{found:?}");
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
    let (Cost { statements, .. }, ()) = cost(&rig.broker, renewed).await;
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
