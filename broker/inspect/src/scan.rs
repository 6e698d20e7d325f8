//! Scans for the messages of a search in bounded steps. Another request can continue the scan.
//!
//! In each partition the scan reads first the undecided messages, if they are wanted, then the
//! delayed messages, then the messages that have a copy (a dead letter or a replay), and last the
//! rest of the log.

use std::{collections::VecDeque, ops::Range, sync::Arc, time::Instant};

use rowmq_api::{Invalid, MessageId, Status};
use rowmq_commit::{Result, Snapshot};
use rowmq_engine::{Millis, Offset};
use rowmq_store::{
    CursorId, DelayedPosition, LogRow, PartitionId, PreparedMessage, Session, StoredMessage,
    original_offset,
};

use crate::{
    PAGE_TIME,
    criteria::Criteria,
    message::{InspectedMessage, Location},
    partition::PartitionView,
    position::{BEFORE_ALL, Position, Stage},
};

/// The number of messages whose status is derived together.
const CHUNK: usize = 1024;
/// The number of offsets in the first read of a log, and the maximum for later reads.
const READ_SIZE: Range<i64> = 256..16_384;
/// The number of offsets that one step searches for a segment that may match.
const SEARCH_OFFSETS: i64 = 1 << 18;
/// A request scans at least this many messages however slow the database is, so that a small
/// selection never takes two requests.
const MIN_WORK: i64 = 4096;
/// The cost of a step itself, counted in messages.
const STEP_WORK: i64 = 64;

/// A message that has been read, and the stage at which the scan continues after it.
type Candidate = (Location, StoredMessage, Stage);

pub struct Scan<'a> {
    criteria: &'a Criteria<'a>,
    snapshot: &'a Snapshot,
    /// The current partition and those after it.
    partitions: &'a [PartitionId],
    stage: Stage,
    view: Option<Arc<PartitionView>>,
    /// The ranges of the current log that may match according to the summaries, and the offset up
    /// to which the summaries were checked.
    probed: (VecDeque<Range<Offset>>, Offset),
    /// The number of offsets in the next read of a log.
    read_size: i64,
    /// The work done so far, counted in messages.
    work: i64,
}

impl<'a> Scan<'a> {
    pub fn new(
        criteria: &'a Criteria<'a>,
        snapshot: &'a Snapshot,
        cursor: Option<&str>,
    ) -> Result<Self> {
        let start = cursor.map_or(Some(Position(PartitionId(0), Stage::FIRST)), Position::parse);
        let Position(id, stage) = start.ok_or_else(|| {
            Invalid::new("cursor", "is not a position; send the previous answer's next")
        })?;
        let partitions = &criteria.partitions[criteria.partitions.partition_point(|it| *it < id)..];
        let stage = if partitions.first() == Some(&id) { stage } else { Stage::FIRST };
        let (view, probed) = Default::default();
        Ok(Self {
            criteria,
            snapshot,
            partitions,
            stage,
            view,
            probed,
            read_size: READ_SIZE.start,
            work: 0,
        })
    }

    /// Whether a request that began at `started` should stop, and leave the rest to the next
    /// request.
    pub fn may_pause(&self, started: Instant) -> bool {
        self.work >= MIN_WORK && started.elapsed() >= PAGE_TIME
    }

    /// The position to continue from, or `None` if the scan is complete.
    pub fn position(&self) -> Option<String> {
        let is_done = self.stage == Stage::Done && self.partitions.len() == 1;
        self.partitions.first().filter(|_| !is_done).map(|id| Position(*id, self.stage).to_string())
    }

    /// Finds up to `wanted` messages. A step may find none. Returns `None` when the scan is
    /// complete.
    pub async fn step(
        &mut self,
        session: &mut Session,
        wanted: usize,
    ) -> Result<Option<(Arc<PartitionView>, Vec<InspectedMessage>)>> {
        let Some(view) = self.current_partition(session).await? else { return Ok(None) };
        let status = self.criteria.status();
        if !self.criteria.with_undecided.contains(&view.partition.id)
            && matches!(self.stage, Stage::Prepared { .. })
        {
            self.stage = Stage::DELAYED;
        }
        let (candidates, next_stage) = match (self.stage, status) {
            (Stage::Prepared { after }, _) => prepared(session, &view, after).await?,
            (Stage::Delayed { after }, None | Some(Status::Delayed)) => {
                delayed(session, &view, after).await?
            }
            (Stage::Delayed { .. }, _) => (Vec::new(), Stage::COPIES),
            (_, Some(Status::Delayed))
            | (Stage::Log { .. }, Some(Status::Dead))
            | (Stage::Done, _) => (Vec::new(), Stage::Done),
            (Stage::Copies { .. }, Some(status)) if status.is_settled() => (Vec::new(), Stage::LOG),
            (Stage::Copies { cursor, after }, _) => {
                self.copies(session, &view, cursor, after).await?
            }
            (Stage::Log { from }, _) => self.log(session, &view, from).await?,
        };
        self.work += STEP_WORK
            + match (self.stage, next_stage) {
                (Stage::Log { from }, Stage::Log { from: to }) => {
                    // `from` may come from the client, so the difference could overflow.
                    to.0.saturating_sub(from.0).min(MIN_WORK)
                }
                _ => candidates.len() as i64,
            };
        let mut matching = Vec::new();
        for candidate in candidates {
            if self.criteria.matches_content(&candidate.1)? {
                matching.push(candidate);
            }
        }

        let mut found = Vec::new();
        for chunk in matching.chunks(if status.is_some() { CHUNK } else { wanted.clamp(1, CHUNK) })
        {
            let messages = chunk.iter().map(|(location, message, _)| (*location, message.clone()));
            for (inspected, (_, _, after)) in
                view.inspect(session, messages.collect()).await?.into_iter().zip(chunk)
            {
                if self.criteria.matches_status(&inspected)
                    && self.is_reported_at(&inspected, *after)
                {
                    found.push(inspected);
                }
                if found.len() >= wanted {
                    self.stage = *after;
                    return Ok(Some((view, found)));
                }
            }
        }
        self.stage = next_stage;
        Ok(Some((view, found)))
    }

