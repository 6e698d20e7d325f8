//! The actions on a selection of messages, and the conditions that select them.

use jiff::Timestamp;
use rowmq_api::{Action, Changed, MessageId, Name, Search, Selection, Span, Status};
use rowmq_client::Client;

use crate::cli::{
    output::{Format, progress},
    wording::{time, variant},
};

#[derive(clap::Args)]
pub struct Conditions {
    #[arg(long)]
    topic: Option<Name>,
    /// Go by how messages stand with this group. An action then changes no other group
    #[arg(long)]
    group: Option<Name>,
    /// delayed, ready, inFlight, retrying, dead, done, expired, skipped or deleted
    #[arg(long, value_parser = variant::<Status>)]
    status: Option<Status>,
    /// The key, or a look-up key
    #[arg(long)]
    key: Option<String>,
    #[arg(long)]
    tag: Option<String>,
    /// Dead letters with exactly this reason, as `get reasons` shows it
    #[arg(long)]
    reason: Option<String>,
    /// Published at this time or later
    #[arg(long, value_name = "TIME", value_parser = time)]
    from: Option<Timestamp>,
    /// Published before this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    to: Option<Timestamp>,
    /// Published longer ago than this
    #[arg(long, value_name = "DURATION")]
    older_than: Option<Span>,
}

#[derive(clap::Args)]
pub struct Targets {
    /// Only these messages
    #[arg(value_name = "ID")]
    ids: Vec<MessageId>,
    #[command(flatten)]
    conditions: Conditions,
    /// Count what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Change only what the dry run that printed this time has counted
    #[arg(long, value_name = "TIME", value_parser = time)]
    as_of: Option<Timestamp>,
}

impl From<Conditions> for Search {
    fn from(it: Conditions) -> Self {
        let mut search = Self::default();
        search.topic = it.topic;
        search.group = it.group;
        search.status = it.status;
        search.key = it.key;
        search.tag = it.tag;
        search.reason = it.reason;
        search.from = it.from;
        search.to = it.to;
        search.older_than = it.older_than;
        search
    }
}

impl Targets {
    pub async fn run(self, client: &Client, action: Action, output: Format) -> anyhow::Result<()> {
        let mut selection = Selection::default();
        selection.ids = Some(self.ids).filter(|ids| !ids.is_empty());
        selection.dry_run = self.dry_run;
        selection.as_of = self.as_of;
        let search: Search = self.conditions.into();
        let bar = progress("messages", None);
        let changed =
            client.act_with_counts(action, &search, &selection, |it| bar.set_position(it)).await?;
        drop(bar);
        output.show(&changed, |changed| summary(changed, action, &search, self.dry_run))
    }
}

fn summary(changed: &Changed, action: Action, search: &Search, is_dry_run: bool) -> String {
    let done = match action {
        Action::Retry => "retried",
        Action::Done => "marked done",
        Action::Dead => "marked dead",
        _ => "deleted",
    };
    let would = if is_dry_run { "would be " } else { "" };
    let mut lines = vec![format!("{} {would}{done}", changed.count)];
    lines.extend(changed.groups.iter().map(|it| format!("  in group {}: {}", it.group, it.count)));
    for (what, count) in [
        ("delayed", changed.delayed),
        ("in undecided transactions", changed.undecided),
        ("erased for every group", changed.erased),
    ] {
        lines.extend((count > 0).then(|| format!("  {what}: {count}")));
    }
    // An older broker lists no groups, and its purge of one group may erase.
    if action == Action::Delete && search.group.is_some() && !changed.groups.is_empty() {
        lines.push("Other groups keep these messages.".to_owned());
    }
    if let Some(as_of) = changed.as_of.filter(|_| is_dry_run && changed.count > 0) {
        lines.push(format!("To change only these, replace --dry-run with --as-of {as_of}"));
    }
    lines.join("\n")
}
