//! `rowmq bench`: publishes, receives and acknowledges at once, on a topic of its own.

mod ledger;
mod load;
mod payload;
mod report;

use anyhow::{Context, anyhow, ensure};
use clap::value_parser;
use rowmq_api::{Archive, GroupSpec, Mode, Name, Retention, Span, TopicSpec, limits};
use rowmq_client::Client;

use super::{
    connection::{Connection, existing},
    output::print,
    signals::interrupted,
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    plan: Plan,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Clone, Copy, clap::Args, serde::Serialize)]
#[serde(rename_all = "camelCase")]
struct Plan {
    /// Messages to send
    #[arg(short = 'n', long, default_value_t = 500_000, value_parser = value_parser!(u32).range(1..))]
    count: u32,
    /// Bytes in each body
    #[arg(long, default_value_t = 256, value_parser = between(payload::HEADER, limits::BODY_BYTES as usize))]
    size: usize,
    /// Messages in each publish
    #[arg(long, default_value_t = 100, value_parser = between(1, limits::BATCH))]
    batch: usize,
    /// The most messages in each receive [default: as --batch]
    #[arg(long, value_parser = between(1, limits::BATCH))]
    receive_batch: Option<usize>,
    /// Publishes in flight at once
    #[arg(long, default_value_t = 8, value_parser = between(1, 1024))]
    producers: usize,
    /// Receives in flight at once
    #[arg(long, default_value_t = 8, value_parser = between(1, 1024))]
    consumers: usize,
    /// Partitions of the topic
    #[arg(long, default_value_t = 1, value_parser = between(1, limits::PARTITIONS as usize))]
    partitions: usize,
    /// The group's mode; with ordered, each key's order is verified
    #[arg(long, default_value = "parallel")]
    mode: Order,
    /// Distinct keys, or 0 for none [default: 10000 if ordered]
    #[arg(long, default_value_t = 0, default_value_if("mode", "ordered", "10000"))]
    #[arg(hide_default_value = true, value_parser = between(0, 10_000_000))]
    keys: usize,
    /// Delay each message by this much; the end-to-end time is then how late it came
    #[arg(long, value_name = "DURATION")]
    #[serde(skip_serializing_if = "Option::is_none")]
    delay: Option<Span>,
    /// Give up when no message has arrived for this long
    #[arg(long, value_name = "DURATION", default_value = "1m")]
    #[serde(skip)]
    stall: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum, serde::Serialize)]
enum Order {
    Parallel,
    Ordered,
}

fn between(least: usize, most: usize) -> clap::builder::RangedU64ValueParser<usize> {
    (least as u64..=most as u64).into()
}

pub async fn run(Args { mut plan, json, connection }: Args) -> anyhow::Result<()> {
    ensure!(
        plan.batch * (plan.size + 64) < limits::REQUEST_BYTES,
        "--batch times --size is over the {} MiB of one request",
        limits::REQUEST_BYTES >> 20
    );
    if plan.keys > 0 {
        // A key's order is defined only if one producer sends it.
        plan.producers = plan.producers.min(plan.keys);
    }
    let client = connection.client()?;
    let name: Name = format!("bench-{:08x}", rand::random::<u32>()).parse()?;
    let interrupted = interrupted()?;

    client.put_topic(&name, &topic(&plan)).await?;
    let measure = async {
        client.put_group(&name, &group(&plan, &name), false).await?;
        load::run(plan, &client, &name).await
    };
    let measured = tokio::select! {
        report = measure => report,
        () = interrupted => Err(anyhow!("interrupted")),
    };
    let removed = remove(&client, &name).await;
    let report = match (measured, &removed) {
        (Err(error), Err(left)) => return Err(anyhow!("{error:#}; {left:#}")),
        (measured, _) => measured?,
    };
    print(if json { serde_json::to_string_pretty(&report)? } else { report.to_string() })?;
    removed
}

fn topic(plan: &Plan) -> TopicSpec {
    let mut topic = TopicSpec::default();
    topic.partitions = plan.partitions as u32;
    topic.max_message_bytes = limits::BODY_BYTES;
    // Should the process be killed, its messages do not stay for a week.
    topic.archive = Some(Archive::new(Retention::For(Span::from_secs(3600))));
    topic.description = Some("Made by rowmq bench; safe to delete".to_owned());
    topic
}

fn group(plan: &Plan, topic: &Name) -> GroupSpec {
    let mut group = GroupSpec::new([topic.clone()]);
    group.mode = if plan.mode == Order::Ordered { Mode::Ordered } else { Mode::Parallel };
    group
}

async fn remove(client: &Client, name: &Name) -> anyhow::Result<()> {
    let left = || format!("cannot remove the topic and the group {name}");
    existing(client.delete_group(name, true).await).with_context(left)?;
    existing(client.delete_topic(name, true).await).with_context(left)?;
    Ok(())
}
