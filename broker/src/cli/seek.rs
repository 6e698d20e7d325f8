//! `rowmq seek`

use rowmq_api::{Moved, Name, Position};

use super::{
    connection::{Connection, object_error},
    output::print,
};

#[derive(clap::Args)]
pub struct Args {
    /// The group to move, in all its topics
    group: Name,
    /// earliest, latest, or an RFC 3339 time such as 2030-01-01T09:00:00Z
    #[arg(value_name = "POSITION")]
    to: Position,
    /// Say what it would do to the backlog, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(Args { group, to, dry_run, connection }: Args) -> anyhow::Result<()> {
    let client = connection.client()?;
    let failed = |error| object_error("group", &group, &error);
    if dry_run {
        let Moved { backlog_before, backlog_after, .. } =
            client.preview_seek(&group, to).await.map_err(failed)?;
        return print(format_args!(
            "the backlog would go from {backlog_before} to {backlog_after}"
        ));
    }
    client.seek(&group, to).await.map_err(failed)?;
    print(format_args!("group/{group} moved to {to}"))
}
