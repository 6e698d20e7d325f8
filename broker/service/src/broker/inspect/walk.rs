//! Getting to the messages of a search in bounded steps, which another request can carry on.
//!
//! In each partition come first the delayed messages, then those that have a copy as a dead letter
//! or a replay, and last the rest of the log.

use std::{collections::VecDeque, fmt, ops::Range, sync::Arc, time::Instant};

use rowmq_api::{Invalid, Status};
use rowmq_commit::{Result, Snapshot};
use rowmq_engine::{Millis, NEVER, Offset};
use rowmq_store::{CursorId, PartitionId, Session, Stored, home_of};

use super::{
    PAGE_TIME,
    case::{Case, Place},
    criteria::Criteria,
    site::Site,
};

/// The messages whose status is worked out together.
const CHUNK: usize = 1024;
/// The offsets of the first read of a log, and of the later ones at most.
const REACH: Range<i64> = 256..16_384;
/// The offsets that one step looks through for a row worth reading.
const SKIPPED: i64 = 1 << 18;
/// The messages that a request passes however slow the database is, so that a small selection never
/// takes two. A step counts for `STEP_WORK` more.
const SHARE: i64 = 4096;
const STEP_WORK: i64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Delayed { after: (Millis, i64, i64) },
    Copies { cursor: CursorId, after: Offset },
    Log { from: Offset },
    Over,
}

impl Stage {
    const DELAYED: Self = Self::Delayed { after: (0, 0, 0) };
    const COPIES: Self = Self::Copies { cursor: 0, after: -1 };
    const LOG: Self = Self::Log { from: 0 };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Position(PartitionId, Stage);

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            // Brokers of 0.1.0 take only two numbers here. An arrival other than 0 is unique, so it
            // stands in for the message's id, as a negative number.
            Self(id, Stage::Delayed { after: (due_at, arrival, last) }) => {
                write!(f, "{id}.0.{due_at}.{}", if arrival > 0 { -arrival } else { last })
            }
            Self(id, Stage::Copies { cursor, after }) => write!(f, "{id}.1.{cursor}.{after}"),
            Self(id, Stage::Log { from }) => write!(f, "{id}.2.{from}"),
            Self(id, Stage::Over) => write!(f, "{id}"),
        }
    }
}

impl Position {
    fn parse(text: &str) -> Option<Self> {
        let numbers: Vec<i64> =
            text.splitn(5, '.').map(str::parse).collect::<Result<_, _>>().ok()?;
        Some(match numbers[..] {
            [id, 0, due_at, last] if last >= 0 => {
                Self(id, Stage::Delayed { after: (due_at, 0, last) })
            }
            [id, 0, due_at, arrival] => {
                Self(id, Stage::Delayed { after: (due_at, arrival.checked_neg()?, i64::MAX) })
            }
            [id, 1, cursor, after] => Self(id, Stage::Copies { cursor, after }),
            [id, 2, from] => Self(id, Stage::Log { from }),
            [id] => Self(id, Stage::Over),
            _ => return None,
        })
    }
}

/// A message that has been read, and the stage that comes after it.
type Candidate = (Place, Stored, Stage);

pub(super) struct Walk<'a> {
    criteria: &'a Criteria<'a>,
    snapshot: &'a Snapshot,
    /// The present one, and those after it.
    partitions: &'a [PartitionId],
    stage: Stage,
    site: Option<Arc<Site>>,
    /// The parts of this log that the summaries leave to be read, and how far they were probed.
    probed: (VecDeque<Range<Offset>>, Offset),
    reach: i64,
    work: i64,
}

impl<'a> Walk<'a> {
    pub fn new(
        criteria: &'a Criteria<'a>,
        snapshot: &'a Snapshot,
        cursor: Option<&str>,
    ) -> Result<Self> {
        let start = cursor.map_or(Some(Position(0, Stage::DELAYED)), Position::parse);
        let Position(id, stage) = start.ok_or_else(|| {
            Invalid::new("cursor", "is not a position; send the previous answer's next")
        })?;
        let partitions = &criteria.partitions[criteria.partitions.partition_point(|it| *it < id)..];
        let stage = if partitions.first() == Some(&id) { stage } else { Stage::DELAYED };
        let (site, probed) = Default::default();
        Ok(Self {
            criteria,
            snapshot,
            partitions,
            stage,
            site,
            probed,
            reach: REACH.start,
            work: 0,
        })
    }

    /// Whether a request that began at `started` should leave the rest to the next.
    pub fn may_pause(&self, started: Instant) -> bool {
        self.work >= SHARE && started.elapsed() >= PAGE_TIME
    }

