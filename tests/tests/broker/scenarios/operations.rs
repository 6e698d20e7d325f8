//! Backups, and other users of the database.

use std::collections::BTreeSet;

use futures::future::join_all;
use rowmq_tests::{Database, Dialect, on_each_database, on_each_server, temp_dir};
use serde_json::json;

use super::{broker_for, consume_together, more_brokers};
use crate::{rig::*, transactions::Producer};

on_each_database!(
    everything_survives_a_dump_and_a_restore,
    an_old_snapshot_does_not_hold_up_the_broker,
);
on_each_server!(publishing_does_not_deadlock_with_consuming);

async fn everything_survives_a_dump_and_a_restore(dialect: Dialect) {
    let (mut old, topic, group) = Rig::with_group(dialect, json!({})).await;
    let mut ids = topic.publish(keyed("acked leased dead retrying waiting")).await;
    group.consume(1).await;
    let leased = group.take(1).await;
    group.nack(&group.take(1).await, json!({"dead": true})).await;
    let retrying = group.take(1).await;
    group.nack(&retrying, json!({"delay": "2s"})).await;
    ids.extend(topic.publish([json!({"body": "postponed", "delay": "2s"})]).await);
    let half = json!([{"topic": "orders", "body": "half", "dedupId": "once"}]);
    let prepared = Producer::at(&old.broker).prepare(half).await;
    ids.extend(crate::transactions::ids(&prepared));

    let folder = temp_dir();
    let backup = folder.path().join("backup");
    old.database.dump(&backup).await;
    // These ids are lost with the old database, but their publisher still knows them.
    ids.extend(topic.publish(keyed("too-late")).await);
    old.broker.kill();
    let fresh = Database::private(dialect).await;
    fresh.restore(&backup).await;
    let new = Rig::on(fresh).await;
    let (topic, group) = (topic.via(&new.broker), group.via(&new.broker));

    assert_eq!(words(&group.dead_letters().await), "dead");
    group.ack(&leased).await;
    ids.extend(topic.publish(keyed("new")).await);
    assert_eq!(BTreeSet::from_iter(&ids).len(), ids.len(), "an id was used again");
    group.replay(json!({"all": true})).await;
    assert_eq!(Producer::at(&new.broker).commit(&prepared).await.ok(), prepared);
    let drained = group.consume(6).await;
    assert_eq!(words(&drained), "dead half new postponed retrying waiting");
    assert_eq!(integers(&pick(&drained, "retrying"), "attempt"), [2]);
    group.assert_drained().await;
    assert!(integer(&group.stats().await["partitions"][0]["endOffset"]) >= 8);

    // Sequences must have been restored too, or these would collide with the old ones.
    new.topic("later").publish(numbered(0..1)).await;
    let later = new.add_group("later", json!({"subscriptions": [{"topic": "later"}]})).await;
    assert_eq!(numbers(&later.consume(1).await), [0]);
}

async fn an_old_snapshot_does_not_hold_up_the_broker(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"archive": {"retention": "0s"}}), json!({})).await;
    let mut reader = rig.database.connect().await;
    let begin = match dialect {
        Dialect::Sqlite => "BEGIN",
        Dialect::Postgres => "BEGIN ISOLATION LEVEL REPEATABLE READ",
        Dialect::MariaDb => "START TRANSACTION WITH CONSISTENT SNAPSHOT",
    };
    reader.execute(begin).await;
    let segments = "SELECT COUNT(*) FROM rowmq_segments";
    assert_eq!(reader.number(segments).await, 0);

    for first in (0..2000).step_by(20) {
        topic.publish(numbered(first..first + 20)).await;
        assert_eq!(numbers(&group.consume(20).await), Vec::from_iter(first..first + 20));
    }
    topic.publish(numbered(0..1)).await;
    assert_eq!(reader.number(segments).await, 0, "the snapshot was not held");
    reader.execute("COMMIT").await;
    group.consume(1).await;
    group.assert_drained().await;
}

async fn publishing_does_not_deadlock_with_consuming(dialect: Dialect) {
    const BURSTS: u64 = 3;
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"partitions": 4}), json!({})).await;
    let others = more_brokers(&rig, 4).await;

    let publishers = async {
        for burst in 0..BURSTS {
            join_all((0..80).map(async |request| {
                let first = burst * 800 + request * 10;
                let delay = |number| if number % 3 == 0 { "20ms" } else { "0s" };
                let messages = (first..first + 10)
                    .map(|it| json!({"body": it, "key": it.to_string(), "delay": delay(it)}));
                topic.via(broker_for(request, &rig, &others)).publish(messages).await;
            }))
            .await;
        }
    };
    let consumers = (0..8).map(|consumer| group.via(broker_for(consumer, &rig, &others)));
    let ((), received) =
        tokio::join!(publishers, consume_together(consumers, 10, BURSTS as usize * 800));
    assert_eq!(numbers(&received), Vec::from_iter(0..BURSTS * 800));
    group.assert_drained().await;
}
