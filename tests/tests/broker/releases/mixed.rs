//! The last release and this broker on one database.

use rowmq_tests::{Broker, Database, Dialect, on_each_server, output, released_binary};
use serde_json::json;

use super::rows::add_to_catalog;
use crate::rig::*;

on_each_server!(
    a_change_waits_for_the_brokers_that_cannot_read_it,
    a_name_that_the_release_deleted_passes_on_no_access,
);

async fn a_change_waits_for_the_brokers_that_cannot_read_it(dialect: Dialect) {
    let database = Database::new(dialect).await;
    let mut old = Broker::on(&database).released().advertised().start().await;
    let rig = Rig::on(database).await;
    let (topic, group) =
        rig.declare(json!({"partitions": 2, "routing": "Random"}), json!({})).await;
    topic.publish(numbered(0..1)).await;
    group.via(&old).consume(1).await;
    let brokers = list(old.http().get("/v1/registry/brokers").await.ok(), "brokers");
    assert_eq!(brokers.len(), 2);

    let hashed = json!({"partitions": 2, "routing": "Hash"});
    let problem = topic.put(hashed.clone()).await.refused(409, "conflict");
    for broker in brokers {
        let is_named = text(&problem["detail"]).contains(text(&broker["id"]));
        assert_eq!(is_named, broker["url"] == old.url(), "{problem}");
    }
    assert_eq!(topic.get().await.ok()["routing"], "Random");
    old.terminate().await;
    topic.put(hashed).await.ok();

    // The release still starts on all that this broker stores.
    rig.add_group("early", json!({"application": "shop", "subscriptions": [{"topic": "later"}]}))
        .await;
    rig.http()
        .put("/v1/tokens/early", json!({"application": "shop", "consume": ["later"]}))
        .await
        .ok();
    old.restart().await;
    topic.via(&old).publish(numbered(1..2)).await;
    assert_eq!(numbers(&group.consume(1).await), [1]);
}

async fn a_name_that_the_release_deleted_passes_on_no_access(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let old = Broker::on(&rig.database).released().start().await;
    let shop = json!({"application": "shop"});
    let (topic, group) = rig.declare(shop.clone(), shop.clone()).await;
    for (spec, subscriptions) in [(shop, 1), (json!({"application": "bank"}), 0)] {
        topic.via(&old).force_delete().await;
        topic.put(spec).await.ok();
        topic.via(&old).publish(numbered(0..1)).await;
        let group = group.via(&old);
        assert_eq!(list(group.get().await.ok(), "subscriptions").len(), subscriptions);
        assert_eq!(group.receive(json!({})).await.len(), subscriptions);
    }
}

#[tokio::test]
#[ignore = "needs the last release; use tests/run"]
async fn the_release_does_not_start_once_a_feature_excludes_older_brokers() {
    let (mut rig, ..) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    add_to_catalog(&rig, Dialect::Sqlite, 0, "lease/1").await;
    rig.broker.terminate().await;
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