    /// The cursor to carry on from, unless all has been seen.
    pub fn position(&self) -> Option<String> {
        let is_over = self.stage == Stage::Over && self.partitions.len() == 1;
        self.partitions.first().filter(|_| !is_over).map(|id| Position(*id, self.stage).to_string())
    }

    /// Finds up to `wanted` messages, or perhaps none yet. Returns nothing at the end.
    pub async fn step(
        &mut self,
        session: &mut Session,
        wanted: usize,
    ) -> Result<Option<(Arc<Site>, Vec<Case>)>> {
        let Some(site) = self.site(session).await? else { return Ok(None) };
        let status = self.criteria.status();
        let (candidates, then) = match (self.stage, status) {
            (Stage::Delayed { after }, None | Some(Status::Delayed)) => {
                delayed(session, &site, after).await?
            }
            (Stage::Delayed { .. }, _) => (Vec::new(), Stage::COPIES),
            (_, Some(Status::Delayed))
            | (Stage::Log { .. }, Some(Status::Dead))
            | (Stage::Over, _) => (Vec::new(), Stage::Over),
            (Stage::Copies { .. }, Some(status)) if status.is_settled() => (Vec::new(), Stage::LOG),
            (Stage::Copies { cursor, after }, _) => {
                self.copies(session, &site, cursor, after).await?
            }
            (Stage::Log { from }, _) => self.log(session, &site, from).await?,
        };
        self.work += STEP_WORK
            + match (self.stage, then) {
                (Stage::Log { from }, Stage::Log { from: to }) => {
                    to.saturating_sub(from).min(SHARE)
                }
                _ => candidates.len() as i64,
            };
        let mut admitted = Vec::new();
        for candidate in candidates {
            if self.criteria.admit(&candidate.1)? {
                admitted.push(candidate);
            }
        }

        let mut found = Vec::new();
        for chunk in admitted.chunks(if status.is_some() { CHUNK } else { wanted.clamp(1, CHUNK) })
        {
            let messages = chunk.iter().map(|(place, message, _)| (*place, message.clone()));
            for (case, (_, _, after)) in
                site.cases(session, messages.collect()).await?.into_iter().zip(chunk)
            {
                if self.criteria.match_status(&case) && self.is_its_turn(&case, *after) {
                    found.push(case);
                }
                if found.len() >= wanted {
                    self.stage = *after;
                    return Ok(Some((site, found)));
                }
            }
        }
        self.stage = then;
        Ok(Some((site, found)))
    }

    /// A message with copies is shown once, at the first of them.
    fn is_its_turn(&self, case: &Case, stage: Stage) -> bool {
        let first = case.stands_of(self.criteria.group()).find_map(|stand| stand.copies.first());
        match stage {
            Stage::Copies { cursor, after } => {
                first.is_some_and(|it| (it.cursor, it.offset) == (cursor, after))
            }
            _ => first.is_none(),
        }
    }

    /// The partition to work on. Topics that have been deleted meanwhile are left out.
    async fn site(&mut self, session: &mut Session) -> Result<Option<Arc<Site>>> {
        while let Some((id, later)) = self.partitions.split_first() {
            if self.stage != Stage::Over && self.site.is_none() {
                self.site = Site::open(session, self.snapshot, *id).await?.map(Arc::new);
            }
            if self.stage != Stage::Over && self.site.is_some() {
                break;
            }
            (self.partitions, self.stage) = (later, Stage::DELAYED);
            (self.site, self.probed) = Default::default();
        }
        Ok(self.site.clone())
    }

    async fn copies(
        &self,
        session: &mut Session,
        site: &Site,
        first: CursorId,
        after: Offset,
    ) -> Result<(Vec<Candidate>, Stage)> {
        let readers = site.survey(session, self.criteria.group()).await?;
        let next = readers.iter().find(|(reader, progress)| {
            reader.cursor >= first && progress.dead + progress.aside + progress.in_flight > 0
        });
        let Some(cursor) = next.map(|(reader, _)| reader.cursor) else {
            return Ok((Vec::new(), Stage::LOG));
        };
        let copies =
            session.copies_after(cursor, if cursor == first { after } else { -1 }, CHUNK).await?;
        let candidate = |(after, message)| {
            (Place::Log(home_of(after)), message, Stage::Copies { cursor, after })
        };
        let candidates: Vec<Candidate> = copies.into_iter().map(candidate).collect();
        let then =
            candidates.last().map_or(Stage::Copies { cursor: cursor + 1, after: -1 }, |it| it.2);
        Ok((candidates, then))
    }

