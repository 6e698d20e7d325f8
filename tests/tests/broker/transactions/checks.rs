//! Check-backs.

use std::time::{Duration, Instant};

use futures::future::join_all;
use jiff::SignedDuration;
use rowmq_tests::{Dialect, eventually_eq, on_each_database, on_each_server};
use serde_json::json;

use super::*;

on_each_database!(checks_come_on_schedule_until_the_transaction_is_given_up);
on_each_server!(each_check_goes_to_one_poll);

async fn checks_come_on_schedule_until_the_transaction_is_given_up(dialect: Dialect) {
    let (mut rig, _, group) = Rig::with_group(dialect, json!({})).await;
    let producer = Producer::at(&rig.broker);
    let settings = json!({"checkAfter": "400ms", "checkInterval": "600ms", "maxChecks": 2});
    let elsewhere = merged(settings.clone(), json!({"producer": "other"}));
    producer.post(order(9), elsewhere).await.ok();
    let started = Instant::now();
    let prepared = producer.post(order(0), settings).await.ok();

    for (number, earliest) in [(1, 400), (2, 1000)] {
        let check = producer.next_check().await;
        assert!(started.elapsed() >= Duration::from_millis(earliest));
        assert_eq!((&check["id"], integer(&check["checks"])), (&prepared["id"], number));
        assert_eq!(numbers(&list(check, "messages")), [0]);
    }
    eventually_eq("its status", "givenUp", async || producer.status(&prepared).await).await;
    assert!(started.elapsed() >= Duration::from_millis(1600));
    rig.broker.restart().await;
    assert!(producer.checks(10, "700ms").await.is_empty());
    assert_eq!(producer.listed("status=givenUp").await, [prepared["id"].clone()]);

    producer.commit(&prepared).await.ok();
    assert_eq!(numbers(&group.consume(1).await), [0]);
}

async fn each_check_goes_to_one_poll(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let other = rig.add_broker().await;
    let producers = [Producer::at(&rig.broker), Producer::at(&other)];
    let settings = json!({"checkAfter": "0s", "checkInterval": "1h"});
    let prepares =
        (0..40).map(async |body| producers[0].post(order(body), settings.clone()).await.ok());
    let prepared = join_all(prepares).await;

    let polls = (0..8).map(|poll| producers[poll % 2].checks(5, "90s"));
    let mut checked = join_all(polls).await.concat();
    checked.extend(producers[1].checks(100, "0s").await);
    assert_eq!(sorted(texts(&checked, "id")), sorted(texts(&prepared, "id")));
}

#[tokio::test]
async fn the_first_check_is_due_after_six_seconds_and_the_next_after_thirty() {
    let rig = Rig::start(Dialect::Sqlite).await;
    let producer = Producer::at(&rig.broker);
    let request = json!({"producer": "checkout", "messages": order(0)});
    let prepared = rig.http().post("/v1/transactions", request).await.ok();
    let wait =
        |shown: Value| time(&shown["nextCheckAt"]).duration_since(time(&shown["preparedAt"]));
    assert_eq!(wait(producer.get(&prepared).await.ok()).as_secs(), 6);

    producer.rollback(&prepared).await.ok();
    producer.post(order(1), json!({"checkAfter": "0s"})).await.ok();
    assert!(wait(producer.next_check().await) >= SignedDuration::from_secs(30));
}
