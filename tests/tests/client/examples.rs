//! The programs in examples/cases, each with its own manifest.

use std::{
    collections::BTreeSet,
    process::Command,
    time::{Duration, Instant},
};

use rowmq_api::Counts;
use rowmq_tests::{Dialect, example, run, workspace_root};

use crate::{fixture::Fixture, shell::Shell};

struct Case {
    lines: Vec<String>,
    counts: Counts,
    took: Duration,
}

async fn run_case(name: &str, group: &str) -> Case {
    let fixture = Fixture::empty(Dialect::Sqlite).await;
    let manifest = workspace_root().join(format!("examples/cases/{name}.yaml"));
    Shell::at(&fixture.broker).ok(&["apply", "-f", manifest.to_str().unwrap()]).await;
    let mut command = Command::new(example("cases"));
    command.arg(name).env("ROWMQ_URL", fixture.broker.url());
    let started = Instant::now();
    let lines = run(command).await.lines().map(str::to_owned).collect();
    let (took, counts) = (started.elapsed(), fixture.client.stats(group).await.unwrap().counts);
    assert_eq!(fixture.client.consumers(group).await.unwrap(), []);
    Case { lines, counts, took }
}

#[tokio::test]
async fn mails_are_sent_in_parallel() {
    let Case { lines, counts, .. } = run_case("mail", "mailers").await;
    let sent = lines.iter().filter_map(|line| line.split_once(" has sent to "));
    assert_eq!(sent.map(|(_, to)| to).collect::<BTreeSet<_>>().len(), 20);
    assert!(lines.windows(2).any(|two| two.iter().all(|line| line.contains("is sending"))));
    assert_eq!((counts.backlog, counts.dead), (0, 1));
}

#[tokio::test]
async fn a_sale_serves_its_buyers_in_order_across_a_hand_over() {
    let Case { lines, counts, .. } = run_case("sale", "tills").await;
    let expected = (1..=8).map(|buyer| match buyer {
        ..=3 => format!("till-1: buyer-{buyer} gets one, {} left", 5 - buyer),
        4 | 5 => format!("till-2: buyer-{buyer} gets one, {} left", 5 - buyer),
        _ => format!("till-2: buyer-{buyer} is too late"),
    });
    assert_eq!((lines, counts.backlog), (expected.collect(), 0));
}

#[tokio::test]
async fn every_cache_gets_the_newest_prices() {
    let mut lines = run_case("cache", "price-caches").await.lines;
    lines.sort();
    assert_eq!(lines, [1, 2, 3].map(|n| format!(r#"node-{n} has {{"coffee": 450, "tea": 280}}"#)));
}

#[tokio::test]
async fn unpaid_orders_are_cancelled_at_their_deadline() {
    let Case { mut lines, took, .. } = run_case("cancellation", "cancellers").await;
    lines[4..].sort();
    assert_eq!(lines[4..], ["order-1 is cancelled", "order-2 stands", "order-3 is cancelled"]);
    assert!(took >= Duration::from_secs(2), "{took:?}");
}

#[tokio::test]
async fn a_hung_attempt_is_cut_off_and_retried() {
    let Case { lines, .. } = run_case("timeout", "bookers").await;
    assert_eq!(lines[0], "attempt 1: the carrier does not answer");
    assert!(lines.last().unwrap().ends_with(": parcel-1 is booked"), "{lines:?}");
}
