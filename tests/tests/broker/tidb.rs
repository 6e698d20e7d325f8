//! What only TiDB needs. `tests/servers tidb` runs these, and `tests/run` leaves them out.

use rowmq_tests::{Broker, Database, Dialect, Product, eventually};
use serde_json::json;

use crate::rig::*;

/// Stores and finds messages in each way that uses a sharded index.
async fn use_each_index(broker: &Broker, name: &str) {
    let (topic, group) = (Topic::new(broker.http(), name), Group::new(broker.http(), name));
    topic.put(json!({})).await.ok();
    group.put(json!({"subscriptions": [{"topic": name}]})).await.ok();
    let mut ids = Vec::new();
    for number in 0..40 {
        let message = json!({"body": number, "dedupId": number.to_string()});
        ids.extend(topic.with_idempotency_key(&number.to_string()).publish([message]).await);
    }
    for (number, id) in ids.iter().enumerate() {
        assert_eq!(broker.http().get(&format!("/v1/messages/{id}")).await.ok()["body"], number);
    }
    topic.publish((40..80).map(|number| json!({"body": number, "delay": "200ms"}))).await;
    assert_eq!(sorted(numbers(&group.consume(80).await)), Vec::from_iter(0..80));
    let late = topic.publish([json!({"body": 0, "dedupId": "late", "delay": "1h"})]).await;
    broker.http().post("/v1/messages/delete", json!({"ids": late})).await.ok();
}

#[tokio::test]
#[ignore = "needs TiDB; use tests/servers"]
async fn indexes_are_sharded_once_no_older_broker_is_left() {
    assert_eq!(Dialect::MariaDb.product(), Some(Product::TiDb));
    let database = Database::private(Dialect::MariaDb).await;
    let mut old = Broker::on(&database).released().start().await;
    let rig = Rig::on(database).await;
    use_each_index(&rig.broker, "before").await;
    assert_eq!(rig.database.sharded_indexes().await, 0);

    old.terminate().await;
    rig.database.wait_for_sharded_indexes().await;
    let mut sql = rig.database.connect().await;
    sql.execute("UPDATE rowmq_requests SET expires_at = 1; UPDATE rowmq_dedup SET expires_at = 1")
        .await;
    let left = "SELECT (SELECT COUNT(*) FROM rowmq_requests) + (SELECT COUNT(*) FROM rowmq_dedup)";
    eventually("expired records are deleted", async || sql.number(left).await == 0).await;
    use_each_index(&rig.broker, "after").await;
    // A plan shows the expression of a shard with its column in backquotes.
    for index in
        ["segments_by_id", "requests_by_expiry", "delayed_by_id", "dedup_by_expiry", "dedup_by_id"]
    {
        let plans = |scan: &str| {
            format!(
                "SELECT COUNT(*) FROM information_schema.statements_summary_history \
                 WHERE plan REGEXP '{scan}.*index:rowmq_{index}[(]`'"
            )
        };
        assert!(sql.number(&plans("IndexRangeScan")).await > 0, "{index} has not been read");
        assert_eq!(sql.number(&plans("IndexFullScan")).await, 0, "{index} has been scanned");
    }

    old.restart().await;
    use_each_index(&old, "rolled-back").await;
}