    async fn log(
        &mut self,
        session: &mut Session,
        site: &Site,
        mut from: Offset,
    ) -> Result<(Vec<Candidate>, Stage)> {
        let (id, stored) = (site.partition.id, site.partition.tail..site.partition.head);
        if from == 0 && self.criteria.times.start > 0 {
            // Nothing joins the log before it is published.
            let first = session.first_since(id, stored.clone(), self.criteria.times.start).await?;
            from = first.map_or(stored.end, |(offset, _)| offset);
        }
        let offsets = self.by_status(session, site, from.max(stored.start)..stored.end).await?;
        if offsets.is_empty() {
            return Ok((Vec::new(), Stage::Over));
        }
        let offsets = self.by_term(session, id, offsets).await?;
        let end = offsets.end.min(offsets.start + SKIPPED);
        let first = session.first_sought(id, offsets.start..end, self.criteria.sought()).await?;
        let Some(first) = first.filter(|first| *first < end) else {
            return Ok((Vec::new(), Stage::Log { from: end }));
        };

        let mut candidates = Vec::new();
        for row in session.rows(id, first..end.min(first + self.reach)).await? {
            let messages = row.offsets().zip(row.messages).filter(|(offset, _)| *offset >= first);
            candidates.extend(
                messages.map(|(at, (_, it))| (Place::Log(at), it, Stage::Log { from: at + 1 })),
            );
        }
        self.reach = REACH.end.min(4 * self.reach);
        let then = candidates.last().map_or(Stage::Log { from: first + 1 }, |it| it.2);
        Ok((candidates, then))
    }

    /// The first part of `offsets` in which the cursors allow a message of the wanted status.
    async fn by_status(
        &self,
        session: &mut Session,
        site: &Site,
        offsets: Range<Offset>,
    ) -> Result<Range<Offset>> {
        let status = self.criteria.status().filter(|status| !status.is_settled());
        let Some(status) = status.filter(|_| !site.readers.is_empty()) else { return Ok(offsets) };
        let (mut start, mut end) = (NEVER, 0);
        for (reader, progress) in site.survey(session, self.criteria.group()).await? {
            let part = match status {
                Status::InFlight if progress.in_flight > 0 => progress.floor..progress.next,
                Status::Retrying if progress.retrying > 0 => {
                    let next =
                        session.next_retrying(reader.cursor, offsets.start, site.now).await?;
                    next.unwrap_or(NEVER)..progress.next
                }
                Status::Ready if progress.aside > 0 => {
                    progress.next.min(session.lane_floors(reader.cursor, site.now).await?.0)..NEVER
                }
                Status::Ready => progress.next..NEVER,
                _ => continue,
            };
            (start, end) = (start.min(part.start), end.max(part.end));
        }
        Ok(start.max(offsets.start)..end.min(offsets.end))
    }

    /// The first part of `offsets` that may have the wanted key or tag. An empty one says only
    /// that nothing is before it.
    async fn by_term(
        &mut self,
        session: &mut Session,
        id: PartitionId,
        offsets: Range<Offset>,
    ) -> Result<Range<Offset>> {
        let Some(term) = self.criteria.term() else { return Ok(offsets) };
        if offsets.start >= self.probed.1 {
            let end = session.upkeep(id).await?.summarised.min(offsets.end);
            if offsets.start >= end {
                return Ok(offsets);
            }
            let (parts, end) = session.probe(id, offsets.start..end, term).await?;
            self.probed = (parts.into(), end);
        }
        let (parts, end) = &mut self.probed;
        while parts.pop_front_if(|part| part.end <= offsets.start).is_some() {}
        Ok(parts.front().map_or(*end..*end, |part| part.start.max(offsets.start)..part.end))
    }
}

async fn delayed(
    session: &mut Session,
    site: &Site,
    after: (Millis, i64, i64),
) -> Result<(Vec<Candidate>, Stage)> {
    let mut candidates: Vec<Candidate> = Vec::new();
    if site.partition.delayed_count > 0 {
        for it in session.delayed_after(site.partition.id, after, CHUNK).await? {
            let (place, after) = (Place::of_delayed(&it), it.position());
            candidates.push((place, it.message, Stage::Delayed { after }));
        }
    }
    let then = candidates.last().map_or(Stage::COPIES, |it| it.2);
    Ok((candidates, then))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_round_trips_and_other_text_is_refused() {
        let arrived = Stage::Delayed { after: (5, 3, i64::MAX) };
        for stage in [Stage::DELAYED, arrived, Stage::COPIES, Stage::Log { from: 9 }, Stage::Over] {
            assert_eq!(Position::parse(&Position(7, stage).to_string()), Some(Position(7, stage)));
        }
        for text in ["", "7.", "7.3.1", "7.2.x", "7.0.1.1.1"] {
            assert_eq!(Position::parse(text), None, "{text}");
        }
    }
}
