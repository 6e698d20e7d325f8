//! Another copy of the database answers, and no connection of a broker has broken.

use nix::sys::signal::Signal;
use rowmq_tests::{Database, Dialect, eventually, temp_dir};
use serde_json::json;

use super::*;

fn name_of(database: &Database) -> &str {
    database.url().rsplit('/').next().unwrap().split('?').next().unwrap()
}

#[tokio::test]
#[ignore = "needs PgBouncer; use tests/run"]
async fn nothing_that_was_cached_outlives_a_fail_over_behind_a_pooler() {
    let (direct, folder) = (Rig::on(Database::private(Dialect::Postgres).await).await, temp_dir());
    direct.declare(json!({}), json!({})).await;
    let Rig { broker, mut database } = direct;
    drop(broker);
    // The copy is a standby that lags: it lacks the next message.
    let (copy, dump) = (database.sibling().await, folder.path().join("dump"));
    database.dump(&dump).await;
    copy.restore(&dump).await;
    database.add_pgbouncer().await;
    let mut rig = Rig::on(database).await;
    let (mut other, topic, group) =
        (rig.add_broker().await, rig.topic("orders"), rig.group("billing"));
    topic.publish(keyed("lost")).await;

    let third = rig.database.sibling().await;
    let (mut sql, old, new) = (third.connect().await, name_of(&rig.database), name_of(&copy));
    [&mut rig.broker, &mut other].into_iter().for_each(|broker| broker.signal(Signal::SIGSTOP));
    let sessions = format!(
        "SELECT COUNT(pg_terminate_backend(pid)) FROM pg_stat_activity \
         WHERE datname IN ('{old}', '{new}') AND usename = current_user"
    );
    eventually("the pooler's sessions have ended", async || sql.number(&sessions).await == 0).await;
    sql.execute(&format!("ALTER DATABASE {old} RENAME TO lost")).await;
    sql.execute(&format!("ALTER DATABASE {new} RENAME TO {old}")).await;
    [&mut rig.broker, &mut other].into_iter().for_each(|broker| broker.signal(Signal::SIGCONT));

    let (topic, message) = (topic.via(&other).with_idempotency_key("k"), json!({"body": "new"}));
    eventually("it is confirmed", async || topic.post(message.clone()).await.status == 200).await;
    assert_eq!(words(&group.consume(1).await), "new");
    group.assert_drained().await;
}
