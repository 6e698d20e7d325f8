//! How a waiting receive learns of another broker's commit.

use std::time::{Duration, Instant};

use rowmq_tests::{on_each_server, on_postgres};
use tokio::time::sleep;

use super::*;

on_each_server!(a_quiet_broker_commits_by_itself_and_wakes_the_other);
on_postgres!(
    linked_brokers_do_not_poll_for_each_others_work,
    a_broker_polls_often_only_while_an_unlinked_broker_works,
);

/// More polls than a broker runs in the time since `start`, unless it polls often.
fn slow_polls_since(start: Instant) -> u64 {
    start.elapsed().as_millis() as u64 / 500 + 4
}

/// Has a receive wait on the preferred broker, and checks that `commit` sends it a wake-up.
async fn woken_by(pair: &Pair, consumer: &str, commit: impl Future) -> Vec<Value> {
    let waiter = pair.group.via(&pair.preferred).start_waiting(consumer).await;
    // Nothing shows when the other broker has learned of the wait.
    sleep(QUIET).await;
    let before = count(&pair.preferred, "peer_wake_ups").await;
    commit.await;
    let is_woken = async || count(&pair.preferred, "peer_wake_ups").await > before;
    eventually("a wake-up arrives", is_woken).await;
    list(waiter.await.unwrap().ok(), "messages")
}

async fn a_quiet_broker_commits_by_itself_and_wakes_the_other(dialect: Dialect) {
    let pair = Pair::start(dialect).await;
    let held = woken_by(&pair, "for-a-publish", pair.topic.publish(numbered(0..1))).await;
    let held = woken_by(&pair, "for-a-release", pair.group.release(&held)).await;
    assert_eq!(numbers(&held), [0]);

    let http = pair.entry.http();
    let prepare = json!({"producer": "shop", "messages": [{"topic": "orders", "body": 1}]});
    let prepared = http.post("/v1/transactions", prepare).await.ok();
    let path = format!("/v1/transactions/{}/commit", text(&prepared["id"]));
    let commit = async { http.post(&path, json!({})).await.ok() };
    assert_eq!(numbers(&woken_by(&pair, "for-a-transaction", commit).await), [1]);
    assert_eq!(count(&pair.entry, "forwarded_jobs").await, 0);
}

async fn linked_brokers_do_not_poll_for_each_others_work(dialect: Dialect) {
    let pair = Pair::start(dialect).await;
    let elsewhere = Topic::new(pair.entry.http(), "other");
    elsewhere.put(json!({})).await.ok();
    let _waiter = pair.group.via(&pair.preferred).start_waiting("c").await;
    let (start, before) = (Instant::now(), count(&pair.preferred, "work_polls").await);
    while start.elapsed() < Duration::from_secs(2) {
        elsewhere.publish(numbered(0..1)).await;
        elsewhere.via(&pair.preferred).publish(numbered(0..1)).await;
        sleep(Duration::from_millis(20)).await;
    }
    let polls = count(&pair.preferred, "work_polls").await - before;
    assert!(polls < slow_polls_since(start), "{polls} polls");
    // The peer answers the request for wake-ups with one.
    assert!(count(&pair.preferred, "peer_wake_ups").await <= 1);
}

async fn a_broker_polls_often_only_while_an_unlinked_broker_works(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let other = rig.add_broker().await;
    let _waiter = rig
        .add_group("idle", json!({"subscriptions": [{"topic": "quiet"}]}))
        .await
        .start_waiting("c")
        .await;
    wait_for_links(&rig.broker, [0, 1]).await;
    let (start, before) = (Instant::now(), count(&rig.broker, "work_polls").await);
    eventually("the broker polls often", async || {
        tokio::join!(group.consume(1), async { topic.via(&other).publish(numbered(0..1)).await });
        count(&rig.broker, "work_polls").await - before > 2 * slow_polls_since(start)
    })
    .await;
    eventually("the broker polls seldom again", async || {
        let (start, before) = (Instant::now(), count(&rig.broker, "work_polls").await);
        sleep(2 * QUIET).await;
        count(&rig.broker, "work_polls").await - before < slow_polls_since(start)
    })
    .await;
}
