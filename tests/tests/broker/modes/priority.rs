//! Topics with a backlog share a group by weight.

use futures::future::join_all;
use rowmq_tests::{Dialect, on_each_database};
use serde_json::json;

use super::*;

on_each_database!(topics_share_by_weight_and_none_is_starved, an_idle_topic_leaves_its_share);

/// Topics of the priorities 1, 3 and 5. The lowest has the most partitions, which must not count.
async fn three_topics(rig: &Rig) -> ([Topic; 3], Group) {
    let specs = [("low", 1, 4), ("usual", 3, 1), ("high", 5, 1)];
    for (name, priority, partitions) in specs {
        rig.topic(name).put(json!({"priority": priority, "partitions": partitions})).await.ok();
    }
    let subscriptions = specs.map(|(name, ..)| json!({"topic": name}));
    let group = rig.add_group("billing", json!({"subscriptions": subscriptions})).await;
    (specs.map(|(name, ..)| rig.topic(name)), group)
}

async fn topics_share_by_weight_and_none_is_starved(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topics, group) = three_topics(&rig).await;
    for topic in topics {
        topic.publish(numbered(0..840)).await;
    }
    let mut got = Vec::new();
    for _ in 0..21 {
        got.extend(join_all((0..40).map(|_| group.take(1))).await.concat());
    }
    // Weights of 1, 4 and 16 give 40, 160 and 640. Chance leaves these bounds less than once in a
    // hundred million runs.
    for (topic, bounds) in [("low", 6..=85), ("usual", 90..=235), ("high", 560..=715)] {
        let count = got.iter().filter(|message| message["topic"] == topic).count();
        assert!(bounds.contains(&count), "{topic} got {count} of 840");
    }
}

async fn an_idle_topic_leaves_its_share(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let ([low, _, high], group) = three_topics(&rig).await;
    low.publish(numbered(0..9)).await;
    high.publish(numbered(9..10)).await;
    assert_eq!(numbers(&group.receive(json!({"max": 10})).await), Vec::from_iter(0..10));
}
