//! Reads the newest messages of logs. This uses no group's cursor, and so consumes nothing.

use std::{cmp::Reverse, ops::Range, time::Instant};

use rowmq_api::{Found, Invalid, Search, StoredMessage as ApiMessage, Tail};
use rowmq_commit::{Result, Snapshot};
use rowmq_engine::{Millis, Offset};
use rowmq_store::{Partition, PartitionId, Session, StoredMessage};

use crate::{
    PAGE_BYTES, PAGE_TIME,
    criteria::Criteria,
    message::Location,
    partition::PartitionView,
    viewpoint::{Scope, Viewpoint},
};

const DEFAULT_LIMIT: u32 = 10;

struct Logged {
    appended_at: Millis,
    /// The index of the message's partition in the list of partitions.
    partition: usize,
    offset: Offset,
    message: StoredMessage,
}

impl Logged {
    fn sort_key(&self) -> (Millis, usize, Offset) {
        (self.appended_at, self.partition, self.offset)
    }
}

/// Returns the newest messages, or those after `tail.cursor`, in the order in which they were
/// appended.
pub async fn tail(
    session: &mut Session,
    snapshot: &Snapshot,
    tail: &Tail,
    scope: &dyn Scope,
) -> Result<Found> {
    let mut search = Search::default();
    search.topic.clone_from(&tail.topic);
    let criteria = Criteria::new(&search, snapshot, scope)?;
    let partitions = session.list_partitions(criteria.partitions).await?;
    let limit = tail.limit.unwrap_or(DEFAULT_LIMIT) as usize;
    let (logged, reached) = match &tail.cursor {
        Some(cursor) => {
            since(session, &partitions, parse_position(cursor, &partitions)?, limit).await?
        }
        None => (
            newest(session, &partitions, limit).await?,
            partitions.iter().map(|it| it.head).collect(),
        ),
    };
    let mut found = Found::default();
    found.messages = describe(session, snapshot, &partitions, logged, criteria.viewpoint).await?;
    found.next = tail.topic.as_ref().map(|_| format_position(&partitions, &reached));
    Ok(found)
}

/// A position is the topic's id and then one offset for each partition.
fn format_position(partitions: &[Partition], offsets: &[Offset]) -> String {
    let id = partitions.first().map(|first| first.id.to_string());
    Vec::from_iter(id.into_iter().chain(offsets.iter().map(Offset::to_string))).join(".")
}

fn parse_position(cursor: &str, partitions: &[Partition]) -> Result<Vec<Offset>, Invalid> {
    let numbers: Result<Vec<i64>, _> =
        cursor.split('.').take(partitions.len() + 2).map(str::parse).collect();
    match (numbers.unwrap_or_default().split_first(), partitions.first()) {
        (Some((id, offsets)), Some(first))
            if PartitionId(*id) == first.id && offsets.len() == partitions.len() =>
        {
            Ok(offsets.iter().copied().map(Offset).collect())
        }
        _ => Err(Invalid::new("cursor", "is not from this topic; start again without it")),
    }
}

/// Returns the newest `limit` messages. Partitions are read from the most recently written, until
/// no other partition can have a newer message.
async fn newest(
    session: &mut Session,
    partitions: &[Partition],
    limit: usize,
) -> Result<Vec<Logged>> {
    /// This many partitions are read however slow the database is.
    const MIN_PARTITIONS: usize = 8;
    let mut written: Vec<_> =
        partitions.iter().enumerate().filter(|(_, it)| it.head > it.tail).collect();
    written.sort_by_key(|(_, partition)| Reverse(partition.appended_at));
    let (started, mut found) = (Instant::now(), Vec::<Logged>::new());
    for (done, (index, partition)) in written.into_iter().enumerate() {
        let is_older = found.len() == limit
            && found.last().is_none_or(|it| it.appended_at >= partition.appended_at);
        if is_older
            || (done >= MIN_PARTITIONS && !found.is_empty() && started.elapsed() > PAGE_TIME / 2)
        {
            break;
        }
        let wanted = partition.tail.max(partition.head - limit as i64)..partition.head;
        // One read returns a limited number of bytes, so start late enough that it reaches the
        // head.
        let row_infos = session.list_log_row_infos(partition.id, wanted.clone()).await?;
        let first =
            row_infos.iter().find(|it| partition.head_bytes - it.end_bytes < PAGE_BYTES as i64 / 2);
        let start = first.map_or(wanted.start, |it| it.offsets.start.max(wanted.start));
        found.extend(read(session, partition, index, start..wanted.end).await?);
        found.sort_by_key(|it| Reverse(it.sort_key()));
        let mut bytes = 0;
        let fitting = found.iter().take(limit).take_while(|it| {
            let before = bytes;
            bytes += it.message.record.bytes().len();
            before < PAGE_BYTES
        });
        found.truncate(fitting.count());
    }
    Ok(found)
}

/// Returns the messages from `offsets` on, and the offsets to continue from.
async fn since(
    session: &mut Session,
    partitions: &[Partition],
    mut offsets: Vec<Offset>,
    limit: usize,
) -> Result<(Vec<Logged>, Vec<Offset>)> {
    let (mut found, mut bytes) = (Vec::new(), 0);
    // Start at a random partition, so that a busy partition does not hide the others.
    let first = rand::random_range(..partitions.len());
    for index in (first..partitions.len()).chain(0..first) {
        let partition = &partitions[index];
        let start = offsets[index].clamp(partition.tail, partition.head);
        let wanted = start..partition.head.min(start + (limit - found.len()) as i64);
        offsets[index] = start;
        if !wanted.is_empty() && bytes < PAGE_BYTES {
            let logged = read(session, partition, index, wanted).await?;
            offsets[index] = logged.last().map_or(start, |last| last.offset + 1);
            bytes += logged.iter().map(|it| it.message.record.bytes().len()).sum::<usize>();
            found.extend(logged);
        }
    }
    Ok((found, offsets))
}

async fn read(
    session: &mut Session,
    partition: &Partition,
    index: usize,
    offsets: Range<Offset>,
) -> Result<Vec<Logged>> {
    let rows = session.list_log_rows(partition.id, offsets.clone()).await?;
    let all = rows
        .into_iter()
        .flat_map(|row| row.offsets().start.up_to(row.offsets().end).zip(row.messages));
    let logged = |(offset, (appended_at, message))| Logged {
        appended_at,
        partition: index,
        offset,
        message,
    };
    Ok(all.filter(|(offset, _)| offsets.contains(offset)).map(logged).collect())
}

async fn describe(
    session: &mut Session,
    snapshot: &Snapshot,
    partitions: &[Partition],
    mut logged: Vec<Logged>,
    viewpoint: Viewpoint<'_>,
) -> Result<Vec<ApiMessage>> {
    logged.retain(|it| !it.message.record.is_erased());
    logged.sort_by_key(|it| (it.partition, it.offset));
    let mut described = Vec::new();
    let runs: Vec<_> = logged.chunk_by(|one, next| one.partition == next.partition).collect();
    for run in runs {
        let Some(view) = PartitionView::new(snapshot, partitions[run[0].partition].clone()) else {
            continue;
        };
        let messages =
            run.iter().map(|it| (Location::Log(it.offset), it.message.clone())).collect();
        for (inspected, logged) in view.inspect(session, messages).await?.iter().zip(run) {
            described.push((logged.sort_key(), inspected.describe(&view, viewpoint)?));
        }
    }
    described.sort_by_key(|(sort_key, _)| *sort_key);
    Ok(described.into_iter().map(|(_, message)| message).collect())
}
