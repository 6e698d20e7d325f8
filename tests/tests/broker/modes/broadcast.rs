//! `broadcast`: each registered consumer gets every message.

use rowmq_tests::{Dialect, eventually_eq, on_each_database, on_each_server};
use serde_json::json;

use super::*;

on_each_database!(
    each_member_has_its_own_order_and_retries_in_every_mode,
    a_member_gets_what_is_published_while_it_is_registered,
    departed_members_pin_no_storage,
    a_consumer_of_other_topics_is_no_member,
    a_new_broadcast_has_those_as_members_that_want_it,
);
on_each_server!(members_are_served_through_any_broker);

fn broadcast() -> Value {
    json!({"broadcast": true})
}

async fn each_member_has_its_own_order_and_retries_in_every_mode(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    // What a member can get while `a1` waits for its retry.
    for (mode, free) in [("Parallel", "a2 b1"), ("Ordered", "b1"), ("Serial", "")] {
        let topic = rig.topic(mode);
        let settings = json!({"subscriptions": [{"topic": mode}], "mode": mode, "broadcast": true});
        let group = rig.add_group(mode, settings).await;
        group.post("receive", json!({})).await.assert_invalid("consumer");
        let (sick, well) = (Member::join(&group, "sick").await, Member::join(&group, "well").await);
        topic.publish(keyed("a1 a2 b1")).await;

        group.nack(&sick.take(1).await, json!({"delay": "1h"})).await;
        assert_eq!(words(&sick.consume(free.split_whitespace().count()).await), free);
        let all = well.consume(3).await;
        assert_eq!(texts(&all, "body"), ["a1", "a2", "b1"]);
        assert_eq!(integers(&all, "attempt"), [1, 1, 1]);
        tokio::join!(sick.assert_nothing_comes(), well.assert_nothing_comes());
    }
}

async fn a_member_gets_what_is_published_while_it_is_registered(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, broadcast()).await;
    topic.publish(numbered(0..1)).await;
    let early = Member::join(&group, "early").await;
    topic.publish(numbered(1..2)).await;
    // A receive registers too.
    let late = Member { group: group.clone(), name: "late" };
    late.assert_nothing_comes().await;
    Member::join(&group, "late").await;
    topic.publish(numbered(2..3)).await;
    assert_eq!(sequence(&late.consume(1).await), [2]);
    let held = early.take(2).await;
    assert_eq!(sequence(&held), [1, 2]);
    group.nack(&held[..1], json!({"dead": true})).await;
    assert_eq!(group.counts().await, Counts { in_flight: 1, dead: 1, ..Counts::NONE });

    group.deregister("early").await;
    assert_eq!(group.counts().await, Counts::NONE);
    topic.publish(numbered(3..4)).await;
    let early = Member::join(&group, "early").await;
    topic.publish(numbered(4..5)).await;
    assert_eq!(sequence(&early.take(1).await), [4]);
    group.assert_stale(&held).await;
    assert_eq!(sequence(&late.consume(2).await), [3, 4]);
}

async fn departed_members_pin_no_storage(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"archive": {"retention": "0s"}}), broadcast()).await;
    let mut session = rig.database.connect().await;
    let mut wait_until_empty = async |table: &str| {
        let count = format!("SELECT COUNT(*) FROM rowmq_{table}");
        eventually_eq(table, 0, async || session.number(&count).await).await;
    };
    topic.publish(numbered(0..3)).await;
    wait_until_empty("segments").await;

    let members = [Member::join(&group, "leaves").await, Member::join(&group, "dies").await];
    topic.publish(numbered(3..7)).await;
    for member in &members {
        let held = member.take(3).await;
        group.nack(&held[..1], json!({"dead": true})).await;
        group.nack(&held[1..2], json!({"delay": "1h"})).await;
    }
    group.deregister("leaves").await;
    assert_eq!(group.counts().await, Counts { ready: 1, in_flight: 1, retrying: 1, dead: 1 });
    let [_, dies] = members;
    dies.expire().await;
    for table in ["segments", "leases", "lanes", "dead_letters"] {
        wait_until_empty(table).await;
    }
    assert_eq!(group.counts().await, Counts::NONE);
    topic.delete().await.assert_status(204);
}

async fn a_consumer_of_other_topics_is_no_member(dialect: Dialect) {
    let subscriptions = json!([{"topic": "orders", "broadcast": true}, {"topic": "jobs"}]);
    let (_rig, topic, group) =
        Rig::with_group(dialect, json!({"subscriptions": subscriptions})).await;
    group.register("worker", json!({"ttl": "1h", "topics": ["jobs"]})).await.ok();
    topic.publish(numbered(0..3)).await;
    assert_eq!(group.counts().await, Counts::NONE);
}

async fn members_are_served_through_any_broker(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, broadcast()).await;
    let second = rig.add_broker().await;
    let there = group.via(&second);
    let (one, other) = tokio::join!(Member::join(&group, "one"), Member::join(&there, "other"));
    let (here, far, _) = tokio::join!(one.take(3), other.take(3), topic.publish(numbered(0..3)));
    assert_eq!([sequence(&here), sequence(&far)], [[0, 1, 2]; 2]);
    there.ack(&here).await;
    assert_eq!(group.counts().await, Counts { in_flight: 3, ..Counts::NONE });
    group.deregister("other").await;
    there.assert_stale(&far).await;
    assert_eq!(there.counts().await, Counts::NONE);
}

async fn a_new_broadcast_has_those_as_members_that_want_it(dialect: Dialect) {
    let (rig, _, group) = Rig::with_group(dialect, json!({})).await;
    let (news, all) = (rig.topic("news"), Member::join(&group, "all").await);
    let narrow = json!({"consumer": "narrow", "topics": ["orders"]});
    group.receive(narrow.clone()).await;
    let subscriptions = json!([{"topic": "orders"}, {"topic": "news", "broadcast": true}]);
    group.put(json!({"subscriptions": subscriptions})).await.ok();
    group.receive(narrow).await;

    news.publish(numbered(0..1)).await;
    assert_eq!(numbers(&all.consume(1).await), [0]);
    assert_eq!(group.counts().await, Counts::NONE);
}
