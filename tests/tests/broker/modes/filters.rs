//! A subscription's `tags` and `filter`.

use rowmq_tests::{Dialect, on_each_database, on_each_server};
use serde_json::json;

use super::*;

on_each_database!(
    each_group_gets_what_passes_its_tags_and_its_filter,
    a_bad_filter_is_refused_with_its_position,
    what_is_left_out_holds_up_no_key_and_pins_nothing,
    one_message_among_very_many_is_found,
);
on_each_server!(a_changed_filter_holds_on_every_broker_at_once);

fn tagged(tags: &str) -> impl Iterator<Item = Value> {
    tags.split(' ').zip(0..).map(|(tag, body)| json!({"body": body, "tag": tag, "key": "k"}))
}

async fn each_group_gets_what_passes_its_tags_and_its_filter(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let messages = [
        json!({"body": 0, "tag": "paid", "headers": {"region": "eu", "total": "250"}}),
        json!({"body": 1, "tag": "paid", "headers": {"region": "us", "total": "99.5"}}),
        json!({"body": 2, "tag": "Paid", "key": "vip-7", "headers": {"total": "many"}}),
        json!({"body": 3, "tag": "sent", "headers": {"region": "eu"}}),
        json!({"body": 4}),
    ];
    rig.topic("orders").publish(messages).await;
    let cases: [(_, &[u64]); 8] = [
        (json!({"tags": ["*"]}), &[0, 1, 2, 3, 4]),
        (json!({"tags": ["paid"]}), &[0, 1]),
        (json!({"tags": ["Paid || sent"]}), &[2, 3]),
        (json!({"tags": ["paid"], "filter": "region = 'eu'"}), &[0]),
        (json!({"filter": "region <> 'eu'"}), &[1]),
        (json!({"filter": "NOT total >= 100"}), &[1]),
        (json!({"filter": "total > 100 OR key LIKE 'vip-%'"}), &[0, 2]),
        (json!({"filter": "tag IS NULL"}), &[4]),
    ];
    for (index, (selection, expected)) in cases.into_iter().enumerate() {
        let group = rig.add_group(&format!("g{index}"), subscription(selection.clone())).await;
        let got = group.receive(json!({"max": 10})).await;
        assert_eq!(sequence(&got), expected, "{selection}");
        assert_eq!(group.counts().await, Counts { in_flight: got.len() as u64, ..Counts::NONE });
    }
}

async fn a_bad_filter_is_refused_with_its_position(dialect: Dialect) {
    let (_rig, _, group) = Rig::with_group(dialect, json!({})).await;
    let before = group.get().await.ok();
    for (filter, position) in
        [("a = 1 b = 2", "line 1, column 7"), ("a = 1 AND\n  b = NULL", "line 2, column ")]
    {
        let subscriptions = json!([{"topic": "orders"}, {"topic": "mail", "filter": filter}]);
        let answer = group.put(json!({"subscriptions": subscriptions})).await;
        answer.assert_invalid("subscriptions[1].filter");
        assert!(text(&answer.json()["detail"]).contains(position), "{answer}");
    }
    assert_eq!(group.get().await.ok(), before);
}

async fn what_is_left_out_holds_up_no_key_and_pins_nothing(dialect: Dialect) {
    let (rig, topic, _) = Rig::with_group(dialect, json!({})).await;
    topic.publish(tagged("no yes no no yes no")).await;
    for mode in ["Ordered", "Serial"] {
        let group = rig.add_group(mode, subscription(json!({"mode": mode, "tags": ["yes"]}))).await;
        let member = Member::join(&group, "a").await;
        group.release(&member.take(1).await).await;
        assert_eq!(sequence(&member.consume(2).await), [1, 4]);
        member.assert_nothing_comes().await;
        assert_eq!(per_partition(&group, "settledOffset").await, [6]);
    }
}

async fn one_message_among_very_many_is_found(dialect: Dialect) {
    let (_rig, topic, group) =
        Rig::with_group(dialect, subscription(json!({"filter": "tag = 'needle'"}))).await;
    let hay = json!({"messages": vec![json!({"body": 0}); 10_000]}).to_string();
    for _ in 0..6 {
        topic.post_bytes(hay.clone()).await.assert_status(200);
    }
    topic.publish(tagged("hay needle")).await;
    assert_eq!(sequence(&group.consume(1).await), [1], "one receive passes them all");
    assert_eq!(group.counts().await, Counts::NONE);
}

async fn a_changed_filter_holds_on_every_broker_at_once(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, subscription(json!({"tags": ["a"]}))).await;
    let second = rig.add_broker().await;
    topic.publish(tagged("a a b a b")).await;
    assert_eq!(sequence(&group.consume(1).await), [0]);
    group.via(&second).put(subscription(json!({"tags": ["b"]}))).await.ok();
    assert_eq!(sequence(&group.consume(2).await), [2, 4]);
}
