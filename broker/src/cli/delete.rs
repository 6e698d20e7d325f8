//! `rowmq delete`

use rowmq_api::Name;

use super::{
    apply::Files,
    connection::{Connection, object_error},
    output::print,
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
    let client = args.connection.client()?;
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
            Err(error) => return Err(object_error(kind, &name, &error)),
        }
    }
    Ok(())
}
