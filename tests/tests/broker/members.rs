//! What the members of a broadcast, and the partitions of a group, add to the cost of other work.

use futures::future::join_all;
use rowmq_tests::{Database, Dialect, on_each_database, on_each_server};
use serde_json::json;
use tokio::time::sleep;

use crate::rig::*;

on_each_server!(a_crowd_that_joins_holds_up_no_other_topic);
on_each_database!(stats_and_a_seek_take_no_statement_for_each_cursor);

async fn join(group: &Group, names: std::ops::Range<u64>) {
    let register =
        async |number| group.register(&format!("c{number}"), json!({"ttl": "1h"})).await.ok();
    join_all(names.map(register)).await;
}

/// The least that `count` grows during `work` in several tries, which leaves out background jobs.
async fn least(mut count: impl AsyncFnMut() -> i64, work: impl AsyncFn()) -> i64 {
    let mut least = i64::MAX;
    for _ in 0..5 {
        let before = count().await;
        work().await;
        least = least.min(count().await - before);
    }
    least
}

#[tokio::test]
#[ignore = "needs MariaDB; use tests/run"]
async fn a_join_and_a_departure_read_no_row_for_each_member() {
    const MEMBERS: u64 = 150;
    let rig = Rig::on(Database::private(Dialect::MariaDb).await).await;
    let (_, group) = rig.declare(json!({"partitions": 2}), json!({"broadcast": true})).await;
    join(&group, 0..MEMBERS).await;
    let mut sql = rig.database.connect().await;
    let sent = "SELECT CAST(variable_value AS SIGNED) FROM information_schema.global_status \
                WHERE variable_name = 'ROWS_SENT'";
    let rows = least(
        async || sql.number(sent).await,
        async || {
            group.register("visitor", json!({})).await.ok();
            group.deregister("visitor").await;
        },
    )
    .await;
    // A deregistration's batch may read the cursors of all members once.
    assert!(rows < (2 * MEMBERS + 100) as i64, "{rows} rows");
    assert_eq!(list(group.stats().await, "partitions").len() as u64, 2 * MEMBERS);
}

async fn a_crowd_that_joins_holds_up_no_other_topic(dialect: Dialect) {
    const CROWD: u64 = 120;
    let (rig, _, group) = Rig::with_group(dialect, json!({"broadcast": true})).await;
    let (mut sql, unrelated) = (rig.database.connect().await, rig.topic("unrelated"));
    sql.execute("BEGIN; SELECT value FROM rowmq_counters WHERE name = 'catalog' FOR UPDATE").await;
    let publish = async {
        sleep(QUIET).await;
        unrelated.publish(numbered(0..1)).await;
    };
    let unlock = async {
        sleep(3 * QUIET).await;
        sql.execute("ROLLBACK").await;
    };
    tokio::join!(join(&group, 0..CROWD), publish, unlock);

    // Ids ascend, so they show which members joined before the topic was created.
    let earlier = "SELECT COUNT(*) FROM rowmq_cursors \
                   WHERE id < (SELECT id FROM rowmq_catalog WHERE name = 'unrelated')";
    let earlier = sql.number(earlier).await as u64;
    assert!(earlier < CROWD / 2, "the topic waited for {earlier} joins");
    assert_eq!(list(group.stats().await, "partitions").len() as u64, CROWD);
}

async fn stats_and_a_seek_take_no_statement_for_each_cursor(dialect: Dialect) {
    const CURSORS: i64 = 256;
    let rig = Rig::start(dialect).await;
    let spec = json!({"partitions": 64, "routing": "RoundRobin"});
    let (topic, group) = rig.declare(spec, json!({"broadcast": true})).await;
    join(&group, 0..4).await;
    topic.publish(numbered(0..64)).await;
    let statements = async || rig.broker.metrics(["statements_total"]).await[0] as i64;
    let of_stats = least(statements, async || {
        let partitions = list(group.stats().await, "partitions");
        assert!(partitions.iter().all(|it| it["oldestReadySeconds"].as_f64() > Some(0.0)));
    })
    .await;
    let of_seek = least(statements, async || {
        group.post("seek", json!({"to": "earliest"})).await.ok();
    })
    .await;
    assert!(of_stats.max(of_seek) < CURSORS / 2, "stats took {of_stats}, and a seek {of_seek}");
    assert_eq!(group.counts().await.ready, CURSORS as u64);
}
