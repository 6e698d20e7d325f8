//! Messages that arrive out of order, or before their time.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use futures::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rowmq_tests::{Dialect, PATIENCE, on_each_database, on_each_server};
use serde_json::{Value, json};
use tokio::time::sleep;

use super::{broker_for, more_brokers};
use crate::rig::*;

on_each_database!(
    keys_stay_in_order_while_consumers_come_and_go,
    a_failure_inside_a_batch_lets_nothing_of_its_key_pass,
    a_restart_does_not_release_a_delayed_message,
    extreme_delays_are_honoured_or_refused,
    extreme_leases_are_honoured_or_refused,
);
on_each_server!(a_broker_whose_clock_is_ahead_does_nothing_early);

const KEYS: usize = 100;
const PER_KEY: usize = 3;

/// What the consumers of one group have done, which each delivery is checked against.
struct Ledger {
    held: BTreeSet<String>,
    acked: BTreeMap<String, u64>,
    last_delivery: Instant,
}

impl Ledger {
    fn new() -> Self {
        Self { held: BTreeSet::new(), acked: BTreeMap::new(), last_delivery: Instant::now() }
    }

    fn is_complete(&self) -> bool {
        self.acked.values().sum::<u64>() == (KEYS * PER_KEY) as u64
    }

    fn take(&mut self, message: &Value) {
        self.last_delivery = Instant::now();
        let key = text(&message["key"]);
        assert!(self.held.insert(key.to_owned()), "two consumers hold the key of {message}");
        assert_eq!(message["body"], self.acked.get(key).copied().unwrap_or(0), "{message}");
    }

    fn give_up(&mut self, message: &Value, acked: bool) {
        let key = text(&message["key"]);
        self.held.remove(key);
        *self.acked.entry(key.to_owned()).or_default() += u64::from(acked);
    }
}

/// Handles one message at a time, and now and then fails one or leaves with one in hand.
async fn fickle_consumer(group: Group, seed: u64, ledger: &RefCell<Ledger>) {
    let (mut random, name) = (StdRng::seed_from_u64(seed), format!("c{seed}"));
    while !ledger.borrow().is_complete() {
        assert!(ledger.borrow().last_delivery.elapsed() < PATIENCE, "the group is stuck");
        let held = group.receive(json!({"consumer": name, "wait": "200ms"})).await;
        let Some(message) = held.first() else { continue };
        ledger.borrow_mut().take(message);
        sleep(Duration::from_millis(random.random_range(0..10))).await;

        let fate = random.random_range(0..10);
        ledger.borrow_mut().give_up(message, fate >= 2);
        match fate {
            0 => group.deregister(&name).await,
            1 => group.nack(&held, json!({"delay": "5ms"})).await,
            _ => group.ack(&held).await,
        }
    }
}

async fn keys_stay_in_order_while_consumers_come_and_go(dialect: Dialect) {
    let (rig, ordered) = (Rig::start(dialect).await, json!({"mode": "Ordered"}));
    let (topic, billing) = rig.declare(json!({"partitions": 2}), ordered.clone()).await;
    let audit = rig.add_group("audit", ordered).await;
    let others = more_brokers(&rig, 2).await;
    for key in 0..KEYS {
        topic.publish((0..PER_KEY).map(|it| json!({"body": it, "key": key.to_string()}))).await;
    }

    join_all([billing, audit].map(async |group| {
        let ledger = RefCell::new(Ledger::new());
        let via = |seed| group.via(broker_for(seed, &rig, &others));
        join_all((0..6).map(|seed| fickle_consumer(via(seed), seed, &ledger))).await;
        group.assert_drained().await;
    }))
    .await;
}

async fn a_failure_inside_a_batch_lets_nothing_of_its_key_pass(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({"mode": "Ordered"})).await;
    topic.publish(keyed("k1 k2 k3")).await;
    let held = group.receive(json!({"max": 10})).await;
    group.nack(&pick(&held, "k1"), json!({"delay": "500ms"})).await;
    group.assert_stale(&pick(&held, "k2")).await;

    let again = group.consume(3).await;
    assert_eq!((words(&again), integers(&again, "attempt")), ("k1 k2 k3".into(), vec![2, 1, 1]));
    group.assert_drained().await;
}

