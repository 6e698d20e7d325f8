//! `rowmq get`

use futures::{StreamExt, TryStreamExt, stream};
use rowmq_api::{
    AuditEntry, AuditQuery, Counts, DeadLetter, Name, Named, PageQuery, ProducerQuery, limits,
};
use rowmq_client::Client;
use rowmq_manifest::export;
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    connection::{Connection, if_found},
    output::Format,
    tables::{
        application_table, audit_table, broker_table, consumer_table, dead_letter_table,
        group_table, producer_table, reason_table, settings_table, stats_table, token_table,
        topic_table, user_table,
    },
};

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
    /// A group's dead letters, counted by reason
    Reasons { group: Name },
    /// Those who have published last, to any topic or to one
    Producers { topic: Option<Name> },
    /// The settings of a broker, without their secrets
    Settings,
    /// Every declared application
    #[command(alias = "application")]
    Applications,
    /// Every user
    #[command(alias = "user")]
    Users,
    /// Who changed or deleted what, newest first
    Audit {
        /// Only what was done to objects of this name
        name: Option<Name>,
        /// The most to show
        #[arg(long, default_value_t = 100)]
        limit: u32,
    },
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
        Subject::Reasons { group } => output.show(&client.reasons(&group).await?, reason_table),
        Subject::Producers { topic } => {
            let mut query = ProducerQuery::default();
            query.topic = topic;
            output.show(&client.producers(&query).await?.producers, |all| producer_table(all))
        }
        Subject::Settings => output.show(&client.settings().await?.settings, settings_table),
        Subject::Applications => {
            output.show(&client.applications().await?, |all| application_table(all))
        }
        Subject::Users => output.show(&client.users().await?, |all| user_table(all)),
        Subject::Audit { name, limit } => {
            output.show(&audit(&client, name, limit).await?, |all| audit_table(all))
        }
    }
}

/// A group that was deleted since it was listed has no messages.
async fn counts(client: &Client, group: &str) -> anyhow::Result<Counts> {
    Ok(if_found(client.stats(group).await)?.unwrap_or_default().counts)
}

async fn dead_letters(client: &Client, group: &str, limit: u32) -> anyhow::Result<Vec<DeadLetter>> {
    let mut all = Vec::new();
    let mut cursor = None;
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

async fn audit(client: &Client, name: Option<Name>, limit: u32) -> anyhow::Result<Vec<AuditEntry>> {
    let mut all = Vec::new();
    let mut query = AuditQuery::default();
    query.name = name;
    while let wanted @ 1.. = limit.saturating_sub(all.len() as u32) {
        query.limit = Some(wanted.min(limits::PAGE));
        let page = client.audit(&query).await?;
        all.extend(page.entries);
        let Some(next) = page.next else { break };
        query.cursor = Some(next);
    }
    Ok(all)
}

/// Returns one object if it was asked for by name, and otherwise a `List`, as kubectl does.
fn manifest<Spec: Serialize>(kind: &str, all: &[Named<Spec>], by_name: bool) -> Value {
    let object = |Named { name, spec, .. }: &Named<Spec>| export(kind, name, spec);
    match all {
        [only] if by_name => object(only),
        _ => {
            json!({"apiVersion": "v1", "kind": "List", "items": Value::from_iter(all.iter().map(object))})
        }
    }
}
