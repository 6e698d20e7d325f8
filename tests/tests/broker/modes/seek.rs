//! Moving a group to another place in its topics.

use std::time::Duration;

use rowmq_tests::{Dialect, eventually_eq, on_each_database, on_each_server};
use serde_json::json;

use super::*;

on_each_database!(
    earliest_repeats_everything_and_latest_skips_it,
    a_time_is_exact_in_every_partition,
    a_seek_clears_leases_and_retries_in_every_mode,
    dead_letters_and_delayed_messages_stay,
    a_seek_takes_messages_back_out_of_the_archive,
    earliest_is_the_oldest_message_that_is_left,
);
on_each_server!(a_seek_holds_on_every_broker_at_once);

async fn seek(group: &Group, to: &str) {
    group.post("seek", json!({"to": to})).await.ok();
}

async fn earliest_repeats_everything_and_latest_skips_it(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let bystander = rig.add_group("bystander", json!({})).await;
    let ids = topic.publish(numbered(0..4)).await;
    group.consume(3).await;
    seek(&group, "earliest").await;
    assert_eq!(group.counts().await, Counts { ready: 4, ..Counts::NONE });
    assert_eq!(texts(&group.consume(2).await, "id"), ids[..2]);

    seek(&group, "latest").await;
    assert_eq!(group.counts().await, Counts::NONE);
    topic.publish(numbered(4..5)).await;
    assert_eq!(sequence(&group.consume(1).await), [4]);
    assert_eq!(bystander.counts().await, Counts { ready: 5, ..Counts::NONE });
    group.post("seek", json!({"to": "yesterday"})).await.assert_invalid("to");
    rig.group("missing").post("seek", json!({"to": "latest"})).await.refused(404, "not_found");
}

async fn a_time_is_exact_in_every_partition(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"partitions": 2}), json!({})).await;
    for first in [0, 4, 8] {
        topic.publish(numbered(first..first + 4)).await;
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    let all = group.consume(12).await;
    let middle = time(&all.iter().find(|message| message["body"] == 4).unwrap()["publishedAt"]);
    let (tick, day) = (Duration::from_micros(1), Duration::from_secs(86_400));
    for (to, first) in [(middle, 4), (middle + tick, 8), (middle - day, 0), (middle + day, 12)] {
        seek(&group, &to.to_string()).await;
        let got = group.receive(json!({"max": 20})).await;
        assert_eq!(numbers(&got), Vec::from_iter(first..12), "from {to}");
    }
}

async fn a_seek_clears_leases_and_retries_in_every_mode(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let mut members = Vec::new();
    for (name, settings) in [
        ("parallel", json!({})),
        ("ordered", json!({"mode": "Ordered"})),
        ("serial", json!({"mode": "Serial"})),
        ("broadcast", json!({"broadcast": true})),
    ] {
        members.push(Member::join(&rig.add_group(name, settings).await, name).await);
    }
    rig.topic("orders").publish(keyed("a1 a2 a3 a4")).await;
    for member in members {
        let (group, old) = (&member.group, member.take(3).await);
        group.ack(&old[..1]).await;
        group.nack(&old[2..], json!({"delay": "1h"})).await;
        seek(group, "earliest").await;
        assert_eq!(group.counts().await, Counts { ready: 4, ..Counts::NONE });

        let new = member.take(4).await;
        assert_eq!((words(&new), integers(&new, "attempt")), ("a1 a2 a3 a4".into(), vec![1; 4]));
        group.assert_stale(&old).await;
        group.ack(&new).await;
        assert_eq!(group.counts().await, Counts::NONE);
    }
}

async fn dead_letters_and_delayed_messages_stay(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let ids = topic.publish(numbered(0..1)).await;
    for dead in 1..=2 {
        group.nack(&group.take(1).await, json!({"dead": true})).await;
        seek(&group, "earliest").await;
        assert_eq!(group.counts().await, Counts { ready: 1, dead, ..Counts::NONE });
    }
    assert_eq!(group.replay(json!({"all": true})).await, 2);
    assert_eq!(texts(&group.consume(3).await, "id"), [ids[0].as_str(); 3]);
    assert_eq!(group.counts().await, Counts::NONE);

    topic.publish([json!({"body": 1, "delay": "1h"})]).await;
    seek(&group, "latest").await;
    let refusal = topic.delete().await.refused(409, "not_empty");
    assert!(text(&refusal["detail"]).contains("1 delayed"), "{refusal}");
}

async fn a_seek_takes_messages_back_out_of_the_archive(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    for number in 0..5 {
        topic.publish(numbered(number..number + 1)).await;
    }
    group.consume(5).await;
    let mut session = rig.database.connect().await;
    let archived = async || session.number("SELECT passed FROM rowmq_partitions").await;
    eventually_eq("the archive's end", 5, archived).await;

    seek(&group, "earliest").await;
    topic.put(json!({"archive": {"retention": "0s"}})).await.ok();
    assert_eq!(sequence(&group.consume(1).await), [0]);
    let settled = async || session.number("SELECT passed FROM rowmq_partitions").await;
    eventually_eq("the archive's end", 1, settled).await;
    assert_eq!(sequence(&group.consume(4).await), [1, 2, 3, 4]);
}

async fn earliest_is_the_oldest_message_that_is_left(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"archive": {"retention": "0s"}}), json!({})).await;
    topic.publish(numbered(0..2)).await;
    group.consume(2).await;
    eventually_eq("firstOffset", [2], async || per_partition(&group, "firstOffset").await).await;
    topic.publish(numbered(2..3)).await;
    for to in ["earliest", "2000-01-01T00:00:00Z"] {
        seek(&group, to).await;
        assert_eq!(sequence(&group.receive(json!({"max": 5})).await), [2]);
    }
}

async fn a_seek_holds_on_every_broker_at_once(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let second = rig.add_broker().await;
    topic.publish(numbered(0..2)).await;
    let held = group.take(2).await;
    let poll = group.start_waiting("a").await;
    seek(&group.via(&second), "earliest").await;
    assert_eq!(sequence(&list(poll.await.unwrap().ok(), "messages")), [0]);
    group.assert_stale(&held).await;
}
