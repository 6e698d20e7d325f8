//! What the database reads for a request while many keys wait for a retry, and the planner's
//! statistics do not show them.

use rowmq_tests::{Database, Dialect, eventually_eq, on_each_server};
use serde_json::{Value, json};

use crate::rig::*;

on_each_server!(a_request_reads_no_waiting_retry_of_another_key);

const WAITING: u64 = 10_000;

fn with_keys(prefix: &str, count: u64) -> impl Iterator<Item = Value> {
    (0..count).map(move |n| json!({"body": n, "key": format!("{prefix}{n}")}))
}

/// How many rows or index entries of lanes the server has read.
async fn lanes_read(rig: &mut Rig) -> i64 {
    let mut sql = rig.database.connect().await;
    if rig.database.dialect() == Dialect::MariaDb {
        let read = "SELECT CAST(COALESCE(SUM(ROWS_READ), 0) AS SIGNED) \
                    FROM information_schema.TABLE_STATISTICS WHERE TABLE_NAME = 'rowmq_lanes'";
        return sql.number(read).await;
    }
    // A session reports its counts when it ends.
    rig.broker.kill();
    let others = "SELECT COUNT(*) FROM pg_stat_activity \
                  WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()";
    eventually_eq("sessions", 0, async || sql.number(others).await).await;
    let read = "SELECT CAST(SUM(idx_tup_read) + MAX(seq_tup_read) AS BIGINT) \
                FROM pg_stat_user_indexes JOIN pg_stat_user_tables t USING (relid) \
                WHERE t.relname = 'rowmq_lanes'";
    let count = sql.number(read).await;
    rig.broker.restart().await;
    count
}

async fn a_request_reads_no_waiting_retry_of_another_key(dialect: Dialect) {
    let (flags, set_up, analyse): (&[&str], _, _) = match dialect {
        Dialect::MariaDb => (
            &["--userstat=1"],
            "ALTER TABLE rowmq_lanes STATS_AUTO_RECALC = 0",
            "ANALYZE TABLE rowmq_lanes PERSISTENT FOR ALL",
        ),
        _ => {
            (&[], "ALTER TABLE rowmq_lanes SET (autovacuum_enabled = false)", "ANALYZE rowmq_lanes")
        }
    };
    let mut rig = Rig::on(Database::private_with(dialect, flags).await).await;
    rig.database.connect().await.execute(set_up).await;
    // The statistics show first an empty table, and then the lanes of the first round's group.
    for name in ["first", "second"] {
        let (topic, group) = (rig.topic(name), rig.group(name));
        topic.put(json!({})).await.ok();
        group.put(json!({"mode": "Ordered", "subscriptions": [{"topic": name}]})).await.ok();
        topic.publish(with_keys("early", 200)).await;
        group.release(&group.take(200).await).await;
        group.consume(200).await;
        rig.database.connect().await.execute(analyse).await;
        topic.publish(with_keys("failing", WAITING)).await;
        for _ in 0..WAITING / 1000 {
            group.nack(&group.take(1000).await, json!({"delay": "1h"})).await;
        }

        let before = lanes_read(&mut rig).await;
        topic.publish(with_keys("healthy", 100)).await;
        rig.broker.restart().await;
        let held = group.take(100).await;
        rig.broker.restart().await;
        group.ack(&held[..50]).await;
        group.nack(&held[50..], json!({"delay": "1ms"})).await;
        rig.broker.restart().await;
        group.consume(50).await;
        topic.publish(with_keys("ready", 1)).await;
        assert_eq!(group.counts().await, Counts { ready: 1, retrying: WAITING, ..Counts::NONE });
        let read = lanes_read(&mut rig).await - before;
        assert!((50..2000).contains(&read), "{read} lanes were read in the {name} group");
    }
}
