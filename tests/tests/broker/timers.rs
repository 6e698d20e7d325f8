//! A receive that may not take the messages that are there sleeps until it may.

use rowmq_tests::{Dialect, on_each_database};
use serde_json::{Value, json};

use crate::rig::*;

on_each_database!(
    a_receive_sleeps_until_the_rate_limit_has_a_token,
    a_receive_sleeps_while_too_many_messages_are_in_flight,
    a_receive_sleeps_while_its_serial_partition_is_busy,
    a_receive_sleeps_until_the_owner_of_a_serial_partition_expires,
);

/// Publishes two messages and takes the first as `holder`. Then `waiter` must get a message in one
/// wait, which the settings make about two seconds long, and in few batches.
async fn wait_for_second(
    dialect: Dialect,
    settings: Value,
    [holder, waiter]: [&str; 2],
    ack: bool,
) {
    let (rig, topic, group) = Rig::with_group(dialect, settings).await;
    group.register(holder, json!({"ttl": if holder == waiter { "1h" } else { "2s" }})).await.ok();
    topic.publish(numbered(0..2)).await;
    let held = group.take_with(1, json!({"consumer": holder})).await;
    if ack {
        group.ack(&held).await;
    }
    let ([before], started) =
        (rig.broker.metrics(["rounds_total"]).await, std::time::Instant::now());
    group.take_with(1, json!({"consumer": waiter, "lease": "1h"})).await;
    let [after] = rig.broker.metrics(["rounds_total"]).await;
    // Twice a second, a broker looks for the work of other brokers, which may wake the receive.
    let allowed = 6.0 + 2.0 * started.elapsed().as_secs_f64();
    assert!(after - before <= allowed, "the wait took {} batches", after - before);
}

fn retrying_at_once(settings: Value) -> Value {
    merged(json!({"lease": "2s", "retry": {"strategy": "Fixed", "interval": "1ms"}}), settings)
}

async fn a_receive_sleeps_until_the_rate_limit_has_a_token(dialect: Dialect) {
    let settings = json!({"rateLimit": {"messages": 1, "per": "2s"}});
    wait_for_second(dialect, settings, ["a", "a"], true).await;
}

async fn a_receive_sleeps_while_too_many_messages_are_in_flight(dialect: Dialect) {
    wait_for_second(dialect, retrying_at_once(json!({"maxInFlight": 1})), ["a", "a"], false).await;
}

async fn a_receive_sleeps_while_its_serial_partition_is_busy(dialect: Dialect) {
    wait_for_second(dialect, retrying_at_once(json!({"mode": "Serial"})), ["a", "a"], false).await;
}

async fn a_receive_sleeps_until_the_owner_of_a_serial_partition_expires(dialect: Dialect) {
    wait_for_second(dialect, json!({"mode": "Serial"}), ["a", "b"], true).await;
}
