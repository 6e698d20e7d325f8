//! `rowmq delete`

use anyhow::anyhow;
use rowmq_api::{Discards, GroupDiscards, Name};
use rowmq_client::Error;

use super::{
    apply::Files,
    connection::{Connection, object_error},
    output::{print, table},
};

#[derive(clap::Args)]
pub struct Args {
    /// What to delete, unless manifests say so
    #[arg(required_unless_present = "filename", conflicts_with = "filename", requires = "names")]
    kind: Option<Kind>,
    /// Their names
    #[arg(value_name = "NAME")]
    names: Vec<Name>,
    #[command(flatten)]
    files: Files,
    /// Discard unconsumed and dead messages too
    #[arg(long)]
    force: bool,
    /// With --force, refuse if more than this would go; a refusal names the number
    #[arg(long, value_name = "COUNT", requires = "force")]
    discard: Option<u64>,
    /// Count what does not exist as deleted
    #[arg(long)]
    ignore_not_found: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    #[value(alias = "topics")]
    Topic,
    #[value(aliases = ["groups", "consumergroup", "consumergroups"])]
    Group,
    #[value(alias = "tokens")]
    Token,
    #[value(alias = "applications")]
    Application,
    #[value(alias = "users")]
    User,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let targets: Vec<_> = match args.kind {
        Some(kind) => args.names.into_iter().map(|name| (kind, name)).collect(),
        None => {
            // Delete topics first, while their groups still show which messages have been consumed.
            let manifests = args.files.load()?;
            let topics = manifests.topics.into_iter().map(|topic| (Kind::Topic, topic.name));
            topics.chain(manifests.groups.into_iter().map(|it| (Kind::Group, it.name))).collect()
        }
    };
    anyhow::ensure!(
        args.discard.is_none() || targets.len() == 1,
        "--discard confirms the messages of one topic or group; delete one at a time"
    );
    let client = args.connection.client()?;
    let client = args.discard.map(|total| client.discarding_at_most(total)).unwrap_or(client);
    for (kind, name) in targets {
        let (kind, outcome) = match kind {
            Kind::Topic => ("topic", client.delete_topic(&name, args.force).await),
            Kind::Group => ("group", client.delete_group(&name, args.force).await),
            Kind::Token => ("token", client.delete_token(&name).await),
            Kind::Application => ("application", client.delete_application(&name).await),
            Kind::User => ("user", client.delete_user(&name).await),
        };
        match outcome {
            Ok(()) => print(format_args!("{kind}/{name} deleted"))?,
            Err(error) if error.is_not_found() && args.ignore_not_found => {}
            Err(error) => return Err(refusal(kind, &name, &error)),
        }
    }
    Ok(())
}

/// Prints what each group would lose, and adds the flags that confirm exactly that.
fn refusal(kind: &str, name: &Name, error: &Error) -> anyhow::Error {
    let counted = error.problem().and_then(|it| Some((it, it.discards.as_deref()?)));
    let Some((problem, discards)) = counted else { return object_error(kind, name, error) };
    // The refusal matters more than a failure to print.
    _ = print_groups(discards);
    anyhow!(
        "{kind}/{name}: {}; to discard these and no more, use --force --discard {}",
        problem.detail,
        discards.total()
    )
}

fn print_groups(discards: &Discards) -> anyhow::Result<()> {
    let row = |it: &GroupDiscards| {
        [it.group.to_string(), it.topic.to_string(), it.unconsumed.to_string(), it.dead.to_string()]
    };
    if !discards.groups.is_empty() {
        let rows = discards.groups.iter().map(row);
        print(table(["GROUP", "TOPIC", "UNCONSUMED", "DEAD"], rows).trim_end())?;
    }
    if discards.other_groups > 0 {
        print(format_args!("groups of other applications: {}", discards.other_groups))?;
    }
    Ok(())
}
