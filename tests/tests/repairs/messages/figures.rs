//! Erased messages are in no figure.

use rowmq_tests::on_each_database;

use super::*;

on_each_database!(a_purged_topic_has_room_again, no_cursor_counts_a_tombstone);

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
