//! `Serial`: each partition stays with one consumer, strictly in order.

use std::collections::BTreeMap;

use rowmq_tests::{Dialect, on_each_database, on_each_server};
use serde_json::json;

use super::*;

on_each_database!(
    partitions_are_even_and_move_as_little_as_they_can,
    each_consumer_gets_its_own_partitions_in_order,
    a_failure_holds_up_the_whole_partition,
    a_standby_takes_over_only_when_the_old_lease_has_ended,
    a_partition_that_moves_waits_for_its_old_holder,
    partitions_go_to_those_who_ask_for_their_topic,
    a_consumer_that_comes_back_gets_its_partition_at_once,
);
on_each_server!(all_brokers_agree_on_the_owner);

fn serial() -> Value {
    json!({"mode": "Serial"})
}

/// The consumer of each partition.
async fn owners(group: &Group) -> BTreeMap<u64, String> {
    let mut owners = BTreeMap::new();
    for consumer in group.consumers().await {
        for partition in integers(&list(consumer.clone(), "partitions"), "partition") {
            let other = owners.insert(partition, text(&consumer["id"]).to_owned());
            assert_eq!(other, None, "partition {partition} has two consumers");
        }
    }
    owners
}

async fn partitions_are_even_and_move_as_little_as_they_can(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (_, group) = rig.declare(json!({"partitions": 12}), serial()).await;
    let mut before = BTreeMap::new();
    // Each step gives how many partitions every consumer then has, and how many have moved.
    let mut check = async |each: usize, moved: usize| {
        let after = owners(&group).await;
        let shares = sorted(after.values());
        let shares = shares.chunk_by(|one, next| one == next).map(<[_]>::len);
        assert_eq!(Vec::from_iter(shares), vec![each; 12 / each]);
        assert_eq!(
            after.iter().filter(|(at, owner)| before.get(*at) != Some(*owner)).count(),
            moved
        );
        before = after;
    };
    for (name, each) in [("d", 12), ("b", 6), ("c", 4), ("a", 3)] {
        Member::join(&group, name).await;
        check(each, each).await;
    }
    Member::join(&group, "b").await;
    check(3, 0).await;
    group.deregister("c").await;
    check(4, 3).await;
}

async fn each_consumer_gets_its_own_partitions_in_order(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let spec = json!({"partitions": 2, "routing": "RoundRobin"});
    let (topic, group) = rig.declare(spec, serial()).await;
    group.post("receive", json!({})).await.assert_invalid("consumer");
    let members = [Member::join(&group, "a").await, Member::join(&group, "b").await];
    topic.publish(numbered(0..20)).await;
    let mut firsts = Vec::new();
    for member in members {
        let got = sequence(&[member.consume(3).await, member.consume(7).await].concat());
        assert_eq!(got, Vec::from_iter((got[0]..20).step_by(2)));
        member.assert_nothing_comes().await;
        firsts.push(got[0]);
    }
    assert_eq!(sorted(firsts), [0, 1]);
}

async fn a_failure_holds_up_the_whole_partition(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, serial()).await;
    let member = Member::join(&group, "a").await;
    topic.publish(keyed("a1 b1 c1").chain([json!({"body": "keyless"})])).await;
    let held = member.take(2).await;
    member.assert_nothing_comes().await;
    group.nack(&held[..1], json!({"delay": "100ms"})).await;
    group.assert_stale(&held[1..]).await;

    let again = member.take(1).await;
    assert_eq!((&again[0]["body"], &again[0]["attempt"]), (&json!("a1"), &json!(2)));
    group.nack(&again, json!({"dead": true})).await;
    let rest = member.consume(3).await;
    assert_eq!(texts(&rest, "body"), ["b1", "c1", "keyless"]);
    assert_eq!(integers(&rest, "attempt"), [1, 1, 1]);
}

async fn a_standby_takes_over_only_when_the_old_lease_has_ended(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, serial()).await;
    let (active, standby) = (Member::join(&group, "z").await, Member::join(&group, "a").await);
    topic.publish(numbered(0..3)).await;
    standby.assert_nothing_comes().await;
    let held = active.take(1).await;

    active.expire().await;
    assert_eq!(owners(&group).await[&0], "a");
    standby.assert_nothing_comes().await;
    group.let_lapse(&held).await;
    assert_eq!(sequence(&standby.consume(3).await), [0, 1, 2]);
}

async fn a_partition_that_moves_waits_for_its_old_holder(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"partitions": 2}), serial()).await;
    let old = Member::join(&group, "old").await;
    topic.publish(numbered(0..2)).await;
    let held = old.take(2).await;
    topic.publish(numbered(2..4)).await;

    let new = Member::join(&group, "new").await;
    new.assert_nothing_comes().await;
    group.ack(&held).await;
    let moved = new.consume(1).await;
    new.assert_nothing_comes().await;
    assert_eq!(numbers(&[moved, old.consume(1).await].concat()), [2, 3]);
}

async fn partitions_go_to_those_who_ask_for_their_topic(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let both = json!({"subscriptions": [{"topic": "orders"}, {"topic": "refunds"}]});
    let (orders, group) = rig.declare(json!({}), merged(both, serial())).await;
    orders.publish(numbered(0..1)).await;
    rig.topic("refunds").publish(numbered(1..2)).await;
    group.register("a", json!({"ttl": "1h", "topics": ["orders"]})).await.ok();
    let member = Member { group: group.clone(), name: "a" };
    assert_eq!(numbers(&member.consume(1).await), [0]);
    member.assert_nothing_comes().await;

    let asked = group.take_with(1, json!({"consumer": "a", "topics": ["refunds"]})).await;
    assert_eq!(numbers(&asked), [1], "a topic that nobody has goes to whoever names it");
    assert_eq!(group.consumers().await[0]["topics"], json!(["orders", "refunds"]));
}

async fn all_brokers_agree_on_the_owner(dialect: Dialect) {
    let (mut rig, topic, group) = Rig::with_group(dialect, serial()).await;
    let second = rig.add_broker().await;
    let there = group.via(&second);
    let (active, standby) = (Member::join(&group, "z").await, Member::join(&there, "a").await);
    topic.publish(numbered(0..4)).await;
    standby.assert_nothing_comes().await;
    assert_eq!(sequence(&active.consume(1).await), [0]);

    rig.broker.kill();
    let active = Member { group: there.clone(), ..active };
    assert_eq!(sequence(&active.take(2).await), [1, 2]);
    let (rest, ()) = tokio::join!(standby.consume(3), there.deregister("z"));
    assert_eq!((sequence(&rest), integers(&rest, "attempt")), (vec![1, 2, 3], vec![1, 1, 1]));
}

async fn a_consumer_that_comes_back_gets_its_partition_at_once(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, serial()).await;
    let poll = group.start_waiting("ann").await;
    group.deregister("ann").await;
    poll.await.unwrap().ok();
    topic.publish(numbered(0..1)).await;
    assert_eq!(numbers(&group.receive(json!({"consumer": "ann"})).await), [0]);
}
