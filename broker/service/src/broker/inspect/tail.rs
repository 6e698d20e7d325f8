//! Reading the ends of logs, without a cursor of a group and so without consuming.

use std::{cmp::Reverse, ops::Range, time::Instant};

use rowmq_api::{Found, Invalid, Search, StoredMessage, Tail};
use rowmq_commit::{Result, Snapshot};
use rowmq_engine::{Millis, Offset};
use rowmq_store::{Partition, Session, Stored};

use super::{PAGE_BYTES, PAGE_TIME, case::Place, criteria::Criteria, site::Site};
use crate::broker::{Broker, Caller};

const MESSAGES: u32 = 10;

struct Logged {
    appended_at: Millis,
    /// Its partition's place in the list.
    partition: usize,
    offset: Offset,
    message: Stored,
}

impl Logged {
    fn order(&self) -> (Millis, usize, Offset) {
        (self.appended_at, self.partition, self.offset)
    }
}

impl Broker {
    /// The messages are in the order in which they joined their logs.
    pub async fn tail(&self, caller: &Caller, tail: &Tail) -> Result<Found> {
        let (_turn, mut session, snapshot) = self.storage.browse().await?;
        let mut search = Search::default();
        search.topic.clone_from(&tail.topic);
        let criteria = Criteria::new(&search, &snapshot, caller.scope(&snapshot.catalog)?)?;
        let partitions = session.partitions(criteria.partitions).await?;
        let limit = tail.limit.unwrap_or(MESSAGES) as usize;
        let (logged, reached) = match &tail.cursor {
            Some(cursor) => {
                since(&mut session, &partitions, parse(cursor, &partitions)?, limit).await?
            }
            None => (
                newest(&mut session, &partitions, limit).await?,
                partitions.iter().map(|it| it.head).collect(),
            ),
        };
        let mut found = Found::default();
        found.messages = describe(&mut session, &snapshot, &partitions, logged).await?;
        let numbers = partitions.first().map(|first| first.id).into_iter().chain(reached);
        found.next =
            tail.topic.as_ref().map(|_| Vec::from_iter(numbers.map(|it| it.to_string())).join("."));
        Ok(found)
    }
}

/// A cursor is the topic's id, and then an offset for each partition.
fn parse(cursor: &str, partitions: &[Partition]) -> Result<Vec<Offset>, Invalid> {
    let numbers: Result<Vec<i64>, _> =
        cursor.split('.').take(partitions.len() + 2).map(str::parse).collect();
    match (numbers.unwrap_or_default().split_first(), partitions.first()) {
        (Some((id, offsets)), Some(first))
            if *id == first.id && offsets.len() == partitions.len() =>
        {
            Ok(offsets.to_vec())
        }
        _ => Err(Invalid::new("cursor", "is not from this topic; start again without it")),
    }
}

/// Goes from the partition that was written last, until no other can have a newer message.
async fn newest(
    session: &mut Session,
    partitions: &[Partition],
    limit: usize,
) -> Result<Vec<Logged>> {
    /// These many are read however slow the database is.
    const SHARE: usize = 8;
    let mut written: Vec<_> =
        partitions.iter().enumerate().filter(|(_, it)| it.head > it.tail).collect();
    written.sort_by_key(|(_, partition)| Reverse(partition.appended_at));
    let (started, mut found) = (Instant::now(), Vec::<Logged>::new());
    for (done, (index, partition)) in written.into_iter().enumerate() {
        let is_older = found.len() == limit
            && found.last().is_none_or(|it| it.appended_at >= partition.appended_at);
        if is_older || (done >= SHARE && !found.is_empty() && started.elapsed() > PAGE_TIME / 2) {
            break;
        }
        let wanted = partition.tail.max(partition.head - limit as i64)..partition.head;
        // One read takes only so many bytes, and those must be the last ones.
        let extents = session.extents(partition.id, wanted.clone()).await?;
        let first =
            extents.iter().find(|it| partition.head_bytes - it.end_bytes < PAGE_BYTES as i64 / 2);
        let start = first.map_or(wanted.start, |it| it.offsets.start.max(wanted.start));
        found.extend(read(session, partition, index, start..wanted.end).await?);
        found.sort_by_key(|it| Reverse(it.order()));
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

/// The messages from `offsets` on, and the offsets after them.
async fn since(
    session: &mut Session,
    partitions: &[Partition],
    mut offsets: Vec<Offset>,
    limit: usize,
) -> Result<(Vec<Logged>, Vec<Offset>)> {
    let (mut found, mut bytes) = (Vec::new(), 0);
    // Each answer starts elsewhere, so that a busy partition does not hide the others.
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
    let rows = session.rows(partition.id, offsets.clone()).await?;
    let all = rows.into_iter().flat_map(|row| row.offsets().zip(row.messages));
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
) -> Result<Vec<StoredMessage>> {
    logged.retain(|it| !it.message.record.is_erased());
    logged.sort_by_key(|it| (it.partition, it.offset));
    let mut described = Vec::new();
    let runs: Vec<_> = logged.chunk_by(|one, next| one.partition == next.partition).collect();
    for run in runs {
        let Some(site) = Site::new(snapshot, partitions[run[0].partition].clone()) else {
            continue;
        };
        let messages = run.iter().map(|it| (Place::Log(it.offset), it.message.clone())).collect();
        for (case, logged) in site.cases(session, messages).await?.iter().zip(run) {
            described.push((logged.order(), case.describe(&site, None)?));
        }
    }
    described.sort_by_key(|(order, _)| *order);
    Ok(described.into_iter().map(|(_, message)| message).collect())
}
