//! `rowmq replay`

use rowmq_api::{MessageId, Name, Replay};

use super::{connection::Connection, output::print};

#[derive(clap::Args)]
pub struct Args {
    /// The group that gave up on them
    group: Name,
    /// The ids that `get dead-letters` shows
    #[arg(value_name = "ID", required_unless_present = "all", conflicts_with = "all")]
    ids: Vec<MessageId>,
    /// Replay every dead letter of the group
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let which = if args.all { Replay::all() } else { Replay::ids(args.ids) };
    let count = args.connection.client()?.replay(&args.group, &which).await?;
    print(format_args!("{count} replayed"))
}
