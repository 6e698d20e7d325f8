//! Fills a broker with many topics and messages, and times each page of the console.

use std::time::Instant;

use anyhow::{Result, ensure};
use rowmq_api::{GroupSpec, Nack, Receive, TopicSpec};
use rowmq_client::{Client, MessageId};
use rowmq_tests::{Broker, Dialect};

use crate::load::{Table, fill, median, server, title};

const TURNS: usize = 7;
/// The groups that have registered consumers with leases, and dead letters.
const BUSY_GROUPS: u32 = 50;

#[derive(clap::Args)]
pub struct Options {
    /// Messages of 256 bytes, in thousands. Half go to the first topic
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(2..=1_000_000))]
    thousands: u32,
    /// Each has a group
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    topics: u32,
}

pub async fn run(options: &Options, dialects: &[Dialect]) -> Result<()> {
    let mut table = Table::default();
    for &dialect in dialects {
        let database = server(dialect).await;
        let broker = Broker::start(&database).await;
        let id = furnish(&broker, options).await?;
        for page in pages(id) {
            let mut millis = Vec::new();
            for _ in 0..TURNS {
                let started = Instant::now();
                let answer = broker.http().get(&format!("/{page}")).await;
                ensure!(answer.status == 200, "{answer}");
                millis.push(started.elapsed().as_secs_f64() * 1000.0);
            }
            let slowest = millis.iter().copied().fold(0.0, f64::max);
            let row = format!("`/{}`", page.replace(&id.to_string(), "ID"));
            table.set(&row, title(dialect), format!("{:.0}, {slowest:.0}", median(millis)));
        }
    }
    table.print("Milliseconds: median, slowest");
    Ok(())
}

fn pages(id: MessageId) -> Vec<String> {
    let fixed = "topics topics?q=99 topic?name=t0 groups group?name=g0 messages messages?topic=t0 \
        messages?status=dead messages?status=inFlight messages?key=order-5 messages?key=nothing \
        messages?topic=t0&key=nothing messages?topic=t0&from=2020-01-01T00:00 dead-letters \
        dead-letters?name=g0 act?action=delete&topic=t0 seek?name=g0&to=time&time=2020-01-01T00:00 \
        act?action=delete&group=g0 act?action=retry&group=g0&status=dead act?action=delete&key=order-5 \
        seek?name=g0&to=latest groups?sort=backlog groups?state=dead audit?text=nothing delete-group?name=g0 \
        delete-topic?name=t0 edit-group?name=g0 transactions cluster applications tokens users audit help";
    fixed.split(' ').map(String::from).chain([String::new(), format!("message?id={id}")]).collect()
}

/// Returns the id of a dead letter.
async fn furnish(broker: &Broker, &Options { thousands, topics }: &Options) -> Result<MessageId> {
    let client = Client::new(broker.url())?;
    for number in 0..topics {
        let (mut topic, mut group) =
            (TopicSpec::default(), GroupSpec::new([format!("t{number}").parse()?]));
        (topic.application, topic.partitions) =
            (Some(format!("a{}", number % 20)), if number == 0 { 8 } else { 1 });
        group.application.clone_from(&topic.application);
        client.put_topic(&format!("t{number}"), &topic).await?;
        client.put_group(&format!("g{number}"), &group, false).await?;
    }
    let topic_of = |batch: u32| if batch.is_multiple_of(2) { 0 } else { batch / 2 % topics };
    fill(broker, thousands, "", |batch| format!("t{}", topic_of(batch))).await;

    let mut dead = MessageId(0);
    for number in (0..BUSY_GROUPS.min(topics)).rev() {
        let (group, mut receive) = (format!("g{number}"), Receive::default());
        (receive.consumer, receive.max) =
            (Some("worker".parse()?), if number == 0 { 10_000 } else { 200 });
        let held = client.receive(&group, &receive).await?.messages;
        for (reason, failed) in held[..held.len() / 2].chunks(50).enumerate() {
            let mut nack = Nack::new(failed.iter().map(|it| it.receipt.clone()).collect());
            (nack.dead, nack.reason, dead) =
                (true, Some(format!("error {}", reason % 10)), failed[0].id);
            client.nack(&group, &nack).await?;
        }
    }
    Ok(dead)
}
