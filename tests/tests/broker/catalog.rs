//! How a change of the catalog reaches other brokers, and what that costs.

use rowmq_tests::{Broker, Dialect, on_each_server};
use serde_json::json;

use crate::rig::*;

on_each_server!(
    another_broker_reads_only_the_rows_that_changed,
    changes_of_the_release_are_seen_between_recorded_changes,
    a_broker_follows_the_catalog_back_to_an_older_copy,
);

async fn topic_names(broker: &Broker) -> Vec<String> {
    texts(&all_pages(broker.http(), "/v1/topics", "topics", 100).await, "name")
}

async fn another_broker_reads_only_the_rows_that_changed(dialect: Dialect) {
    const TOKENS: u64 = 100;
    const CHANGES: u64 = 10;
    let (rig, topic, _) = Rig::with_group(dialect, json!({})).await;
    for number in 0..TOKENS {
        rig.http().put(&format!("/v1/tokens/k{number}"), json!({"publish": ["orders"]})).await.ok();
    }
    let other = rig.add_broker().await;
    let topic = topic.via(&other);
    topic.publish(numbered(0..1)).await;
    let [before] = other.metrics(["round_rows_total"]).await;
    for number in 0..CHANGES {
        rig.topic(&format!("t{number}")).put(json!({})).await.ok();
        rig.http().delete(&format!("/v1/tokens/k{number}")).await.assert_status(204);
        topic.publish(numbered(0..1)).await;
    }
    let [after] = other.metrics(["round_rows_total"]).await;
    let rows = (after - before) as u64 / CHANGES;
    assert!(rows <= 12, "a publish after two changes took {rows} rows");
    let tokens = all_pages(other.http(), "/v1/tokens", "tokens", 100).await;
    assert_eq!(
        (tokens.len() as u64, topic_names(&other).await.len() as u64),
        (TOKENS - CHANGES, 1 + CHANGES)
    );
}

async fn changes_of_the_release_are_seen_between_recorded_changes(dialect: Dialect) {
    let (rig, orders, group) = Rig::with_group(dialect, json!({})).await;
    let (old, other) = (Broker::on(&rig.database).released().start().await, rig.add_broker().await);
    rig.topic("a").put(json!({})).await.ok();
    orders.via(&old).force_delete().await;
    rig.topic("b").put(json!({})).await.ok();
    assert_eq!(topic_names(&other).await, ["a", "b"]);

    rig.topic("a").force_delete().await;
    orders.via(&old).put(json!({"partitions": 2})).await.ok();
    for broker in [&other, &rig.broker, &old] {
        assert_eq!(topic_names(broker).await, ["b", "orders"]);
    }
    orders.via(&other).publish(numbered(0..2)).await;
    assert_eq!(numbers(&group.via(&other).consume(2).await), [0, 1]);
}

async fn a_broker_follows_the_catalog_back_to_an_older_copy(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (other, mut sql) = (rig.add_broker().await, rig.database.connect().await);
    rig.topic("kept").put(json!({})).await.ok();
    let tables = ["rowmq_catalog", "rowmq_catalog_changes", "rowmq_partitions"];
    let counter = "rowmq_counters WHERE name = 'catalog'";
    let revision = sql.number(&format!("SELECT value FROM {counter}")).await;
    for table in tables {
        // TiDB has no `CREATE TABLE … AS`.
        let rows = match dialect {
            Dialect::MariaDb => format!("LIKE {table}; INSERT INTO old_{table}"),
            _ => "AS".to_owned(),
        };
        sql.execute(&format!("CREATE TABLE old_{table} {rows} SELECT * FROM {table}")).await;
    }
    let restore =
        tables.map(|it| format!("DELETE FROM {it}; INSERT INTO {it} SELECT * FROM old_{it}"));
    let restore = format!(
        "BEGIN; UPDATE rowmq_counters SET value = {revision} WHERE name = 'catalog'; {}; COMMIT",
        restore.join("; ")
    );
    // The second time, the restored catalog moves on at once, beyond the revision that was lost.
    for later in [vec![], vec!["later"]] {
        rig.topic("lost").put(json!({})).await.ok();
        rig.topic("kept").force_delete().await;
        assert_eq!(topic_names(&other).await, ["lost"]);
        sql.execute(&restore).await;
        for name in &later {
            rig.topic(name).put(json!({})).await.ok();
        }
        assert_eq!(topic_names(&other).await, [vec!["kept"], later].concat());
    }
}
