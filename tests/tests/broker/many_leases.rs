//! A partition with more open leases than its cursor's row lists.

use futures::{StreamExt, stream};
use rowmq_tests::{
    Broker, Database, Dialect, eventually, eventually_eq, on_each_database,
    on_each_database_with_tools, on_postgres, output, released_binary,
};
use serde_json::{Value, json};

use crate::{releases::rows::add_to_catalog, rig::*};

on_each_database!(
    a_request_costs_the_same_however_many_leases_are_open,
    indexed_leases_work_like_any_other,
);
on_each_database_with_tools!(indexed_leases_keep_their_length_across_a_step_back);
on_postgres!(the_old_limit_holds_until_the_last_older_broker_has_stopped);

/// How many leases a cursor's row lists, once the lease index is on.
const LISTED: u64 = 256;

/// Publishes `count` messages with a key each, and takes each with a receive of its own. Gives them
/// in the order of the log.
async fn hold(topic: &Topic, group: &Group, count: u64, consumer: &str) -> Vec<Value> {
    let first = integer(&group.stats().await["partitions"][0]["endOffset"]);
    topic.publish((first..first + count).map(|n| json!({"body": n, "key": format!("k{n}")}))).await;
    let receives = (0..count).map(|_| group.take_with(1, json!({"consumer": consumer})));
    let mut held = stream::iter(receives).buffer_unordered(128).concat().await;
    held.sort_by_key(|message| integer(&message["body"]));
    held
}

async fn number(database: &Database, sql: &str) -> i64 {
    database.connect().await.number(sql).await
}

async fn index_rows(rig: &Rig) -> i64 {
    number(&rig.database, "SELECT COUNT(*) FROM rowmq_lease_index").await
}

/// A rig whose lease index is on, as if some cursor had once needed it.
async fn with_lease_index(database: Database) -> (Rig, Topic, Group) {
    let mut rig = Rig::on(database).await;
    let (topic, group) = rig.declare(json!({}), json!({"mode": "Ordered"})).await;
    add_to_catalog(&rig, rig.database.dialect(), 0, "cursor.lease-index").await;
    rig.broker.restart().await;
    (rig, topic, group)
}

/// The statements and the rows of the batches that `work` takes.
async fn cost(broker: &Broker, work: impl Future) -> [f64; 2] {
    let series = ["round_statements_total", "round_rows_total"];
    let before = broker.metrics(series).await;
    work.await;
    let after = broker.metrics(series).await;
    [after[0] - before[0], after[1] - before[1]]
}

/// The most statements and rows of an ack of the oldest message, or of a receive, on a broker that
/// has just started. Also checks the size of the cursor's row.
async fn costs(rig: &mut Rig, topic: &Topic, group: &Group, held: &mut Vec<Value>) -> [f64; 2] {
    topic.publish([json!({"body": 0, "key": format!("new{}", held.len())})]).await;
    rig.broker.restart().await;
    let ack = cost(&rig.broker, group.ack(&[held.remove(0)])).await;
    rig.broker.restart().await;
    let receive = cost(&rig.broker, async { held.extend(group.take(1).await) }).await;
    let large =
        format!("SELECT COUNT(*) FROM rowmq_cursors WHERE LENGTH(ledger) > {}", 12 * LISTED);
    assert_eq!(number(&rig.database, &large).await, 0);
    [ack[0].max(receive[0]), ack[1].max(receive[1])]
}

async fn a_request_costs_the_same_however_many_leases_are_open(dialect: Dialect) {
    let (mut rig, topic, group) = Rig::with_group(dialect, json!({"mode": "Ordered"})).await;
    let mut held = hold(&topic, &group, 4000, "c").await;
    tokio::time::sleep(QUIET).await;
    let features = "SELECT COUNT(*) FROM rowmq_catalog WHERE kind = 0";
    assert_eq!((number(&rig.database, features).await, index_rows(&rig).await), (0, 0));

    held.extend(hold(&topic, &group, 100, "c").await);
    eventually_eq("features", 1, async || number(&rig.database, features).await).await;
    rig.broker.restart().await;
    held.extend(hold(&topic, &group, 1, "c").await);
    // Each lease has a row for its deadline, its floor, its consumer and its key.
    assert_eq!(index_rows(&rig).await, 4 * (4101 - LISTED as i64));
    let with_many = costs(&mut rig, &topic, &group, &mut held).await;
    group.ack(&Vec::from_iter(held.drain(..3600))).await;
    let with_few = costs(&mut rig, &topic, &group, &mut held).await;
    // The listed leases take one statement for each block that they are in.
    assert!(
        with_many[0] <= with_few[0] && with_many[1] <= with_few[1],
        "{with_many:?} {with_few:?}"
    );
    assert!(with_many[1] < (LISTED + 50) as f64, "{with_many:?}");

    group.ack(&held).await;
    group.assert_drained().await;
    assert_eq!(index_rows(&rig).await, 0);
}

