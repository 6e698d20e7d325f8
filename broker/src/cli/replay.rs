//! `rowmq replay`

use std::time::Duration;

use rowmq_api::{MessageId, Name, Replay};

use super::{
    connection::Connection,
    output::{print, progress},
};

#[derive(clap::Args)]
pub struct Args {
    /// The group that gave up on them
    group: Name,
    /// The ids that `get dead-letters` shows
    #[arg(value_name = "ID", required_unless_present_any = ["all", "reason"], conflicts_with_all = ["all", "reason"])]
    ids: Vec<MessageId>,
    /// Replay every dead letter of the group
    #[arg(long)]
    all: bool,
    /// Replay those with exactly this reason, as `get reasons` shows it
    #[arg(long)]
    reason: Option<String>,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let which = match args.reason {
        Some(reason) => Replay::with_reason(reason),
        None if args.all => Replay::all(),
        None => Replay::ids(args.ids),
    };
    let client = args.connection.client()?;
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
    print(format_args!("{count} replayed"))
}
