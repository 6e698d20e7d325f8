//! `rowmq get`

use futures::{StreamExt, TryStreamExt, stream};
use rowmq_api::{Counts, DeadLetter, Name, Named, PageQuery, limits, resource::API_VERSION};
use rowmq_client::Client;
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    connection::{Connection, existing},
    output::print,
    tables::{
        broker_table, consumer_table, dead_letter_table, group_table, stats_table, token_table,
        topic_table,
    },
};
use crate::manifests::yaml;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    subject: Subject,
    /// As JSON or YAML, topics and groups are manifests that `apply` takes
    #[arg(short, long, value_name = "FORMAT", default_value = "table", global = true)]
    output: Format,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Subcommand)]
enum Subject {
    /// Every topic, or one
    #[command(alias = "topic")]
    Topics { name: Option<Name> },
    /// Every group with its backlog, or one
    #[command(aliases = ["group", "consumergroup", "consumergroups"])]
    Groups { name: Option<Name> },
    /// A group's progress through each partition
    Stats { group: Name },
    /// The messages that a group gave up on
    DeadLetters {
        group: Name,
        /// The most to show
        #[arg(long, default_value_t = 100)]
        limit: u32,
    },
    /// A group's live consumers
    Consumers { group: Name },
    /// The live brokers
    Brokers,
    /// Every token, without its secret
    #[command(alias = "token")]
    Tokens,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Table,
    Json,
    Yaml,
}

impl Format {
    fn show<T: Serialize>(self, value: &T, table: impl FnOnce(&T) -> String) -> anyhow::Result<()> {
        let json = || serde_json::to_string_pretty(value);
        match self {
            Self::Table => print(table(value)),
            Self::Json => print(json()?),
            // A JSON body is kept as source text, which only the JSON writer can embed.
            Self::Yaml => {
                print(yaml::to_string(&serde_json::from_str::<Value>(&json()?)?)?.trim_end())
            }
        }
    }
}

pub async fn run(Args { subject, output, connection }: Args) -> anyhow::Result<()> {
    let client = connection.client()?;
    match subject {
        Subject::Topics { name } => {
            let topics = match &name {
                Some(name) => vec![Named::new(name.clone(), client.get_topic(name).await?)],
                None => client.topics().await?,
            };
            output.show(&manifest("Topic", &topics, name.is_some()), |_| topic_table(&topics))
        }
        Subject::Groups { name } => {
            let groups = match &name {
                Some(name) => vec![Named::new(name.clone(), client.get_group(name).await?)],
                None => client.groups().await?,
            };
            let counted = if output == Format::Table { &groups[..] } else { &[] };
            let counts = stream::iter(counted).map(|group| counts(&client, &group.name));
            let counts: Vec<_> = counts.buffered(8).try_collect().await?;
            let manifest = manifest("ConsumerGroup", &groups, name.is_some());
            output.show(&manifest, |_| group_table(&groups, &counts))
        }
        Subject::Stats { group } => output.show(&client.stats(&group).await?, stats_table),
        Subject::DeadLetters { group, limit } => {
            output.show(&dead_letters(&client, &group, limit).await?, |all| dead_letter_table(all))
        }
        Subject::Consumers { group } => {
            output.show(&client.consumers(&group).await?, |all| consumer_table(all))
        }
        Subject::Brokers => output.show(&client.brokers().await?, |all| broker_table(all)),
        Subject::Tokens => output.show(&client.tokens().await?, |all| token_table(all)),
    }
}

/// A group that was deleted since it was listed has no messages.
async fn counts(client: &Client, group: &str) -> anyhow::Result<Counts> {
    Ok(existing(client.stats(group).await)?.unwrap_or_default().counts)
}

async fn dead_letters(client: &Client, group: &str, limit: u32) -> anyhow::Result<Vec<DeadLetter>> {
    let (mut all, mut cursor) = (Vec::new(), None);
    while let wanted @ 1.. = limit.saturating_sub(all.len() as u32) {
        let query = PageQuery::new(cursor, wanted.min(limits::PAGE));
        let page = client.dead_letters(group, &query).await?;
        all.extend(page.messages);
        cursor = page.next;
        if cursor.is_none() {
            break;
        }
    }
    Ok(all)
}

/// One object if one was asked for by name, and otherwise a list, as kubectl prints them.
fn manifest<Spec: Serialize>(kind: &str, all: &[Named<Spec>], by_name: bool) -> Value {
    let object = |Named { name, spec, .. }: &Named<Spec>| json!({"apiVersion": API_VERSION, "kind": kind, "metadata": {"name": name}, "spec": spec});
    match all {
        [only] if by_name => object(only),
        _ => {
            json!({"apiVersion": "v1", "kind": "List", "items": Value::from_iter(all.iter().map(object))})
        }
    }
}