/// Each step starts with a restart, so that it finds no lease in memory.
async fn indexed_leases_work_like_any_other(dialect: Dialect) {
    let (mut rig, topic, group) = with_lease_index(Database::migrated(dialect).await).await;
    let leaving = hold(&topic, &group, 20, "leaving").await;
    let held = hold(&topic, &group, 20, "staying").await;
    let newest = hold(&topic, &group, LISTED, "staying").await;
    let settled_offset = async || integer(&group.stats().await["partitions"][0]["settledOffset"]);
    assert_eq!(index_rows(&rig).await, 4 * 40);

    rig.broker.restart().await;
    assert_eq!(integers(&group.consumers().await, "inFlight"), [20, 20 + LISTED]);
    group.deregister("leaving").await;
    group.assert_stale(&leaving).await;
    assert_eq!(numbers(&group.consume(20).await), Vec::from_iter(0..20));
    assert_eq!(settled_offset().await, 20);

    rig.broker.restart().await;
    topic.publish([json!({"body": "next", "key": "k20"})]).await;
    group.assert_nothing_comes().await;
    rig.broker.restart().await;
    group.ack(&held[..1]).await;
    assert_eq!(words(&group.consume(1).await), "next");
    assert_eq!(settled_offset().await, 21);

    rig.broker.restart().await;
    group.let_lapse(&held[5..7]).await;
    assert_eq!(numbers(&group.consume(2).await), [25, 26]);

    rig.broker.restart().await;
    let message = format!("/v1/messages/{}", text(&held[1]["id"]));
    assert_eq!(rig.http().get(&message).await.ok()["status"], "inFlight");
    rig.http().post("/v1/messages/done", json!({"ids": [held[1]["id"]]})).await.ok();
    assert_eq!(settled_offset().await, 22);
    group.assert_stale(&held[1..2]).await;

    group.post("seek", json!({"to": "latest"})).await.ok();
    group.assert_stale(&[&held[2..], &newest[..]].concat()).await;
    group.assert_drained().await;
    assert_eq!(index_rows(&rig).await, 0);

    hold(&topic, &group, LISTED + 1, "staying").await;
    assert_eq!(index_rows(&rig).await, 4);
    group.force_delete().await;
    eventually_eq("the index's rows", 0, async || index_rows(&rig).await).await;
}

async fn indexed_leases_keep_their_length_across_a_step_back(dialect: Dialect) {
    let database = Database::with_clock(dialect).await;
    database.set_clock(86_400);
    let (mut rig, topic, group) = with_lease_index(database).await;
    let held = hold(&topic, &group, LISTED + 20, "c").await;
    group.extend(&held[..10], "3h").await;
    rig.broker.kill();
    rig.database.set_clock(0);
    rig.broker.restart().await;
    group.assert_nothing_comes().await;
    group.ack(&held[10..11]).await;

    rig.database.set_clock(7200);
    eventually_eq("inFlight", 10, async || group.counts().await.in_flight).await;
    group.ack(&held[..10]).await;
    assert_eq!(index_rows(&rig).await, 0);
}

async fn the_old_limit_holds_until_the_last_older_broker_has_stopped(dialect: Dialect) {
    let database = Database::new(dialect).await;
    let mut old = Broker::on(&database).released().start().await;
    let rig = Rig::on(database).await;
    let (topic, group) = rig.declare(json!({}), json!({})).await;
    let held = hold(&topic, &group, 8192, "c").await;
    topic.publish(numbered(0..2)).await;
    let names_the_old_broker = async || rig.broker.log().contains("needs cursor.lease-index");
    let is_refused =
        async || group.receive(json!({})).await.is_empty() && names_the_old_broker().await;
    eventually("the log says why the limit holds", is_refused).await;
    group.via(&old).ack(&held[..1]).await;
    assert_eq!(numbers(&group.via(&old).take(1).await), [0]);
    group.assert_nothing_comes().await;
    assert_eq!(index_rows(&rig).await, 0);

    old.terminate().await;
    assert_eq!(numbers(&group.take(1).await), [1]);
    assert_eq!(group.counts().await, Counts { in_flight: 8193, ..Counts::NONE });
    let mut command = std::process::Command::new(released_binary());
    command.env_clear().args([
        "serve",
        "--listen",
        "127.0.0.1:0",
        "--database",
        rig.database.url(),
    ]);
    let output = output(command).await;
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && said.contains("definition"), "{said}");
}
