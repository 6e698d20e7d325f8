//! Which partition a message goes to.

use rowmq_tests::{Dialect, on_each_database, on_each_server};
use serde_json::json;

use super::*;

on_each_database!(each_routing_picks_its_partitions);
on_each_server!(every_broker_sends_a_key_to_the_same_partition);

fn with_key(key: Option<&str>, count: u64) -> impl Iterator<Item = Value> {
    numbered(0..count).map(move |it| key.iter().fold(it, |it, key| merged(it, json!({"key": key}))))
}

async fn each_routing_picks_its_partitions(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let spread = async |routing: &str, key: Option<&str>| {
        let name = format!("{routing}{}", key.unwrap_or_default());
        let topic = rig.topic(&name);
        topic.put(json!({"partitions": 4, "routing": routing})).await.ok();
        let group = rig.add_group(&name, json!({"subscriptions": [{"topic": name}]})).await;
        // The turn goes on from one request to the next.
        for count in [1, 1, 1, 197, 200] {
            topic.publish(with_key(key, count)).await;
        }
        per_partition(&group, "endOffset").await
    };
    assert_eq!(sorted(spread("Hash", Some("k")).await), [0, 0, 0, 400]);
    // Each commit takes the next partition, so the first and the last request share one.
    assert_eq!(sorted(spread("Hash", None).await), [1, 1, 197, 201]);
    assert_eq!(spread("RoundRobin", Some("k")).await, [100; 4]);
    assert_eq!(spread("First", Some("k")).await, [400, 0, 0, 0]);
    assert_eq!(spread("Last", Some("k")).await, [0, 0, 0, 400]);
    // That is eight standard deviations from 100.
    let random = spread("Random", Some("k")).await;
    assert!(random.iter().all(|count| (30..170).contains(count)), "{random:?}");
}

async fn every_broker_sends_a_key_to_the_same_partition(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"partitions": 4}), json!({})).await;
    let second = rig.add_broker().await;
    let messages = || (0..50).map(|key| json!({"body": 0, "key": key.to_string()}));
    topic.publish(messages()).await;
    let once = per_partition(&group, "endOffset").await;
    assert!(!once.contains(&0), "{once:?}");
    topic.via(&second).publish(messages()).await;
    let twice = Vec::from_iter(once.iter().map(|count| 2 * count));
    assert_eq!(per_partition(&group, "endOffset").await, twice);
}
