//! The database's clock is a day ahead for a while, and is then put right.

use std::time::{Duration, Instant};

use rowmq_tests::{Dialect, eventually, eventually_eq, on_each_database_with_tools};
use serde_json::json;

use super::*;
use crate::transactions::{Producer, order};

on_each_database_with_tools!(
    groups_go_on_after_a_step_back,
    waits_keep_their_length_across_a_step_back_while_no_broker_runs,
    retention_and_check_backs_go_on_after_a_step_back,
    a_delay_starts_again_after_a_step_back_and_a_fixed_time_stays,
);

async fn groups_go_on_after_a_step_back(dialect: Dialect) {
    let rig = a_day_ahead(dialect).await;
    let (topic, ordered) = rig.declare(json!({}), json!({"mode": "Ordered"})).await;
    let limited =
        rig.add_group("limited", json!({"rateLimit": {"messages": 9, "per": "1s"}})).await;
    let released = rig.add_group("released", json!({})).await;
    let serial = rig.add_group("serial", json!({"mode": "Serial"})).await;
    topic.publish(keyed("a1 a2 b1")).await;
    ordered.ack(&[ordered.take(1).await, ordered.take(1).await].concat()).await;
    limited.consume(3).await;
    released.release(&released.take(3).await).await;
    serial.ack(&serial.take_with(3, json!({"consumer": "gone"})).await).await;
    serial.register("gone", json!({"ttl": "1s"})).await.ok();

    rig.database.set_clock(0);
    topic.publish(keyed("c1")).await;
    assert_eq!(words(&ordered.consume(2).await), "a2 c1");
    let waiting = async || limited.stats().await["oldestReadySeconds"].as_f64() > Some(0.0);
    eventually("the age of the backlog grows", waiting).await;
    assert_eq!(words(&limited.consume(1).await), "c1");
    assert_eq!(words(&released.consume(4).await), "a1 a2 b1 c1");
    assert_eq!(words(&serial.take_with(1, json!({"consumer": "new"})).await), "c1");
}

async fn waits_keep_their_length_across_a_step_back_while_no_broker_runs(dialect: Dialect) {
    const RETRIES: usize = 600;
    let mut rig = a_day_ahead(dialect).await;
    let (topic, group) = rig.declare(json!({}), json!({})).await;
    topic.publish(numbered(0..RETRIES as u64 + 3)).await;
    let held = group.take(RETRIES + 3).await;
    let (kept, retries) = held.split_at(3);
    group.nack(retries, json!({"delay": "2h"})).await;
    let started = Instant::now();
    group.extend(&kept[..1], "3s").await;
    rig.broker.kill();
    rig.database.set_clock(0);
    rig.broker.restart().await;

    let lapsed = group.consume(1).await;
    assert_eq!(lapsed[0]["id"], kept[0]["id"]);
    assert!(started.elapsed() >= Duration::from_secs(2), "after {:?}", started.elapsed());
    group.ack(&kept[1..]).await;
    rig.database.set_clock(3600);
    group.assert_nothing_comes().await;
    rig.database.set_clock(3 * 3600);
    group.consume(RETRIES).await;
    group.assert_drained().await;
}

async fn a_delay_starts_again_after_a_step_back_and_a_fixed_time_stays(dialect: Dialect) {
    let rig = a_day_ahead(dialect).await;
    let (topic, group) = rig.declare(json!({}), json!({"mode": "Ordered"})).await;
    topic.publish([json!({"body": "fixed", "deliverAt": in_hours(25)})]).await;
    let mut last = Vec::new();
    for message in keyed("a1 a2 a3") {
        last = topic.publish([merged(message, json!({"delay": "2h"}))]).await;
    }
    // A cursor that was written shows the step, even if it comes before the first look at the clock.
    rig.topic("other").publish(numbered(0..1)).await;
    rig.add_group("other", json!({"subscriptions": [{"topic": "other"}]})).await.consume(1).await;

    rig.database.set_clock(0);
    wait_until_due_in_two_hours(&rig, &last[0]).await;
    rig.database.set_clock(3 * 3600);
    assert_eq!(words(&group.consume(3).await), "a1 a2 a3");
    group.assert_nothing_comes().await;
    rig.database.set_clock(26 * 3600);
    assert_eq!(words(&group.consume(1).await), "fixed");
}

async fn retention_and_check_backs_go_on_after_a_step_back(dialect: Dialect) {
    let rig = a_day_ahead(dialect).await;
    let (topic, group) = rig.declare(json!({"archive": {"retention": "1h"}}), json!({})).await;
    let (producer, mut sql) = (Producer::at(&rig.broker), rig.database.connect().await);
    topic.publish(numbered(0..1)).await;
    group.consume(1).await;
    let transaction = producer.prepare(order(1)).await;
    let passed = "SELECT passed FROM rowmq_partitions";
    eventually_eq("the archive's end", 1, async || sql.number(passed).await).await;

    rig.database.set_clock(0);
    let soon = jiff::Timestamp::now().as_millisecond() + 2 * 3_600_000;
    let late = format!(
        "SELECT COUNT(*) FROM rowmq_partitions p, rowmq_transactions t \
         WHERE p.last_mark_at > {soon} OR t.check_at > {soon}"
    );
    eventually_eq("times of the next day", 0, async || sql.number(&late).await).await;
    assert_eq!(producer.checks(1, "0s").await.len(), 0);
    assert_eq!(group.stats().await["partitions"][0]["firstOffset"], 0);

    rig.database.set_clock(2 * 3600);
    assert_eq!(producer.next_check().await["id"], transaction["id"]);
    let first = async || integer(&group.stats().await["partitions"][0]["firstOffset"]);
    eventually_eq("firstOffset", 1, first).await;
}
