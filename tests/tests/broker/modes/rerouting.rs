//! An `Ordered` group on a topic whose routing has changed.

use rowmq_tests::{Dialect, on_each_database, on_each_server};
use serde_json::{Value, json};

use crate::rig::*;

on_each_database!(
    an_ordered_group_starts_after_a_change_of_routing,
    delayed_messages_follow_their_key
);
on_each_server!(no_publish_that_races_with_the_change_strays);

fn routed(routing: &str) -> Value {
    json!({"partitions": 4, "routing": routing})
}

fn ordered(start_at: &str) -> Value {
    json!({"mode": "Ordered", "startAt": start_at})
}

/// A topic that has the key `a` in all of its partitions, and the ids of those messages.
async fn scattered(dialect: Dialect) -> (Rig, Topic, Group, Vec<String>) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = (rig.topic("orders"), rig.group("billing"));
    topic.put(routed("RoundRobin")).await.ok();
    let ids = topic.publish(keyed("a1 a2 a3 a4")).await;
    (rig, topic, group, ids)
}

async fn partitions_with_backlog(group: &Group) -> usize {
    let backlogs = integers(&list(group.stats().await, "partitions"), "backlog");
    backlogs.into_iter().filter(|backlog| *backlog > 0).count()
}

async fn an_ordered_group_starts_after_a_change_of_routing(dialect: Dialect) {
    let (rig, topic, group, _) = scattered(dialect).await;
    let problem = group.put(ordered("Earliest")).await.refused(409, "conflict");
    assert!(text(&problem["detail"]).ends_with("Hash, and start the group with startAt Latest"));
    topic.put(routed("Hash")).await.ok();
    topic.publish(keyed("a5 a6")).await;
    topic.put(merged(routed("Hash"), json!({"priority": 5}))).await.ok();
    let problem = group.put(ordered("Earliest")).await.refused(409, "conflict");
    assert_eq!(problem["field"], "startAt");
    let advised = text(&problem["detail"]).rsplit(' ').nth(2).unwrap();

    group.put(ordered("Latest")).await.ok();
    group.put(ordered("Earliest")).await.ok();
    for (to, dry_run) in [("earliest", false), ("earliest", true), ("2001-01-01T00:00:00Z", false)]
    {
        let problem = group.post("seek", json!({"to": to, "dryRun": dry_run})).await;
        assert!(text(&problem.refused(409, "conflict")["detail"]).contains(advised));
    }
    group.post("seek", json!({"to": advised})).await.ok();
    assert_eq!(words(&group.consume(2).await), "a5 a6");
    group.assert_drained().await;
    assert_eq!(rig.add_group("audit", json!({})).await.counts().await.ready, 6);
}

#[tokio::test]
async fn earliest_works_again_once_the_earlier_messages_are_gone() {
    let (rig, topic, group, _) = scattered(Dialect::Sqlite).await;
    topic.put(merged(routed("First"), json!({"archive": {"retention": "0s"}}))).await.ok();
    let other = rig.add_group("audit", json!({})).await;
    group.put(ordered("Earliest")).await.refused(409, "conflict");
    other.consume(4).await;
    let accepted = async || group.put(ordered("Earliest")).await.status == 200;
    rowmq_tests::eventually("the group is accepted", accepted).await;
    group.post("seek", json!({"to": "earliest"})).await.ok();
}

#[tokio::test]
async fn a_retry_by_hand_brings_no_earlier_message_to_an_ordered_group() {
    let (rig, topic, group, ids) = scattered(Dialect::Sqlite).await;
    topic.put(routed("Hash")).await.ok();
    group.put(ordered("Latest")).await.ok();
    let other = rig.add_group("audit", json!({})).await;
    other.consume(4).await;
    rig.http().post("/v1/messages/retry", json!({"ids": ids})).await.ok();
    assert_eq!(other.counts().await.backlog(), 4);
    group.assert_drained().await;
}

async fn delayed_messages_follow_their_key(dialect: Dialect) {
    let (rig, topic, group, _) = scattered(dialect).await;
    let delayed = keyed("a5 a6 a7 a8 b1 b2").map(|it| merged(it, json!({"delay": "1h"})));
    let ids = topic.publish(delayed).await;
    topic.put(routed("Hash")).await.ok();
    group.put(ordered("Latest")).await.ok();
    rig.http().post(&format!("/v1/messages/{}/cancel", ids[5]), json!({})).await.assert_status(204);
    rig.http().post("/v1/messages/retry", json!({"ids": ids[..5]})).await.ok();

    let held = group.take(5).await;
    assert_eq!(words(&held), "a5 a6 a7 a8 b1");
    topic.publish(keyed("a9")).await;
    group.assert_nothing_comes().await;
    group.ack(&held).await;
    group.consume(1).await;
    // No partition counts a delayed message any more.
    topic.delete().await.assert_status(204);
}

async fn no_publish_that_races_with_the_change_strays(dialect: Dialect) {
    let (rig, topic, group, _) = scattered(dialect).await;
    let second = rig.add_broker().await;
    let racing = topic.via(&second);
    for _ in 0..5 {
        let publish = async || {
            for _ in 0..8 {
                racing.publish(keyed("a1 a2 a3 a4")).await;
            }
        };
        let change = async {
            racing.publish(keyed("a1")).await;
            topic.put(routed("Hash")).await.ok();
            group.put(ordered("Latest")).await.ok();
        };
        tokio::join!(publish(), publish(), change);
        racing.publish(keyed("a1")).await;
        let refusal = group.post("seek", json!({"to": "earliest"})).await.refused(409, "conflict");
        let advised = text(&refusal["detail"]).rsplit(' ').nth(2).unwrap();
        group.post("seek", json!({"to": advised})).await.ok();
        assert_eq!(partitions_with_backlog(&group).await, 1);
        group.force_delete().await;
        topic.put(routed("RoundRobin")).await.ok();
    }
}
