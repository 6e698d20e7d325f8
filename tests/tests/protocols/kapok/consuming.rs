//! A consumer's WebSocket.

use nix::sys::signal::Signal;
use rowmq_tests::{on_postgres, on_sqlite};

use super::*;

on_postgres!(an_ack_counts_on_any_connection_of_its_consumer_on_any_broker);
on_sqlite!(
    consumers_share_a_topic_and_each_holds_only_a_few,
    a_broadcast_reaches_every_consumer,
    a_lost_connection_gives_its_messages_back_under_the_same_codes
);

async fn consumers_share_a_topic_and_each_holds_only_a_few(dialect: Dialect) {
    let (rig, topic, group) = start(dialect, json!({})).await;
    let mut stuck = consumer(&rig.broker, "stuck").await;
    topic.publish(numbered(0..30)).await;
    stuck.0.json().await;
    let mut busy = consumer(&rig.broker, "busy").await;
    assert_eq!(busy.consume(22).await, strings(8..30));
    busy.0.assert_nothing_comes().await;
    let held = Counts { in_flight: 8, ..Counts::NONE };
    eventually_eq("the counts", held, async || group.counts().await).await;
}

async fn a_broadcast_reaches_every_consumer(dialect: Dialect) {
    let (rig, topic, group) = start(dialect, json!({"broadcast": true})).await;
    let mut consumers = [consumer(&rig.broker, "a").await, consumer(&rig.broker, "b").await];
    group.wait_for_consumer("b").await;
    topic.publish(numbered(0..20)).await;
    for consumer in &mut consumers {
        assert_eq!(consumer.consume(20).await, strings(0..20));
    }
    wait_until_drained(&group).await;
}

async fn a_lost_connection_gives_its_messages_back_under_the_same_codes(dialect: Dialect) {
    let (rig, topic, group) = start(dialect, json!({})).await;
    topic.publish(numbered(0..2)).await;
    let mut first = consumer(&rig.broker, "a").await;
    let held = [first.0.json().await, first.0.json().await];
    first.ack(&held[0]).await;
    drop(first);
    let mut second = consumer(&rig.broker, "b").await;
    assert_eq!(second.0.json().await, held[1]);
    second.ack(&held[1]).await;
    wait_until_drained(&group).await;
}

async fn an_ack_counts_on_any_connection_of_its_consumer_on_any_broker(dialect: Dialect) {
    let (rig, topic, group) = start(dialect, json!({})).await;
    topic.publish(numbered(0..2)).await;
    let mut holder = consumer(&rig.broker, "a").await;
    let held = [holder.0.json().await, holder.0.json().await];
    let other = compatible(&rig.database).start().await;
    let (mut near, mut far) = (consumer(&rig.broker, "a").await, consumer(&other, "a").await);
    near.0.send_all(["not a code", &"7".repeat(32), &format!("{:032x}", 5)]).await;
    near.ack(&held[0]).await;
    far.ack(&held[1]).await;
    wait_until_drained(&group).await;
    near.0.assert_nothing_comes().await;
}

#[tokio::test]
async fn a_slow_consumer_keeps_its_message_until_the_timeout() {
    let settings = json!({"lease": "3s", "timeout": "4s"});
    let (rig, topic, _) = start(Dialect::Sqlite, settings).await;
    let (mut slow, started) = (consumer(&rig.broker, "a").await, std::time::Instant::now());
    topic.publish([json!({"bodyBase64": "/wA="})]).await;
    let first = slow.0.json().await;
    assert_eq!(first["MessageData"], "/wA=");
    assert_eq!(slow.0.json().await, first);
    assert!(started.elapsed().as_secs() >= 4, "the lease was not extended");
}

#[tokio::test]
async fn a_consumer_waits_for_a_group_that_it_may_not_create() {
    let rig = start_on(Database::new(Dialect::Sqlite).await).await;
    let token = rig.http().put("/v1/tokens/worker", json!({"consume": ["orders"]})).await.ok();
    let mut waiting = Consumer::connect(&rig.broker, "orders", "a", text(&token["token"])).await;
    rig.topic("orders").publish(numbered(0..1)).await;
    waiting.0.assert_nothing_comes().await;
    rig.add_group("orders", json!({})).await;
    assert_eq!(waiting.consume(1).await, ["0"]);
}

#[tokio::test]
async fn a_consumer_that_has_gone_behind_its_last_ack_takes_no_message() {
    let (mut rig, topic, group) = start(Dialect::Sqlite, json!({})).await;
    let mut gone = consumer(&rig.broker, "gone").await;
    topic.publish(numbered(0..1)).await;
    let held = gone.0.json().await;
    // The ack's commit makes room for the next message.
    group.put(json!({"maxInFlight": 1})).await.ok();
    topic.publish(numbered(1..2)).await;
    gone.0.assert_nothing_comes().await;
    rig.broker.signal(Signal::SIGSTOP);
    gone.ack(&held).await;
    drop(gone);
    rig.broker.signal(Signal::SIGCONT);
    tokio::time::sleep(2 * QUIET).await;
    let next = group.take(1).await;
    assert_eq!((numbers(&next), integers(&next, "attempt")), (vec![1], vec![1]));
}
