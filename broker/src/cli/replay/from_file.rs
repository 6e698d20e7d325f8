//! `rowmq replay -f`

use std::{
    collections::{HashMap, hash_map},
    fs::File,
    io,
    path::Path,
};

use anyhow::{Context, Result, anyhow, ensure};
use rowmq_api::{Code, DeadLetterQuery, Invalid, MessageId, Name, Repair, Replayed, limits};
use rowmq_client::Client;
use rowmq_manifest::read_text;

use super::{
    changes,
    file::{self, Entry},
};
use crate::cli::output::{note, print, progress};

/// With the largest body on top, and every byte escaped, this still fits into a request.
const BATCH_BYTES: usize = 1 << 20;
const MAX_LISTED_IDS: usize = 20;

/// What a file asks for, given the dead letters that the group has now.
#[derive(Default)]
struct Plan {
    /// In the order of the file.
    repairs: Vec<Repair>,
    missing: Vec<MessageId>,
    /// Replayed since the file was written, and dead again.
    died_again: Vec<MessageId>,
}

pub async fn run(client: &Client, group: &str, path: &Path, is_dry_run: bool) -> Result<()> {
    let (name, text) = if path.as_os_str() == "-" {
        ("standard input".to_owned(), read_text(io::stdin()))
    } else {
        (path.display().to_string(), File::open(path).and_then(read_text))
    };
    let text = file::without_comments(text.with_context(|| name.clone())?);
    let entries = file::entries(&text).with_context(|| name.clone())?;
    // An empty list is the export of no dead letters, but an empty file is left by a failed one.
    ensure!(!text.trim().is_empty(), "{name}: is empty");
    let Plan { mut repairs, mut missing, died_again } =
        plan(client, group, &name, &entries).await?;
    let mut count = repairs.len() as u64;
    if !is_dry_run {
        let replayed = send(client, group, &repairs).await?;
        repairs.retain(|repair| replayed.missing.binary_search(&repair.id).is_err());
        missing.extend(replayed.missing);
        count = replayed.count;
    }
    let changed = repairs.iter().filter(|it| it.body.is_some() || it.headers.is_some()).count();
    let would = if is_dry_run { "would be " } else { "" };
    print(format_args!("{count} {would}replayed, {changed} of them changed"))?;
    report(&missing, &format!("no longer dead in group {group}"));
    report(&died_again, "dead again since the file was written; export them again");
    Ok(())
}

/// Checks every entry against its dead letter, and changes nothing.
async fn plan(client: &Client, group: &str, file: &str, entries: &[Entry<'_>]) -> Result<Plan> {
    let mut unseen: HashMap<_, _> = entries.iter().map(|it| (it.fields.id, it)).collect();
    let (mut repairs, mut others, mut size_limits) = (HashMap::new(), Vec::new(), HashMap::new());
    let mut query = DeadLetterQuery::default();
    query.limit = limits::PAGE;
    let bar = progress("dead letters read", None);
    loop {
        let page = client.find_dead_letters(group, &query).await?;
        bar.inc(page.messages.len() as u64);
        for letter in page.messages {
            let Some(&entry) = unseen.get(&letter.id) else { continue };
            if entry.fields.dead_at.is_some_and(|time| time != letter.dead_at) {
                others.push(letter.id);
                continue;
            }
            let at_entry =
                |fault| anyhow::Error::new(entry.place.fault(fault)).context(file.to_owned());
            let repair = changes::repair(entry, &letter).map_err(at_entry)?;
            if let Some(size) = repair.body.as_ref().map(|body| body.as_bytes().len()) {
                let most = size_limit(client, &mut size_limits, letter.topic).await?;
                if size > most {
                    let reason = format!("is {size} bytes long; the topic takes at most {most}");
                    return Err(at_entry(Invalid::new("body", reason)));
                }
            }
            unseen.remove(&letter.id);
            repairs.insert(letter.id, repair);
        }
        query.cursor = page.next;
        if query.cursor.is_none() || unseen.is_empty() {
            break;
        }
    }
    others.sort_unstable();
    let mut plan = Plan::default();
    for id in entries.iter().map(|entry| entry.fields.id) {
        match repairs.remove(&id) {
            Some(repair) => plan.repairs.push(repair),
            None if others.binary_search(&id).is_ok() => plan.died_again.push(id),
            None => plan.missing.push(id),
        }
    }
    Ok(plan)
}

/// The largest body that `topic` takes. A caller who may not read the topic gets the limit of all
/// topics.
async fn size_limit(client: &Client, known: &mut HashMap<Name, u32>, topic: Name) -> Result<usize> {
    let most = match known.entry(topic) {
        hash_map::Entry::Occupied(found) => *found.get(),
        hash_map::Entry::Vacant(slot) => match client.get_topic(slot.key()).await {
            Ok(spec) => *slot.insert(spec.max_message_bytes),
            Err(error) if matches!(error.code(), Some(Code::Forbidden | Code::NotFound)) => {
                *slot.insert(limits::BODY_BYTES)
            }
            Err(error) => return Err(error.into()),
        },
    };
    Ok(most as usize)
}

/// Sends the repairs in batches. The result's `missing` is sorted.
async fn send(client: &Client, group: &str, repairs: &[Repair]) -> Result<Replayed> {
    let bar = progress("replayed", Some(repairs.len() as u64));
    let (mut total, mut sent) = (Replayed::default(), 0);
    while sent < repairs.len() {
        let batch = first_batch(&repairs[sent..]);
        let replayed = client.repair(group, batch.to_vec()).await.map_err(|error| {
            let advice = if error.is_transient() { "; run it again for the rest" } else { "" };
            anyhow!(
                "{error}; {} of {} are confirmed as replayed{advice}",
                total.count,
                repairs.len()
            )
        })?;
        total.count += replayed.count;
        total.missing.extend(replayed.missing);
        sent += batch.len();
        bar.set_position(sent as u64);
    }
    total.missing.sort_unstable();
    Ok(total)
}

fn first_batch(repairs: &[Repair]) -> &[Repair] {
    let mut bytes = 0;
    let has_room = |repair: &&Repair| {
        let had_room = bytes < BATCH_BYTES;
        bytes += repair.body.as_ref().map_or(0, |body| body.as_bytes().len());
        bytes += repair.headers.iter().flatten().map(|it| it.0.len() + it.1.len()).sum::<usize>();
        had_room
    };
    &repairs[..repairs.iter().take(limits::PAGE as usize).take_while(has_room).count()]
}

fn report(ids: &[MessageId], cause: &str) {
    if ids.is_empty() {
        return;
    }
    let mut listed = Vec::from_iter(ids.iter().take(MAX_LISTED_IDS).map(MessageId::to_string));
    listed.extend(
        (ids.len() > listed.len()).then(|| format!("and {} more", ids.len() - listed.len())),
    );
    note(format_args!("{} left out, as {cause}: {}", ids.len(), listed.join(" ")));
}
