//! Erased messages are in no figure.

use rowmq_tests::{eventually_eq, on_each_database};

use super::*;

on_each_database!(
    a_purged_topic_has_room_again,
    no_cursor_counts_a_tombstone,
    retention_takes_tombstones_with_their_log
);

async fn a_purged_topic_has_room_again(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, admin) = (rig.topic("orders"), Admin(rig.http().clone()));
    topic.put(json!({"maxBacklogBytes": 5000})).await.ok();
    let fill = async || topic.publish(vec![json!({"body": "x".repeat(1000)}); 5]).await;
    for _ in 0..2 {
        fill().await;
        topic.post(json!({"body": "more"})).await.refused(429, "backlog_full");
        assert_eq!(admin.count("delete?topic=orders", json!({})).await, 5);
    }
    let group = rig.add_group("billing", json!({})).await;
    assert_eq!(group.counts().await, Counts::NONE);
    fill().await;
    topic.post(json!({"body": "more"})).await.refused(429, "backlog_full");
    assert_eq!(admin.count("delete?topic=orders", json!({})).await, 5);

    let position = list(group.stats().await, "partitions").remove(0);
    assert_eq!((&position["settledOffset"], &position["endOffset"]), (&json!(15), &json!(15)));
    group.delete().await.assert_status(204);
    topic.delete().await.assert_status(204);
}

async fn no_cursor_counts_a_tombstone(dialect: Dialect) {
    let scene = Scene::start(dialect).await;
    let Scene { rig, topic, billing, admin, .. } = &scene;
    // The tombstones lie at the start, in a run across two blocks, and scattered.
    let is_erased =
        |number: &u64| *number < 3 || (1020..1030).contains(number) || number % 100 == 7;
    let key = |number| if is_erased(&number) { "erased" } else { "kept" };
    topic.publish((0..1200).map(|number| json!({"body": number, "key": key(number)}))).await;
    let kept = Vec::from_iter((0..1200).filter(|number| !is_erased(number)));
    assert_eq!(admin.count("delete?key=erased", json!({})).await, 1200 - kept.len() as u64);
    billing.consume(10).await;

    let moved = billing.post("seek", json!({"to": "earliest"})).await.ok();
    assert_eq!((&moved["backlogAfter"], &moved["repeated"]), (&json!(kept.len()), &json!(10)));
    for group in [billing, &rig.add_group("latecomer", json!({})).await] {
        assert_eq!(group.counts().await, Counts { ready: kept.len() as u64, ..Counts::NONE });
        assert_eq!(numbers(&group.consume(kept.len()).await), kept);
        assert_eq!(group.counts().await, Counts::NONE);
    }
}

async fn retention_takes_tombstones_with_their_log(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"archive": {"retention": "0s"}}), json!({})).await;
    let mut ids = topic.publish(numbered(0..1030)).await;
    ids.extend(topic.publish(numbered(1030..1040)).await);
    let erased = [5, 1028, 1029, 1030, 1035].map(|index| &ids[index]);
    assert_eq!(Admin(rig.http().clone()).count("delete", json!({"ids": erased})).await, 5);
    let stored =
        async || topic.delete().await.refused(409, "not_empty")["discards"]["stored"].take();
    assert_eq!(stored().await, 1035);

    // The log's new start lies inside a run of tombstones.
    group.consume(1028).await;
    eventually_eq("stored", json!(8), stored).await;
    let mut session = rig.database.connect().await;
    let rows = "SELECT COUNT(*) FROM rowmq_tombstones";
    eventually_eq("blocks with tombstones", 1, async || session.number(rows).await).await;
    assert_eq!(rig.add_group("latecomer", json!({})).await.counts().await.ready, 8);
}