    /// Whether to report the message at this stage. A message with copies is reported once, at its
    /// first copy.
    fn is_reported_at(&self, inspected: &InspectedMessage, stage: Stage) -> bool {
        let first = inspected
            .statuses_in(self.criteria.group())
            .find_map(|in_group| in_group.copies.first());
        match stage {
            Stage::Copies { cursor, after } => {
                first.is_some_and(|it| (it.cursor, it.offset) == (cursor, after))
            }
            _ => first.is_none(),
        }
    }

    /// Returns the partition to scan. Partitions of topics that have been deleted are skipped.
    async fn current_partition(
        &mut self,
        session: &mut Session,
    ) -> Result<Option<Arc<PartitionView>>> {
        while let Some((id, later)) = self.partitions.split_first() {
            if self.stage != Stage::Done && self.view.is_none() {
                self.view = PartitionView::open(session, self.snapshot, *id).await?.map(Arc::new);
            }
            if self.stage != Stage::Done && self.view.is_some() {
                break;
            }
            (self.partitions, self.stage) = (later, Stage::FIRST);
            (self.view, self.probed) = Default::default();
        }
        Ok(self.view.clone())
    }

    async fn copies(
        &self,
        session: &mut Session,
        view: &PartitionView,
        first: CursorId,
        after: Offset,
    ) -> Result<(Vec<Candidate>, Stage)> {
        let readers = view.progress(session, self.criteria.group()).await?;
        let next = readers.iter().find(|(reader, progress)| {
            reader.cursor >= first && progress.dead + progress.in_lanes + progress.in_flight > 0
        });
        let Some(cursor) = next.map(|(reader, _)| reader.cursor) else {
            return Ok((Vec::new(), Stage::LOG));
        };
        let mut copies = session
            .list_copied_messages_after(
                cursor,
                if cursor == first { after } else { BEFORE_ALL },
                CHUNK,
            )
            .await?;
        restore_originals(session, view, &mut copies).await?;
        let candidate = |(after, message)| {
            (Location::Log(original_offset(after)), message, Stage::Copies { cursor, after })
        };
        let candidates: Vec<Candidate> = copies.into_iter().map(candidate).collect();
        let next_stage = candidates
            .last()
            .map_or(Stage::Copies { cursor: cursor + 1, after: BEFORE_ALL }, |it| it.2);
        Ok((candidates, next_stage))
    }

    async fn log(
        &mut self,
        session: &mut Session,
        view: &PartitionView,
        mut from: Offset,
    ) -> Result<(Vec<Candidate>, Stage)> {
        let (id, stored) = (view.partition.id, view.partition.tail..view.partition.head);
        if from == Offset(0) && self.criteria.times.start > Millis(0) {
            // A message is appended no earlier than it is published, so skip what was appended
            // before the start time.
            let first = session
                .find_log_position_by_time(id, stored.clone(), self.criteria.times.start)
                .await?;
            from = first.map_or(stored.end, |position| position.offset);
        }
        let offsets = self.by_status(session, view, from.max(stored.start)..stored.end).await?;
        if offsets.is_empty() {
            return Ok((Vec::new(), Stage::Done));
        }
        let offsets = self.by_term(session, id, offsets).await?;
        let end = offsets.end.min(offsets.start + SEARCH_OFFSETS);
        let first =
            session.find_log_row(id, offsets.start..end, self.criteria.row_filter()).await?;
        let Some(first) = first.filter(|first| *first < end) else {
            return Ok((Vec::new(), Stage::Log { from: end }));
        };

        let mut candidates = Vec::new();
        for row in session.list_log_rows(id, first..end.min(first + self.read_size)).await? {
            let messages = row
                .offsets()
                .start
                .up_to(row.offsets().end)
                .zip(row.messages)
                .filter(|(offset, _)| *offset >= first);
            candidates.extend(
                messages.map(|(at, (_, it))| (Location::Log(at), it, Stage::Log { from: at + 1 })),
            );
        }
        self.read_size = READ_SIZE.end.min(4 * self.read_size);
        let next_stage = candidates.last().map_or(Stage::Log { from: first + 1 }, |it| it.2);
        Ok((candidates, next_stage))
    }

