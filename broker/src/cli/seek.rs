//! `rowmq seek`

use jiff::Timestamp;
use rowmq_api::{Moved, Name, Position, Seek, Version};

use super::{
    connection::{Connection, object_error},
    output::print,
    wording::time,
};

#[derive(clap::Args)]
pub struct Args {
    /// The group to move, in all its topics
    group: Name,
    /// earliest, latest, or an RFC 3339 time such as 2030-01-01T09:00:00Z
    #[arg(value_name = "POSITION")]
    to: Position,
    /// Say what would be skipped and what would come again, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Skip nothing that came after the dry run which printed this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    as_of: Option<Timestamp>,
    /// Fail if the group has been moved since the dry run which printed this version
    #[arg(long, value_name = "VERSION")]
    if_match: Option<Version>,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(
    Args { group, to, dry_run, as_of, if_match, connection }: Args,
) -> anyhow::Result<()> {
    let mut seek = Seek::new(to);
    (seek.dry_run, seek.as_of, seek.version) = (dry_run, as_of, if_match);
    let moved = connection.client()?.seek_with(&group, &seek).await;
    let moved = moved.map_err(|error| object_error("group", &group, &error))?;
    let Moved { backlog_before, backlog_after, skipped, repeated, .. } = moved;
    if dry_run {
        print(format_args!("the backlog would go from {backlog_before} to {backlog_after}"))?;
    } else {
        print(format_args!("group/{group} moved to {to}"))?;
    }
    // An older broker reports only the backlog.
    if skipped > 0 || repeated > 0 || backlog_before == backlog_after {
        let bound = if moved.approximate { "at most " } else { "" };
        print(format_args!("  skipped: {bound}{skipped}\n  coming again: {bound}{repeated}"))?;
    }
    if let (true, Some(as_of), Some(version)) = (dry_run, moved.as_of, moved.version) {
        print(format_args!(
            "To do exactly this, replace --dry-run with --as-of {as_of} --if-match {version}"
        ))?;
    }
    Ok(())
}
