//! What a newer broker has stored, and this one does not know.

use rowmq_tests::{Dialect, on_each_database, output, rowmq};
use serde_json::json;

use super::rows::{Rows, add_to_catalog, bytes};
use crate::rig::*;

on_each_database!(
    unknown_fields_and_kinds_are_ignored_and_kept,
    later_additions_do_not_stop_a_start
);

async fn unknown_fields_and_kinds_are_ignored_and_kept(dialect: Dialect) {
    let subscriptions =
        json!([{"topic": "orders", "retry": {}}, {"topic": "refunds", "tags": ["x"]}]);
    let (rig, topic, group) =
        Rig::with_group(dialect, json!({"subscriptions": subscriptions})).await;
    let [orders, billing] = ["orders", "billing"].map(|name| Rows::catalog(&rig, dialect, name));
    orders.replace(r#""manager":"#, r#""atTop":1,"manager":"#).await;
    orders.replace(r#""spec":{"#, r#""spec":{"inSpec":[2],"#).await;
    orders.replace(r#""archive":{"#, r#""archive":{"inArchive":3,"#).await;
    billing.replace(r#""orders","retry":{"#, r#""orders","inList":4,"retry":{"inRetry":5,"#).await;
    billing.replace(r#""tags":"#, r#""inRemoved":6,"tags":"#).await;
    billing.replace(r#""firstCursor":"#, r#""inFeed":7,"firstCursor":"#).await;
    add_to_catalog(&rig, dialect, 6, "orders").await;

    topic.publish(numbered(0..1)).await;
    assert_eq!(numbers(&group.consume(1).await), [0]);
    topic.put(json!({"priority": 5, "archive": {"retention": "1d"}})).await.ok();
    let changed = json!([{"topic": "mail"}, {"topic": "orders", "retry": {"maxAttempts": 2}}]);
    group.put(json!({"subscriptions": changed})).await.ok();

    assert_eq!(topic.get().await.ok()["archive"], json!({"retention": "1d"}));
    for kept in [r#""atTop":1"#, r#""inSpec":[2]"#, r#""inArchive":3"#, r#""future":1"#] {
        assert!(orders.contain(kept).await, "{kept}");
    }
    for kept in [r#"{"inList":4,"retry":{"#, r#""inRetry":5"#, r#""inFeed":7"#] {
        assert!(billing.contain(kept).await, "{kept}");
    }
    assert!(!billing.contain("inRemoved").await, "the field went to another subscription");
}

#[tokio::test]
async fn a_registration_keeps_its_unknown_fields() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    group.register("one", json!({"ttl": "1h"})).await.ok();
    let row = Rows::named(&rig, Dialect::Sqlite, ["rowmq_consumers", "registration"], "one");
    row.replace(r#""ttl":"#, r#""future":1,"ttl":"#).await;
    group.register("one", json!({"ttl": "2h"})).await.ok();
    assert_eq!(texts(&group.consumers().await, "ttl"), ["2h"]);
    assert!(row.contain(r#""future":1"#).await);
}

async fn later_additions_do_not_stop_a_start(dialect: Dialect) {
    let (mut rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let (mut session, name) = (rig.database.connect().await, bytes(dialect, "additions"));
    let later = format!(
        "DELETE FROM rowmq_counters WHERE name = {name}; \
         INSERT INTO rowmq_counters (name, value) VALUES ({name}, 1000)"
    );
    session.execute(&later).await;
    rig.broker.restart().await;
    topic.publish(numbered(0..1)).await;
    group.consume(1).await;
    for (counter, value) in [(name, 1000), (bytes(dialect, "schema"), 4)] {
        let sql = format!("SELECT value FROM rowmq_counters WHERE name = {counter}");
        assert_eq!(session.number(&sql).await, value);
    }
}

#[tokio::test]
async fn a_broker_does_not_start_without_a_feature_that_is_in_use() {
    let (mut rig, ..) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let reads = rig.http().get("/v1/registry/brokers").await.ok()["brokers"][0]["reads"].take();
    assert!(reads.as_array().unwrap().contains(&json!("lease/1")), "{reads}");
    add_to_catalog(&rig, Dialect::Sqlite, 0, "lease/1").await;
    rig.broker.restart().await;
    rig.broker.terminate().await;

    let later = "UPDATE rowmq_catalog SET name = CAST('lease/200' AS BLOB) WHERE kind = 0";
    rig.database.connect().await.execute(later).await;
    let mut command = rowmq();
    command.args(["serve", "--listen", "127.0.0.1:0", "--database", rig.database.url()]);
    let output = output(command).await;
    let said = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{said}");
    assert!(said.contains("uses lease/200") && said.contains("upgrade"), "{said}");
}
