//! The commands that find, trace and change stored messages.

mod actions;
mod tables;
mod tail;

use anyhow::{Context, ensure};
use jiff::Timestamp;
use rowmq_api::{
    Action, Body, MessageId, Name, Patch, ReportQuery, Resolution, Search, Span, Version,
    broken_json,
};
use rowmq_client::Client;
use serde_json::value::RawValue;

use self::actions::{Conditions, Targets};
pub use self::tables::origin_text;
use super::{
    connection::Connection,
    listing::Extent,
    output::{Format, print},
    wording::{time, variant},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Find, trace, edit, retry, settle and delete stored messages
    Messages {
        #[command(subcommand)]
        verb: Verb,
        #[arg(short, long, value_name = "FORMAT", default_value = "table", global = true)]
        output: Format,
        /// The same as -o json
        #[arg(long, global = true, hide = true)]
        json: bool,
        #[command(flatten)]
        connection: Connection,
    },
    /// Watch a topic without consuming from it
    Tail(tail::Args),
    /// Show what was published, acknowledged and failed, by minute or by day
    Report {
        /// By default all topics together
        topic: Option<Name>,
        /// A group instead of a topic
        #[arg(long)]
        group: Option<Name>,
        #[arg(short, long, value_name = "FORMAT", default_value = "table")]
        output: Format,
        /// minute or day
        #[arg(long, default_value = "minute", value_parser = variant::<Resolution>)]
        by: Resolution,
        #[arg(long, value_name = "TIME", value_parser = time)]
        from: Option<Timestamp>,
        #[arg(long, value_name = "TIME", value_parser = time)]
        to: Option<Timestamp>,
        #[command(flatten)]
        connection: Connection,
    },
}

#[derive(clap::Subcommand)]
pub enum Verb {
    /// List the messages that meet all conditions
    Search {
        #[command(flatten)]
        conditions: Conditions,
        #[command(flatten)]
        extent: Extent,
    },
    /// Show a message and all that has happened to it
    #[command(visible_alias = "get")]
    Trace {
        id: MessageId,
        /// Show it as this group has it, with the group's changed copy
        #[arg(long)]
        group: Option<Name>,
    },
    /// Change a message that is delayed, retrying or dead
    Edit(Edit),
    /// Cancel a message that is still delayed
    Cancel { id: MessageId },
    /// End the wait of messages, or deliver dead or finished ones again
    Retry(Targets),
    /// Settle messages as if they had been acknowledged
    Done(Targets),
    /// Make dead letters of messages
    Dead(Targets),
    /// Delete messages. With --group only that group loses them, and other groups keep them
    ///
    /// Without --group and --status, the messages are erased for every group.
    #[command(visible_alias = "purge")]
    Delete(Targets),
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
pub struct Edit {
    id: MessageId,
    /// The new body, as text
    #[arg(long, group = "change")]
    body: Option<String>,
    /// The new body, as JSON
    #[arg(long, value_name = "JSON", conflicts_with = "body", group = "change")]
    json_body: Option<String>,
    /// Deliver it this long from now
    #[arg(long, value_name = "DURATION", group = "change")]
    delay: Option<Span>,
    /// Deliver it at this RFC 3339 time
    #[arg(long, value_name = "TIME", value_parser = time, conflicts_with = "delay", group = "change")]
    deliver_at: Option<Timestamp>,
    #[arg(long, value_name = "COUNT", group = "change")]
    attempts_left: Option<u32>,
    /// Change only this group's retry or dead letter
    #[arg(long)]
    group: Option<Name>,
    /// Fail unless the message still has this version, which `messages trace` shows
    #[arg(long, value_name = "VERSION")]
    if_match: Option<Version>,
}

impl Command {
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Messages { verb, output, json, connection } => {
                verb.run(&connection.client()?, if json { Format::Json } else { output }).await
            }
            Self::Tail(args) => tail::run(args).await,
            Self::Report { topic, group, output, by, from, to, connection } => {
                let mut query = ReportQuery::default();
                query.topic = topic;
                query.group = group;
                query.by = by;
                query.from = from;
                query.to = to;
                output.show(&connection.client()?.report(&query).await?, tables::report)
            }
        }
    }
}

impl Verb {
    async fn run(self, client: &Client, output: Format) -> anyhow::Result<()> {
        match self {
            Self::Search { conditions, extent } => {
                search(client, conditions.into(), extent, output).await
            }
            Self::Trace { id, group } => {
                let message = match group {
                    Some(group) => client.message_in_group(id, &group).await?,
                    None => client.message(id).await?,
                };
                output.show_next(&message, tables::trace)
            }
            Self::Edit(edit) => edit.run(client, output).await,
            Self::Cancel { id } => {
                ensure!(client.cancel(id).await?, "message {id} is not delayed, or has fallen due");
                print("1 cancelled")
            }
            Self::Retry(targets) => targets.run(client, Action::Retry, output).await,
            Self::Done(targets) => targets.run(client, Action::Done, output).await,
            Self::Dead(targets) => targets.run(client, Action::Dead, output).await,
            Self::Delete(targets) => targets.run(client, Action::Delete, output).await,
        }
    }
}

async fn search(
    client: &Client,
    mut search: Search,
    extent: Extent,
    output: Format,
) -> anyhow::Result<()> {
    let mut read = async |cursor, size| {
        (search.cursor, search.limit) = (cursor, Some(size));
        client.search(&search).await.map(|found| (found.messages, found.next))
    };
    if output != Format::Table {
        return extent.show_each(read, |it| output.show_next(&it, |_| String::new())).await;
    }
    let read_rows = async |cursor, size| {
        let (messages, next) = read(cursor, size).await?;
        Ok((messages.iter().map(tables::message_row).collect(), next))
    };
    extent.show(read_rows, |rows| print(tables::messages(rows))).await
}

impl Edit {
    async fn run(self, client: &Client, output: Format) -> anyhow::Result<()> {
        let mut patch = Patch::default();
        patch.body = self.body.map(Body::from);
        if let Some(json) = self.json_body {
            let json = RawValue::from_string(json).map_err(|error| broken_json(&error));
            patch.body = Some(Body::json(&json.context("--json-body")?)?);
        }
        patch.delay = self.delay;
        patch.deliver_at = self.deliver_at;
        patch.attempts_left = self.attempts_left;
        patch.group = self.group;
        let edited = match self.if_match {
            Some(version) => client.expecting(version).edit_message(self.id, &patch).await?,
            None => client.edit_message(self.id, &patch).await?,
        };
        output.show_next(&edited, tables::trace)
    }
}
