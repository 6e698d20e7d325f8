//! Settings that decide whether a commit survives a crash.

use rowmq_tests::{Database, Dialect, eventually, eventually_eq};
use serde_json::json;

use super::{before_each_append, set};
use crate::rig::*;

const WARNING: &str = "a power cut can lose confirmed messages";

#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn each_commit_waits_for_the_disk_and_a_stronger_setting_stays() {
    let rig = Rig::on(Database::private(Dialect::Postgres).await).await;
    let (topic, _) = rig.declare(json!({}), json!({})).await;
    let mut sql = rig.database.connect().await;
    sql.execute("CREATE TABLE seen (of_server text, in_force text)").await;
    let note = "INSERT INTO seen \
                SELECT reset_val, setting FROM pg_settings WHERE name = 'synchronous_commit'";
    sql.execute(&before_each_append(note)).await;

    for (of_server, in_force) in [("off", "on"), ("remote_apply", "remote_apply")] {
        set(&rig.database, "synchronous_commit", of_server).await;
        let seen = format!(
            "SELECT COUNT(*) FROM seen WHERE of_server = '{of_server}' AND in_force = '{in_force}'"
        );
        // The first of them may have begun before the server read the new setting.
        eventually("several publishes have run under the new setting", async || {
            topic.publish(numbered(0..1)).await;
            assert_eq!(sql.number("SELECT COUNT(*) FROM seen WHERE in_force = 'off'").await, 0);
            sql.number(&seen).await >= 3
        })
        .await;
    }
}

/// Waits until the metric, the log and the console all name this setting, or no setting.
async fn wait_for_unsafe(rig: &Rig, setting: Option<&str>) {
    let count = async || rig.broker.metrics(["database_unsafe_settings"]).await[0];
    eventually_eq("the unsafe settings", f64::from(u8::from(setting.is_some())), count).await;
    let page = rig.http().get("/").await.text;
    assert!(page.contains("Overview"), "{page}");
    assert_eq!(page.contains("A power cut can lose"), setting.is_some(), "{page}");
    if let Some(setting) = setting {
        assert!(page.contains(setting), "{page}");
        let is_warning = |line: &&str| line.contains(WARNING) && line.contains(setting);
        assert_eq!(rig.broker.log().lines().filter(is_warning).count(), 1);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn fsync_that_is_turned_off_later_is_reported() {
    let rig = Rig::on(Database::private(Dialect::Postgres).await).await;
    wait_for_unsafe(&rig, None).await;
    set(&rig.database, "fsync", "off").await;
    wait_for_unsafe(&rig, Some("fsync")).await;
}

#[tokio::test]
#[ignore = "needs MariaDB; use tests/run"]
async fn an_unsynced_binary_log_is_reported_and_a_safe_flush_is_not() {
    let flags = &["--log-bin=binlog", "--innodb-flush-log-at-trx-commit=3"];
    let rig = Rig::on(Database::private_with(Dialect::MariaDb, flags).await).await;
    wait_for_unsafe(&rig, Some("sync_binlog")).await;
    set(&rig.database, "sync_binlog", "1").await;
    wait_for_unsafe(&rig, None).await;
    assert!(!rig.broker.log().contains("innodb_flush_log_at_trx_commit"));
    set(&rig.database, "innodb_flush_log_at_trx_commit", "2").await;
    wait_for_unsafe(&rig, Some("innodb_flush_log_at_trx_commit")).await;
}
