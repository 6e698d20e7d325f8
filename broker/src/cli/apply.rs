//! `rowmq apply`

use std::path::PathBuf;

use anyhow::Context;
use rowmq_api::{GroupSpec, Named};
use rowmq_engine::{SpecError, check_subscriptions, check_topic_change};
use rowmq_manifest::Manifests;

use super::{
    connection::{Connection, if_found, object_error},
    output::{one_line, print},
};

#[derive(clap::Args)]
#[command(mut_arg("filename", |filename| filename.required(true)))]
pub struct Args {
    #[command(flatten)]
    files: Files,
    /// Drop subscriptions even if they have unconsumed or dead messages
    #[arg(long)]
    force: bool,
    /// Say what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Args)]
pub struct Files {
    /// A manifest, a folder of them, or - for standard input; may be repeated
    #[arg(short, long, value_name = "PATH", value_delimiter = ',')]
    filename: Vec<PathBuf>,
    /// Read the folders inside folders too
    #[arg(short = 'R', long)]
    recursive: bool,
}

impl Files {
    pub fn load(&self) -> Result<Manifests, rowmq_manifest::Error> {
        if self.recursive {
            rowmq_manifest::load_recursively(&self.filename)
        } else {
            rowmq_manifest::load(&self.filename)
        }
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let Manifests { topics, groups, skipped } = args.files.load()?;
    let client = args.connection.client()?;

    // Compare everything before writing, so that one impossible change also stops the others.
    let mut topic_changes = Vec::new();
    for Named { name, spec, .. } in &topics {
        let stored = if_found(client.get_topic(name).await)?;
        topic_changes
            .push(compare(stored, spec, check_topic_change).context(format!("topic/{name}"))?);
    }
    let mut group_changes = Vec::new();
    for Named { name, spec, .. } in &groups {
        let stored = if_found(client.get_group(name).await)?;
        group_changes
            .push(compare(stored, spec, check_group_change).context(format!("group/{name}"))?);
    }

    let note = if args.dry_run { " (dry run)" } else { "" };
    for (Named { name, spec, .. }, change) in topics.iter().zip(topic_changes) {
        if change.is_some() && !args.dry_run {
            let put = if args.force {
                client.force_put_topic(name, spec).await
            } else {
                client.put_topic(name, spec).await
            };
            put.map_err(|error| object_error("topic", name, &error))?;
        }
        print(format_args!("topic/{name} {}{note}", change.unwrap_or("unchanged")))?;
    }
    for (Named { name, spec, .. }, change) in groups.iter().zip(group_changes) {
        if change.is_some() && !args.dry_run {
            client
                .put_group(name, spec, args.force)
                .await
                .map_err(|e| object_error("group", name, &e))?;
        }
        print(format_args!("group/{name} {}{note}", change.unwrap_or("unchanged")))?;
    }
    skipped.iter().try_for_each(|object| print(format_args!("{} skipped", one_line(object))))
}

/// Returns "created" or "configured", or `None` if applying `wanted` changes nothing.
fn compare<Spec: PartialEq>(
    stored: Option<Spec>,
    wanted: &Spec,
    check: fn(&Spec, &Spec) -> Result<(), SpecError>,
) -> Result<Option<&'static str>, SpecError> {
    match stored {
        None => Ok(Some("created")),
        Some(stored) if stored == *wanted => Ok(None),
        Some(stored) => check(&stored, wanted).map(|()| Some("configured")),
    }
}

fn check_group_change(stored: &GroupSpec, wanted: &GroupSpec) -> Result<(), SpecError> {
    check_subscriptions(Some(stored), wanted, |_| None)
}
