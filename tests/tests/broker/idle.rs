//! Background jobs beside many idle partitions.

use rowmq_tests::{Database, Dialect, eventually, eventually_eq, on_each_database, on_each_server};
use serde_json::json;

use crate::rig::*;

on_each_server!(an_idle_broker_examines_few_rows_for_each_statement);
on_each_database!(
    every_job_reaches_a_topic_among_many_idle_partitions,
    backlogs_add_up_beside_idle_partitions
);

/// Each topic adds 256 partitions and as many cursors.
async fn add_idle_topics(rig: &Rig, names: std::ops::Range<u32>) {
    for name in names.map(|number| format!("idle{number}")) {
        rig.topic(&name).put(json!({"partitions": 256})).await.ok();
        rig.add_group(&name, json!({"subscriptions": [{"topic": name}]})).await;
    }
}

async fn an_idle_broker_examines_few_rows_for_each_statement(dialect: Dialect) {
    let rig = Rig::on(Database::private(dialect).await).await;
    add_idle_topics(&rig, 0..20).await;
    let mut sql = rig.database.connect().await;
    let examined = match dialect {
        Dialect::Postgres => {
            "SELECT CAST(SUM(seq_tup_read + COALESCE(idx_tup_fetch, 0)) AS BIGINT) FROM pg_stat_user_tables"
        }
        _ => {
            "SELECT CAST(SUM(variable_value) AS SIGNED) FROM information_schema.global_status \
             WHERE variable_name LIKE 'HANDLER_READ%'"
        }
    };
    if dialect == Dialect::Postgres {
        sql.execute("ANALYZE").await;
    }
    // A scrape reads every partition, so it stays outside the time in which rows are counted.
    let statements = async || rig.broker.metrics(["statements_total"]).await[0] as i64;
    let first_statement = statements().await;
    tokio::time::sleep(4 * QUIET).await;
    let first_row = sql.number(examined).await;
    tokio::time::sleep(12 * QUIET).await;
    let rows = sql.number(examined).await - first_row;
    let statements = statements().await - first_statement;
    // One scan of either table examines 5,120 rows.
    assert!(rows > 0 && rows / statements < 400, "{rows} rows in {statements} statements");
}

async fn every_job_reaches_a_topic_among_many_idle_partitions(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    add_idle_topics(&rig, 0..3).await;
    let settings = json!({"retry": {"maxAttempts": 1}, "deadLetterRetention": "1s"});
    let (topic, group) = rig.declare(json!({"archive": {"retention": "0s"}}), settings).await;
    add_idle_topics(&rig, 3..6).await;
    let mut sql = rig.database.connect().await;

    // No receive waits, so only background jobs can take each of these steps.
    topic.publish([json!({"body": 0, "delay": "200ms"})]).await;
    eventually_eq("ready", 1, async || group.counts().await.ready).await;
    assert_eq!(group.receive(json!({"lease": "200ms"})).await.len(), 1);
    eventually_eq("the counts", Counts::NONE, async || group.counts().await).await;
    let segments = "SELECT COUNT(*) FROM rowmq_segments";
    eventually_eq("the segments", 0, async || sql.number(segments).await).await;
    let counted = "SELECT COUNT(*) FROM rowmq_tallies WHERE topic_id = 0 AND died = 1";
    eventually("the stats have the dead letter", async || sql.number(counted).await > 0).await;
}

async fn backlogs_add_up_beside_idle_partitions(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    add_idle_topics(&rig, 0..8).await;
    // Each group has a topic in common with the next.
    for (name, topics) in [("ab", ["a", "b"]), ("bc", ["b", "c"])] {
        rig.add_group(name, json!({"subscriptions": topics.map(|it| json!({"topic": it}))})).await;
    }
    let mut sql = rig.database.connect().await;
    let mut latest = async || {
        let mut backlogs = Vec::new();
        for name in ["a", "b", "c", "ab", "bc", "all"] {
            let name = if dialect == Dialect::Sqlite {
                format!("CAST('{name}' AS BLOB)")
            } else {
                format!("'{name}'")
            };
            let query = format!(
                "SELECT COALESCE(MAX(closing), 0) FROM rowmq_backlogs WHERE starts_at = 0 \
                 AND owner_id = COALESCE((SELECT id FROM rowmq_catalog WHERE name = {name}), 0)"
            );
            backlogs.push(sql.number(&query).await);
        }
        backlogs
    };
    rig.topic("b").put(json!({})).await.ok();
    rig.topic("c").publish(numbered(0..4)).await;
    rig.topic("a").publish(numbered(0..1)).await;
    eventually_eq("the backlogs", vec![1, 0, 4, 1, 4, 5], &mut latest).await;
    rig.group("ab").consume(1).await;
    rig.topic("b").publish(numbered(0..2)).await;
    eventually_eq("the backlogs", vec![0, 4, 4, 2, 6, 8], &mut latest).await;
}
