//! Has thousands of groups each read a backlog, and prints the most memory that the broker took.

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use rowmq_tests::{Broker, Dialect, Http};
use serde_json::{Value, json};

use crate::load::{Table, fill, mib, rounded, server, title};

/// Of 1,000 messages each.
const BATCHES: u32 = 8;
const AT_ONCE: usize = 16;

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u32).range(1..=20_000))]
    groups: u32,
}

pub async fn run(options: &Options, dialects: &[Dialect]) -> Result<()> {
    let mut table = Table::default();
    for &dialect in dialects {
        let database = server(dialect).await;
        let broker = Broker::start(&database).await;
        fill(&broker, BATCHES, "", |_| "orders".to_owned()).await;
        let wanted = json!({"body": 0, "tag": "wanted"});
        broker.http().post("/v1/topics/orders/messages", wanted).await.ok();
        let readers = stream::iter(0..options.groups).map(|number| read(broker.http(), number));
        readers.buffer_unordered(AT_ONCE).try_collect::<()>().await?;
        let peak = rounded(mib(broker.process().peak_memory()));
        table.set("Peak memory in MiB", title(dialect), peak);
    }
    table.print("");
    Ok(())
}

/// Even groups read through the whole log for its last message. Odd ones stop in the middle of it,
/// with 100 messages on lease.
async fn read(http: &Http, number: u32) -> Result<()> {
    let (path, reads_all) = (format!("/v1/groups/g{number}"), number.is_multiple_of(2));
    let (tags, max, expected) = if reads_all { ("wanted", 10_000, 1) } else { ("*", 100, 100) };
    let subscriptions = json!([{"topic": "orders", "tags": [tags]}]);
    let spec = json!({"subscriptions": subscriptions, "mode": "Ordered", "lease": "1h"});
    http.put(&path, spec).await.ok();
    let got = http.post(&format!("{path}/receive"), json!({"max": max, "wait": "1m"})).await.ok();
    let messages = got["messages"].as_array().map_or(&[][..], Vec::as_slice);
    ensure!(messages.len() == expected, "{path} got {} messages", messages.len());
    if reads_all {
        let receipts: Vec<&Value> = messages.iter().map(|it| &it["receipt"]).collect();
        http.post(&format!("{path}/ack"), json!({"receipts": receipts})).await.ok();
    }
    Ok(())
}
