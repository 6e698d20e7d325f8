//! The commands that find, trace and change stored messages.

mod tables;
mod tail;

use anyhow::{Context, ensure};
use jiff::Timestamp;
use rowmq_api::{
    Action, Body, MessageId, Name, Patch, ReportQuery, Resolution, Search, Selection, Span, Status,
    limits,
};
use rowmq_client::Client;
use serde::de::{DeserializeOwned, IntoDeserializer, value::Error as VariantError};
use serde_json::value::RawValue;

pub use self::tables::origin_text;
use super::{
    connection::Connection,
    output::{Format, print, progress},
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
        #[arg(long, default_value = "minute", value_parser = parse_variant::<Resolution>)]
        by: Resolution,
        #[arg(long, value_name = "TIME")]
        from: Option<Timestamp>,
        #[arg(long, value_name = "TIME")]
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
        /// The most messages to show
        #[arg(long, default_value_t = 100)]
        limit: usize,
    },
    /// Show a message and all that has happened to it
    Trace { id: MessageId },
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
    /// Delete messages with their bodies
    #[command(alias = "purge")]
    Delete(Targets),
}

#[derive(clap::Args)]
pub struct Conditions {
    #[arg(long)]
    topic: Option<Name>,
    /// Go by how messages stand with this group
    #[arg(long)]
    group: Option<Name>,
    /// delayed, ready, inFlight, retrying, dead, done, expired, skipped or deleted
    #[arg(long, value_parser = parse_variant::<Status>)]
    status: Option<Status>,
    /// The key, or a look-up key
    #[arg(long)]
    key: Option<String>,
    #[arg(long)]
    tag: Option<String>,
    /// Published at this time or later
    #[arg(long, value_name = "TIME")]
    from: Option<Timestamp>,
    /// Published before this time
    #[arg(long, value_name = "TIME")]
    to: Option<Timestamp>,
    /// Published longer ago than this
    #[arg(long, value_name = "DURATION")]
    older_than: Option<Span>,
}

#[derive(clap::Args)]
pub struct Targets {
    /// Only these messages
    #[arg(value_name = "ID")]
    ids: Vec<MessageId>,
    #[command(flatten)]
    conditions: Conditions,
    /// Count what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Args)]
pub struct Edit {
    id: MessageId,
    /// The new body, as text
    #[arg(long)]
    body: Option<String>,
    /// The new body, as JSON
    #[arg(long, value_name = "JSON", conflicts_with = "body")]
    json_body: Option<String>,
    /// Deliver it this long from now
    #[arg(long, value_name = "DURATION")]
    delay: Option<Span>,
    #[arg(long, value_name = "TIME", conflicts_with = "delay")]
    deliver_at: Option<Timestamp>,
    #[arg(long, value_name = "COUNT")]
    attempts_left: Option<u32>,
    /// Change the retry of this group only
    #[arg(long)]
    group: Option<Name>,
}

/// Parses an enum value as the API spells it.
fn parse_variant<T: DeserializeOwned>(text: &str) -> Result<T, VariantError> {
    T::deserialize(text.into_deserializer())
}

impl From<Conditions> for Search {
    fn from(it: Conditions) -> Self {
        let mut search = Self::default();
        search.topic = it.topic;
        search.group = it.group;
        search.status = it.status;
        search.key = it.key;
        search.tag = it.tag;
        search.from = it.from;
        search.to = it.to;
        search.older_than = it.older_than;
        search
    }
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
            Self::Search { conditions, limit } => {
                search(client, conditions.into(), limit, output).await
            }
            Self::Trace { id } => output.show_next(&client.message(id).await?, tables::trace),
            Self::Edit(edit) => edit.run(client, output).await,
            Self::Cancel { id } => {
                ensure!(client.cancel(id).await?, "message {id} is not delayed, or has fallen due");
                print("1 cancelled")
            }
            Self::Retry(targets) => targets.run(client, Action::Retry, "retried").await,
            Self::Done(targets) => targets.run(client, Action::Done, "marked done").await,
            Self::Dead(targets) => targets.run(client, Action::Dead, "marked dead").await,
            Self::Delete(targets) => targets.run(client, Action::Delete, "deleted").await,
        }
    }
}

async fn search(
    client: &Client,
    mut search: Search,
    mut remaining: usize,
    output: Format,
) -> anyhow::Result<()> {
    let mut rows = Vec::new();
    while remaining > 0 {
        search.limit = Some(remaining.min(limits::PAGE as usize) as u32);
        let found = client.search(&search).await?;
        for message in &found.messages {
            match output {
                Format::Table => rows.push(tables::message_row(message)),
                _ => output.show_next(message, |_| String::new())?,
            }
        }
        remaining =
            if found.next.is_some() { remaining.saturating_sub(found.messages.len()) } else { 0 };
        search.cursor = found.next;
    }
    if output == Format::Table { print(tables::messages(rows)) } else { Ok(()) }
}

impl Targets {
    async fn run(self, client: &Client, action: Action, done: &str) -> anyhow::Result<()> {
        let mut selection = Selection::default();
        selection.ids = Some(self.ids).filter(|ids| !ids.is_empty());
        selection.dry_run = self.dry_run;
        let search = self.conditions.into();
        let bar = progress("messages", None);
        let count = client
            .act_with_progress(action, &search, &selection, |it| bar.set_position(it))
            .await?;
        drop(bar);
        print(format_args!("{count} {}{done}", if self.dry_run { "would be " } else { "" }))
    }
}

impl Edit {
    async fn run(self, client: &Client, output: Format) -> anyhow::Result<()> {
        let mut patch = Patch::default();
        patch.body = self.body.map(Body::from);
        if let Some(json) = self.json_body {
            patch.body = Some(Body::json(&RawValue::from_string(json).context("--json-body")?)?);
        }
        patch.delay = self.delay;
        patch.deliver_at = self.deliver_at;
        patch.attempts_left = self.attempts_left;
        patch.group = self.group;
        output.show_next(&client.edit_message(self.id, &patch).await?, tables::trace)
    }
}
