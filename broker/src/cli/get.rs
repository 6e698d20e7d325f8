//! `rowmq get`

use futures::{StreamExt, TryStreamExt, future::OptionFuture, stream};
use rowmq_api::{AuditQuery, Code, Counts, DeadLetterQuery, Deed, Name, Named, ProducerQuery};
use rowmq_client::{Client, Error};
use rowmq_manifest::{export, yaml};
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    connection::{Connection, if_found},
    listing::Extent,
    output::{Format, note, print},
    tables::{
        application_table, audit_table, broker_table, consumer_table, dead_letter_table,
        group_table, producer_table, reason_table, settings_table, stats_table, token_table,
        topic_table, user_table,
    },
    wording::variant,
};

/// The most producers that a broker lists.
const LISTED_PRODUCERS: usize = 100;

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
        /// Only those with exactly this reason, as `get reasons` shows it
        #[arg(long)]
        reason: Option<String>,
        #[command(flatten)]
        extent: Extent,
    },
    /// A group's live consumers
    Consumers { group: Name },
    /// The live brokers
    Brokers,
    /// Every token, or one, without its secret
    #[command(alias = "token")]
    Tokens { name: Option<Name> },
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
        /// Only what this user or token did, or admin, or broker
        #[arg(long, value_name = "NAME")]
        by: Option<String>,
        /// Only this action, such as delete, seek or deleteMessages
        #[arg(long, value_parser = variant::<Deed>)]
        action: Option<Deed>,
        /// Only entries with this text in their caller, name or detail, in any case
        #[arg(long)]
        text: Option<String>,
        #[command(flatten)]
        extent: Extent,
    },
}

pub async fn run(Args { subject, output, connection }: Args) -> anyhow::Result<()> {
    let client = connection.client()?;
    let is_table = output == Format::Table;
    match subject {
        Subject::Topics { name } => {
            let topics = match &name {
                Some(name) => {
                    only(name, client.get_topic(name).await?, is_table.then(|| client.topics()))
                        .await?
                }
                None => client.topics().await?,
            };
            show_manifest(output, &manifest("Topic", &topics, name.is_some()), || {
                topic_table(&topics)
            })
        }
        Subject::Groups { name } => {
            let groups = match &name {
                Some(name) => {
                    only(name, client.get_group(name).await?, is_table.then(|| client.groups()))
                        .await?
                }
                None => client.groups().await?,
            };
            let counted = if is_table { &groups[..] } else { &[] };
            let counts = stream::iter(counted).map(|group| counts(&client, &group.name));
            let counts: Vec<_> = counts.buffered(8).try_collect().await?;
            let manifest = manifest("ConsumerGroup", &groups, name.is_some());
            show_manifest(output, &manifest, || group_table(&groups, &counts))
        }
        Subject::Stats { group } => output.show(&client.stats(&group).await?, stats_table),
        Subject::DeadLetters { group, reason, extent } => {
            let mut query = DeadLetterQuery::default();
            query.reason = reason;
            let read = async |cursor, size| {
                (query.cursor, query.limit) = (cursor, size);
                client
                    .find_dead_letters(&group, &query)
                    .await
                    .map(|page| (page.messages, page.next))
            };
            extent.show(read, |all| output.show(&all, |all| dead_letter_table(all))).await
        }
        Subject::Consumers { group } => {
            output.show(&client.consumers(&group).await?, |all| consumer_table(all))
        }
        Subject::Brokers => output.show(&client.brokers().await?, |all| broker_table(all)),
        Subject::Tokens { name } => {
            let tokens = match &name {
                Some(name) => {
                    only(name, client.get_token(name).await?, Some(client.tokens())).await?
                }
                None => client.tokens().await?,
            };
            output.show(&tokens, |all| token_table(all))
        }
        Subject::Reasons { group } => reasons(&client, &group, output).await,
        Subject::Producers { topic } => producers(&client, topic, output).await,
        Subject::Settings => output.show(&client.settings().await?.settings, settings_table),
        Subject::Applications => {
            output.show(&client.applications().await?, |all| application_table(all))
        }
        Subject::Users => output.show(&client.users().await?, |all| user_table(all)),
        Subject::Audit { name, by, action, text, extent } => {
            let mut query = AuditQuery::default();
            (query.name, query.by, query.action, query.text) = (name, by, action, text);
            let read = async |cursor, size| {
                (query.cursor, query.limit) = (cursor, Some(size));
                client.audit(&query).await.map(|page| (page.entries, page.next))
            };
            extent.show(read, |all| output.show(&all, |all| audit_table(all))).await
        }
    }
}

/// A group that was deleted since it was listed has no messages.
async fn counts(client: &Client, group: &str) -> anyhow::Result<Counts> {
    Ok(if_found(client.stats(group).await)?.unwrap_or_default().counts)
}

/// The object's entry in `list`, because only a list has its manager and its pause. A caller who may
/// not read the list gets just the `spec`.
async fn only<Spec>(
    name: &Name,
    spec: Spec,
    list: Option<impl Future<Output = Result<Vec<Named<Spec>>, Error>>>,
) -> Result<Vec<Named<Spec>>, Error> {
    let listed = match OptionFuture::from(list).await {
        Some(Err(error)) if error.code() != Some(Code::Forbidden) => return Err(error),
        Some(Ok(all)) => all.into_iter().find(|it| it.name == *name),
        _ => None,
    };
    Ok(vec![listed.unwrap_or_else(|| Named::new(name.clone(), spec))])
}

async fn reasons(client: &Client, group: &str, output: Format) -> anyhow::Result<()> {
    let reasons = client.reasons(group).await?;
    output.show(&reasons, reason_table)?;
    if reasons.counted < reasons.total {
        note(format_args!(
            "the reasons account for {} of {} dead letters; `rowmq get dead-letters {group} --all` \
             lists them all",
            reasons.counted, reasons.total
        ));
    }
    Ok(())
}

async fn producers(client: &Client, topic: Option<Name>, output: Format) -> anyhow::Result<()> {
    let advice = if topic.is_none() { "; name a topic to see its own" } else { "" };
    let mut query = ProducerQuery::default();
    query.topic = topic;
    let producers = client.producers(&query).await?.producers;
    output.show(&producers, |all| producer_table(all))?;
    if producers.len() >= LISTED_PRODUCERS {
        note(format_args!(
            "a broker lists only the {LISTED_PRODUCERS} that were seen last{advice}"
        ));
    }
    Ok(())
}

fn show_manifest(
    output: Format,
    manifest: &Value,
    table: impl FnOnce() -> String,
) -> anyhow::Result<()> {
    match output {
        Format::Yaml => print(yaml::to_document(manifest)?.trim_end()),
        _ => output.show(manifest, |_| table()),
    }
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