async fn a_restart_does_not_release_a_delayed_message(dialect: Dialect) {
    let (mut rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let start = Instant::now();
    topic.publish([json!({"body": 0, "delay": "2s"}), json!({"body": 1, "delay": "1h"})]).await;
    rig.broker.restart().await;

    assert_eq!(numbers(&group.consume(1).await), [0]);
    assert!(start.elapsed() >= Duration::from_secs(2), "it came after {:?}", start.elapsed());
    rig.broker.restart().await;
    group.assert_drained().await;
}

async fn a_broker_whose_clock_is_ahead_does_nothing_early(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let mut ahead = rig.add_broker().await;
    ahead.skew_clock(7200).await;
    let date = ahead.http().get("/healthz").await.header("date").map(jiff::fmt::rfc2822::parse);
    let lead = date.unwrap().unwrap().timestamp().duration_since(jiff::Timestamp::now());
    assert!(lead.as_mins() > 100, "its clock is only {lead} ahead");

    topic.publish(numbered(0..2)).await;
    let held = group.take_with(2, json!({"consumer": "c1"})).await;
    group.register("c1", json!({"ttl": "1h"})).await.ok();
    group.nack(&held[..1], json!({"delay": "1h"})).await;
    topic.publish([json!({"body": 2, "delay": "1h"})]).await;
    let far_group = group.via(&ahead);
    far_group.assert_nothing_comes().await;
    assert_eq!(far_group.counts().await, Counts { in_flight: 1, retrying: 1, ..Counts::NONE });
    assert_eq!(far_group.consumer_ids().await, ["c1"]);

    topic.via(&ahead).publish([json!({"body": 3, "delay": "100ms"})]).await;
    assert_eq!(numbers(&group.take(1).await), [3]);
}

const LONG: [&str; 3] = ["2147483648ms", "30d", "2592000000ms"];
const IMPOSSIBLE: [&str; 3] = ["-1ms", "9223372036854775807ms", "18446744073709551617ms"];

async fn extreme_delays_are_honoured_or_refused(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    for delay in LONG.into_iter().chain(["4294967296ms", "36500d"]) {
        topic
            .publish([json!({"body": 0, "delay": delay}), json!({"body": 1, "delay": "0s"})])
            .await;
        let held = group.take(1).await;
        assert_eq!(numbers(&held), [1]);
        for delay in IMPOSSIBLE {
            topic.post(json!({"body": 0, "delay": delay})).await.assert_invalid("delay");
            let nack = json!({"receipts": texts(&held, "receipt"), "delay": delay});
            group.post("nack", nack).await.assert_invalid("delay");
        }
        group.nack(&held, json!({"delay": delay})).await;
    }
    let last_day = topic.post(json!({"body": 0, "deliverAt": "9999-12-30T00:00:00Z"})).await;
    assert!(matches!(last_day.status, 200 | 400), "{last_day}");
    group.assert_nothing_comes().await;
    assert_eq!(group.counts().await, Counts { retrying: 5, ..Counts::NONE });
}

async fn extreme_leases_are_honoured_or_refused(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..3)).await;
    for lease in IMPOSSIBLE.into_iter().chain(["0s"]) {
        group.post("receive", json!({"lease": lease})).await.assert_invalid("lease");
        group.register("c1", json!({"ttl": lease})).await.assert_invalid("ttl");
    }
    for lease in LONG {
        group.register(lease, json!({"ttl": lease})).await.ok();
        let held = group.take_with(1, json!({"lease": lease})).await;
        group.extend(&held, lease).await;
    }
    group.assert_nothing_comes().await;
    assert_eq!(group.counts().await, Counts { in_flight: 3, ..Counts::NONE });
    assert_eq!(group.consumer_ids().await, sorted(LONG));
}
