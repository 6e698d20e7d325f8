//! The options of a run.

use anyhow::ensure;
use clap::value_parser;
use rowmq_api::{Span, limits};

use super::payload;

/// The most receives at once. Each receive takes a connection.
const MAX_RECEIVES: usize = 10_000;

#[derive(Clone, Copy, clap::Args, serde::Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Plan {
    /// Messages to send
    #[arg(short = 'n', long, default_value_t = 500_000, value_parser = value_parser!(u32).range(1..))]
    pub count: u32,
    /// Bytes in each body
    #[arg(long, default_value_t = 256, value_parser = between(payload::HEADER, limits::BODY_BYTES as usize))]
    pub size: usize,
    /// Messages in each publish
    #[arg(long, default_value_t = 100, value_parser = between(1, limits::BATCH))]
    pub batch: usize,
    /// The most messages in each receive [default: as --batch]
    #[arg(long, value_parser = between(1, limits::BATCH))]
    pub receive_batch: Option<usize>,
    /// Publish one message per call, and let the client merge the calls
    #[arg(long)]
    pub merge: bool,
    /// Publishes in flight at once
    #[arg(long, default_value_t = 8, value_parser = between(1, 1024))]
    pub producers: usize,
    /// Receives in flight at once, in each group
    #[arg(long, default_value_t = 8, value_parser = between(1, 1024))]
    pub consumers: usize,
    /// Topics, which take the batches in turn
    #[arg(long, default_value_t = 1, value_parser = between(1, MAX_RECEIVES))]
    pub topics: usize,
    /// Groups on each topic
    #[arg(long, default_value_t = 1, value_parser = between(1, 1000))]
    pub groups: usize,
    /// Partitions of each topic
    #[arg(long, default_value_t = 1, value_parser = between(1, limits::PARTITIONS as usize))]
    pub partitions: usize,
    /// The group's mode; with ordered, each key's order is verified
    #[arg(long, default_value = "parallel")]
    pub mode: GroupMode,
    /// Distinct keys, or 0 for none [default: 10000 if ordered]
    #[arg(long, default_value_t = 0, default_value_if("mode", "ordered", "10000"))]
    #[arg(hide_default_value = true, value_parser = between(0, 10_000_000))]
    pub keys: usize,
    /// Delay each message by this much; the end-to-end time is then how late it came
    #[arg(long, value_name = "DURATION")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delay: Option<Span>,
    /// Fail this share of attempts, which are then retried after 10 ms
    #[arg(long, value_name = "PERCENT", default_value_t = 0, value_parser = value_parser!(u32).range(..=90))]
    pub fail: u32,
    /// Send this many messages a second [default: as fast as they are confirmed]
    #[arg(long, value_parser = value_parser!(u32).range(1..))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate: Option<u32>,
    /// Publish everything before the first receive
    #[arg(long)]
    pub backlog: bool,
    /// Publish and receive with two tokens that may do only that
    #[arg(long)]
    pub scoped: bool,
    /// Give each consumer a name, which registers it
    #[arg(long)]
    pub named: bool,
    /// Send plain HTTP/1.1 to the first --url, which takes less processor time than the client
    #[arg(long, conflicts_with = "merge")]
    pub plain: bool,
    /// Give up when no message has been confirmed or has arrived for this long
    #[arg(long, value_name = "DURATION", default_value = "1m")]
    #[serde(skip)]
    pub stall: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum, serde::Serialize)]
pub enum GroupMode {
    Parallel,
    Ordered,
}

impl Plan {
    /// Refuses options that do not go together.
    pub fn checked(mut self) -> anyhow::Result<Self> {
        ensure!(
            self.batch * (self.size + 64) < limits::REQUEST_BYTES,
            "--batch times --size is over the {} MiB of one request",
            limits::REQUEST_BYTES >> 20
        );
        ensure!(
            self.topics * self.groups * self.consumers <= MAX_RECEIVES,
            "--topics times --groups times --consumers is over {MAX_RECEIVES} receives at once"
        );
        ensure!(
            self.mode == GroupMode::Parallel || self.topics == 1,
            "--mode ordered takes one topic, as there is no order between topics"
        );
        ensure!(
            !self.scoped || self.topics * self.groups <= limits::TOKEN_SCOPE,
            "--topics times --groups is over the {} groups of one token; leave out --scoped",
            limits::TOKEN_SCOPE
        );
        self.receive_batch.get_or_insert(self.batch);
        if self.merge {
            self.batch = 1;
        }
        if self.keys > 0 {
            // A key's order is defined only if one producer sends it.
            self.producers = self.producers.min(self.keys);
        }
        Ok(self)
    }

    /// Every group gets every message of its topic.
    pub fn deliveries(&self) -> u64 {
        u64::from(self.count) * self.groups as u64
    }
}

fn between(min: usize, max: usize) -> clap::builder::RangedU64ValueParser<usize> {
    (min as u64..=max as u64).into()
}
