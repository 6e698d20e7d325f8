//! `rowmq replay`

mod changes;
mod file;
mod from_file;

use std::{collections::HashSet, path::PathBuf, time::Duration};

use rowmq_api::{MessageId, Name, Replay};

use super::{
    connection::Connection,
    output::{note, print, progress},
};

#[derive(clap::Args)]
pub struct Args {
    /// The group that gave up on them
    group: Name,
    /// The ids that `get dead-letters` shows
    #[arg(value_name = "ID", required_unless_present_any = ["all", "reason", "filename"])]
    #[arg(conflicts_with_all = ["all", "reason", "filename"])]
    ids: Vec<MessageId>,
    /// Replay every dead letter of the group
    #[arg(long)]
    all: bool,
    /// Replay those with exactly this reason, as `get reasons` shows it
    #[arg(long)]
    reason: Option<String>,
    /// Replay those in a file that `get dead-letters -o json` or `-o yaml` wrote, with the bodies
    /// and headers that they have there; - is standard input
    #[arg(short, long, value_name = "PATH", conflicts_with_all = ["all", "reason"])]
    filename: Option<PathBuf>,
    /// Check the file, say what would be replayed, and change nothing
    #[arg(long, requires = "filename", conflicts_with_all = ["ids", "all", "reason"])]
    dry_run: bool,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let client = args.connection.client()?;
    if let Some(path) = &args.filename {
        return from_file::run(&client, &args.group, path, args.dry_run).await;
    }
    let named = args.ids.iter().collect::<HashSet<_>>().len() as u64;
    let which = match args.reason {
        Some(reason) => Replay::with_reason(reason),
        None if args.all => Replay::all(),
        None => Replay::ids(args.ids),
    };
    let bar = progress("replayed", None);
    // A replay is one request, so its progress shows only in the group's stats.
    let watch = async {
        let mut peak = 0;
        while !bar.is_hidden()
            && let Ok(stats) = client.stats(&args.group).await
        {
            peak = peak.max(stats.counts.dead);
            bar.set_position(peak - stats.counts.dead);
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
        std::future::pending().await
    };
    let count = tokio::select! {
        count = client.replay(&args.group, &which) => count?,
        never = watch => never,
    };
    drop(bar);
    print(format_args!("{count} replayed"))?;
    if count < named {
        note(format_args!("{} left out, as no longer dead in group {}", named - count, args.group));
    }
    Ok(())
}
