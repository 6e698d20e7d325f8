//! Fills a topic with messages that each have a key of their own, and prints how long it takes to
//! find one by its key and by its id. Build it with `--release`; the broker then is too.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Parser;
use futures::{StreamExt, TryStreamExt, stream};
use rowmq_api::Search;
use rowmq_client::{Client, Message, MessageId};
use rowmq_tests::{Broker, Database, Dialect};

const BATCH: u32 = 1000;
const LOOK_UPS: u32 = 21;
const SUMMARY_TIME: Duration = Duration::from_secs(1800);

/// Measures look-ups in a large topic, on each database in turn
#[derive(Parser)]
struct Options {
    /// Messages of 256 bytes, in thousands
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    thousands: u32,
}

#[tokio::main]
async fn main() -> Result<()> {
    let batches = Options::parse().thousands;
    for dialect in [Dialect::Sqlite, Dialect::Postgres, Dialect::MariaDb] {
        let database = Database::private(dialect).await;
        let mut broker = Broker::start(&database).await;
        fill(&Client::new(broker.url())?, batches).await?;
        let waited = wait_for_summaries(&database).await?;
        // A new process has nothing in its cache.
        broker.restart().await;

        let (client, mut by_key, mut by_id) = (Client::new(broker.url())?, Vec::new(), Vec::new());
        for turn in 0..LOOK_UPS {
            let started = Instant::now();
            let id = find(&client, batches * BATCH / LOOK_UPS * turn).await?;
            by_key.push(started.elapsed());
            let started = Instant::now();
            client.message(id).await?;
            by_id.push(started.elapsed());
        }
        let (by_key, by_id) = (summary(by_key), summary(by_id));
        println!("{dialect:?}: summarised {waited:.0?} later; by key {by_key}; by id {by_id}");
    }
    Ok(())
}

async fn fill(client: &Client, batches: u32) -> Result<()> {
    let publish = async |batch| {
        let message = |number| Message::new("x".repeat(256)).key(format!("order-{number}"));
        let messages: Vec<_> = (batch * BATCH..(batch + 1) * BATCH).map(message).collect();
        client.publish_batch("orders", messages).await.map(drop)
    };
    Ok(stream::iter(0..batches).map(Ok).try_for_each_concurrent(4, publish).await?)
}

async fn wait_for_summaries(database: &Database) -> Result<Duration> {
    let behind = "SELECT COUNT(*) FROM rowmq_partitions p LEFT JOIN rowmq_upkeep u \
                  ON u.partition_id = p.id WHERE p.head - COALESCE(u.summarised, 0) >= 4096";
    let (mut sql, started) = (database.connect().await, Instant::now());
    while sql.number(behind).await > 0 {
        ensure!(started.elapsed() < SUMMARY_TIME, "the summaries do not catch up");
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    Ok(started.elapsed())
}

/// Reads every page, as a caller must who wants all messages of the key.
async fn find(client: &Client, number: u32) -> Result<MessageId> {
    let (mut search, mut ids) = (Search::default(), Vec::new());
    search.key = Some(format!("order-{number}"));
    while ids.is_empty() || search.cursor.is_some() {
        let found = client.search(&search).await?;
        ids.extend(found.messages.iter().map(|message| message.id));
        search.cursor = found.next;
        ensure!(ids.len() == 1, "{} messages have the key order-{number}", ids.len());
    }
    Ok(ids[0])
}

fn summary(mut times: Vec<Duration>) -> String {
    times.sort();
    format!("median {:.1?}, slowest {:.1?}", times[times.len() / 2], times[times.len() - 1])
}