    /// Narrows `offsets` to the first range that may have a message with the wanted status,
    /// according to the cursors.
    async fn by_status(
        &self,
        session: &mut Session,
        view: &PartitionView,
        offsets: Range<Offset>,
    ) -> Result<Range<Offset>> {
        if !self.criteria.excludes_settled() || view.readers.is_empty() {
            return Ok(offsets);
        }
        let (mut start, mut end) = (Offset::NEVER, Offset(0));
        for (reader, progress) in view.progress(session, self.criteria.group()).await? {
            let part = match self.criteria.status() {
                Some(Status::InFlight) if progress.in_flight > 0 => progress.floor..progress.next,
                Some(Status::Retrying) if progress.retrying > 0 => {
                    let next =
                        session.find_retrying_lane(reader.cursor, offsets.start, view.now).await?;
                    next.unwrap_or(Offset::NEVER)..progress.next
                }
                status @ (None | Some(Status::Ready)) => {
                    let mut first = if status.is_none() { progress.floor } else { progress.next };
                    if progress.in_lanes > 0 {
                        first =
                            first.min(session.get_lane_floors(reader.cursor, view.now).await?.all);
                    }
                    first..Offset::NEVER
                }
                _ => continue,
            };
            (start, end) = (start.min(part.start), end.max(part.end));
        }
        Ok(start.max(offsets.start)..end.min(offsets.end))
    }

    /// Narrows `offsets` to the first range that may have the wanted key or tag. An empty range
    /// only means that nothing before it matches.
    async fn by_term(
        &mut self,
        session: &mut Session,
        id: PartitionId,
        offsets: Range<Offset>,
    ) -> Result<Range<Offset>> {
        let Some(term) = self.criteria.term() else { return Ok(offsets) };
        if offsets.start >= self.probed.1 {
            let end = session.get_maintenance_state(id).await?.summarised_to.min(offsets.end);
            if offsets.start >= end {
                return Ok(offsets);
            }
            let matches = session.search_summaries(id, offsets.start..end, term).await?;
            self.probed = (matches.ranges.into(), matches.checked_to);
        }
        let (parts, end) = &mut self.probed;
        while parts.pop_front_if(|part| part.end <= offsets.start).is_some() {}
        Ok(parts.front().map_or(*end..*end, |part| part.start.max(offsets.start)..part.end))
    }
}

/// Replaces edited copies with the messages in the log, because a copy may be one group's alone.
async fn restore_originals(
    session: &mut Session,
    view: &PartitionView,
    copies: &mut [(Offset, StoredMessage)],
) -> Result<()> {
    let mut row = None::<LogRow>;
    for (offset, message) in copies {
        let offset = original_offset(*offset);
        if offset < view.partition.tail || !message.record.is_edited()? {
            continue;
        }
        if !row.as_ref().is_some_and(|row| row.offsets().contains(&offset)) {
            row = session.list_log_rows(view.partition.id, offset..offset + 1).await?.pop();
        }
        if let Some(original) = row.as_mut().and_then(|row| row.get_mut(offset)) {
            message.clone_from(original);
        }
    }
    Ok(())
}

async fn prepared(
    session: &mut Session,
    view: &PartitionView,
    after: MessageId,
) -> Result<(Vec<Candidate>, Stage)> {
    let found = session.list_prepared_messages_after(view.topic.id, after, CHUNK).await?;
    let candidate = |PreparedMessage { message, .. }| {
        let stage = Stage::Prepared { after: message.id };
        (Location::Prepared, message, stage)
    };
    let candidates: Vec<Candidate> = found.into_iter().map(candidate).collect();
    let next_stage = candidates.last().map_or(Stage::DELAYED, |it| it.2);
    Ok((candidates, next_stage))
}

async fn delayed(
    session: &mut Session,
    view: &PartitionView,
    after: DelayedPosition,
) -> Result<(Vec<Candidate>, Stage)> {
    let mut candidates: Vec<Candidate> = Vec::new();
    if view.partition.delayed_count > 0 {
        for it in session.list_delayed_after(view.partition.id, after, CHUNK).await? {
            let (location, after) = (Location::of_delayed(&it), it.position());
            candidates.push((location, it.message, Stage::Delayed { after }));
        }
    }
    let next_stage = candidates.last().map_or(Stage::COPIES, |it| it.2);
    Ok((candidates, next_stage))
}
