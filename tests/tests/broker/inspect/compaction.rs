//! The archive once it is compacted, and what keeps the database from growing.

use rowmq_tests::{Dialect, Session, eventually, eventually_eq, on_each_database};
use serde_json::json;

use super::{Admin, plain};
use crate::rig::*;

on_each_database!(
    a_compacted_archive_is_smaller_and_does_all_that_the_log_did,
    nothing_of_a_message_outlives_its_retention,
    dead_letters_have_a_retention_of_their_own,
);

async fn stored_bytes(sql: &mut Session) -> i64 {
    let mut bytes = 0;
    for row in 0..sql.number("SELECT COUNT(*) FROM rowmq_segments").await {
        let length = "SELECT COALESCE(MAX(n), 0) FROM (SELECT LENGTH(messages) + 0 * end_offset AS n \
                      FROM rowmq_segments ORDER BY end_offset LIMIT 1 OFFSET";
        bytes += sql.number(&format!("{length} {row}) one")).await;
    }
    bytes
}

async fn a_compacted_archive_is_smaller_and_does_all_that_the_log_did(dialect: Dialect) {
    let mut rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"archive": {"retention": "10m"}}), json!({})).await;
    let message =
        |n: u64| json!({"body": n, "key": format!("k{n}"), "headers": {"pad": "x".repeat(500)}});
    let mut ids = Vec::new();
    for first in (0..100).step_by(10) {
        ids.extend(topic.publish((first..first + 10).map(message)).await);
        tokio::time::sleep(std::time::Duration::from_millis(3)).await;
    }
    let mut sql = rig.database.connect().await;
    let before = stored_bytes(&mut sql).await;
    group.ack(&group.take(100).await).await;
    let compacted = "SELECT COUNT(*) FROM rowmq_upkeep WHERE compacted = 100";
    eventually("the archive is compacted", async || sql.number(compacted).await == 1).await;
    assert!(stored_bytes(&mut sql).await < before / 5);

    rig.broker.restart().await;
    let admin = Admin(rig.http());
    for number in [0, 9, 10, 57, 99] {
        let found = admin.get(&ids[number]).await.ok();
        assert_eq!((&found["body"], &found["status"]), (&json!(number), &json!("done")));
        assert_eq!(found["trace"]["attempts"][0]["outcome"], "acked");
    }
    assert_eq!(numbers(&admin.search("key=k57").await), [57]);
    admin.delete(&ids[57]).await;

    let time = admin.get(&ids[50]).await.ok()["publishedAt"].take();
    group.post("seek", json!({"to": time})).await.ok();
    assert_eq!(numbers(&group.consume(49).await), Vec::from_iter((50..100).filter(|n| *n != 57)));
    group.assert_drained().await;
}

async fn nothing_of_a_message_outlives_its_retention(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"archive": {"retention": "0s"}}), json!({})).await;
    let delayed = || [json!({"body": 1, "key": "k", "delay": "1h"})];
    let ids = [topic.publish(delayed()).await, topic.publish(delayed()).await].concat();
    Admin(rig.http()).act_on("retry", &ids).await;
    topic.publish((0..5000).map(|n| json!({"body": n, "key": n.to_string()}))).await;
    let mut sql = rig.database.connect().await;
    let tables = ["segments", "locators", "summaries"];
    for table in tables {
        let rows = format!("SELECT COUNT(*) FROM rowmq_{table}");
        eventually(&format!("there are {table}"), async || sql.number(&rows).await > 0).await;
    }
    let summarised = "SELECT COUNT(*) FROM rowmq_upkeep WHERE summarised = 5002";
    eventually("the log is summarised", async || sql.number(summarised).await == 1).await;

    group.consume(5002).await;
    for table in tables {
        let rows = format!("SELECT COUNT(*) FROM rowmq_{table}");
        eventually_eq(table, 0, async || sql.number(&rows).await).await;
    }
}

async fn dead_letters_have_a_retention_of_their_own(dialect: Dialect) {
    let (rig, topic, brief) = Rig::with_group(dialect, json!({"deadLetterRetention": "1s"})).await;
    let long = rig.add_group("long", json!({"deadLetterRetention": "1h"})).await;
    topic.publish(plain("a")).await;
    let started = std::time::Instant::now();
    for group in [&long, &brief] {
        group.nack(&group.take(1).await, json!({"dead": true})).await;
    }
    eventually_eq("counts", Counts::NONE, async || brief.counts().await).await;
    assert!(started.elapsed().as_millis() >= 999);
    assert_eq!(words(&brief.dead_letters().await), "");
    assert_eq!(words(&long.dead_letters().await), "a");
}
