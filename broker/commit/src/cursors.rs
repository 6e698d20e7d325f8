//! The cursors that a round has locked: the shell around the engine, which feeds it and stores
//! what it decides.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use rowmq_api::Mode;
use rowmq_engine::{
    Changes, Cursor, Death, KEPT_AHEAD, LaneId, LogEntry, Need, Offset, Ticket, next_serial,
};
use rowmq_store::{
    Catalog, CursorId, CursorRow, DeadRow, Error as StoreError, Feed, Group, PartitionId, Result,
    Segment, Stored, Topic,
};

use crate::{
    View,
    caches::Caches,
    round::{Round, catalog_changed},
};

/// A read of the log brings in at least this many messages, for the receives that follow.
const READ_AHEAD: i64 = 2048;
/// The bytes of messages that are looked at, or copied to the dead letters, in one step.
const STEP_BYTES: usize = 8 << 20;

pub(crate) struct Locked {
    pub id: CursorId,
    pub partition: PartitionId,
    pub cursor: Cursor,
    /// The end of the partition, as far as the round knows it.
    pub head: Offset,
    pub group_id: i64,
    revision: i64,
    edition: i64,
    rules: Rules,
}

impl Locked {
    /// Runs an operation of the engine to its end, fetching what it asks for.
    pub async fn run<T>(
        &mut self,
        round: &mut Round<'_>,
        mut operation: impl FnMut(&mut Cursor) -> Result<T, Need>,
    ) -> Result<T> {
        loop {
            match operation(&mut self.cursor) {
                Ok(result) => return Ok(result),
                Err(Need::Log { from, wanted }) => {
                    let entries = self.entries(round, from, wanted.max(KEPT_AHEAD)).await?;
                    self.cursor.supply_log(entries);
                }
                Err(Need::Expiries(tickets)) => {
                    let (ttl, mut expiries) = (self.rules.topic.spec.ttl, Vec::new());
                    for (ticket, message) in
                        tickets.iter().zip(self.messages(round, &tickets).await?)
                    {
                        expiries.push((ticket.offset, message.entry(ttl)?.terms.expires_at));
                    }
                    self.cursor.supply_expiries(expiries);
                }
                Err(need) => round.tx.supply(self.id, &mut self.cursor, need).await?,
            }
        }
    }

    /// Returns the last of the lanes that it has read, unless there were none above `after`.
    pub async fn update_retry_expiries(
        &mut self,
        round: &mut Round<'_>,
        after: LaneId,
    ) -> Result<Option<LaneId>> {
        let lanes = round.tx.lanes_after(self.id, after).await?;
        let retrying = lanes.iter().filter(|(_, it)| it.ends().any(|it| it.retry_at.is_some()));
        let (ids, now) = (Vec::from_iter(retrying.map(|(id, _)| *id)), round.now);
        self.run(round, |cursor| cursor.update_retry_expiries(&ids, now)).await?;
        Ok(lanes.last().map(|(id, _)| *id))
    }

    /// Up to `wanted` entries of the log, and at least one.
    async fn entries(
        &self,
        round: &mut Round<'_>,
        mut from: Offset,
        wanted: usize,
    ) -> Result<Vec<LogEntry>> {
        let to = from + wanted as i64;
        let view = View::new(&self.rules.group, &self.rules.topic)?;
        let (mut entries, mut bytes) = (Vec::new(), 0);
        while entries.is_empty() || (from < to.min(self.head) && bytes < STEP_BYTES) {
            let segment = round
                .segment(self.partition, self.edition, from..to.max(from + READ_AHEAD))
                .await?;
            for message in
                segment.from(from).unwrap_or_default().iter().take(wanted - entries.len())
            {
                bytes += Segment::room_for(&message.record);
                entries.push(view.entry(message)?);
            }
            from = segment.end_offset();
        }
        Ok(entries)
    }

    /// The messages that `tickets` stand for, in the same order.
    pub async fn messages(&self, round: &mut Round<'_>, tickets: &[Ticket]) -> Result<Vec<Stored>> {
        let replayed = tickets.iter().filter(|it| it.replayed).map(|it| it.offset).collect();
        let mut replays: HashMap<_, _> =
            round.tx.replays(self.id, replayed).await?.into_iter().collect();
        let replay = |ticket: &Ticket| ticket.replayed.then(|| replays.remove(&ticket.offset))?;
        let mut found: Vec<_> = tickets.iter().map(replay).collect();

        let logged = tickets.iter().enumerate().filter(|(_, ticket)| !ticket.replayed);
        let mut logged: Vec<_> = logged.map(|(place, ticket)| (ticket.offset, place)).collect();
        logged.sort_unstable();
        let mut rest = logged.as_slice();
        while let Some(&(first, _)) = rest.first() {
            let before = |end: Offset| rest.partition_point(|(offset, _)| *offset < end);
            let (last, _) = rest[before(first + READ_AHEAD) - 1];
            let segment = round.segment(self.partition, self.edition, first..last + 1).await?;
            let (inside, later) = rest.split_at(before(segment.end_offset()));
            for &(offset, place) in inside {
                found[place] = segment.from(offset).and_then(<[_]>::first).cloned();
            }
            rest = later;
        }
        found.into_iter().map(|message| message.ok_or(StoreError::Damaged("message"))).collect()
    }

    async fn bury(&self, round: &mut Round<'_>, mut deaths: &[Death]) -> Result<()> {
        while !deaths.is_empty() {
            let mut bytes = 0;
            let fitting = deaths.iter().take_while(|death| {
                bytes += death.ticket.size as usize;
                bytes <= STEP_BYTES
            });
            let (step, rest) = deaths.split_at(fitting.count().max(1));
            let tickets: Vec<_> = step.iter().map(|death| death.ticket).collect();
            let messages = self.messages(round, &tickets).await?;
            let row = |(Death { ticket, reason }, message): (&Death, Stored)| {
                let (offset, attempts, reason) = (ticket.offset, ticket.failures, reason.clone());
                DeadRow { offset, dead_at: round.now, attempts, reason, message }
            };
            let rows: Vec<_> = step.iter().zip(messages).map(row).collect();
            round.tx.bury(self.id, &rows).await?;
            deaths = rest;
        }
        Ok(())
    }
}

#[derive(Default)]
pub(crate) struct Cursors(pub BTreeMap<CursorId, Locked>);

/// What must be known of a cursor to lock it.
#[derive(Clone)]
pub(crate) struct Wanted {
    pub rules: Rules,
    pub head: Offset,
}

/// How a cursor reads its log.
#[derive(Clone)]
pub(crate) struct Rules {
    mode: Mode,
    group: Arc<Group>,
    topic: Arc<Topic>,
}

impl Rules {
    pub fn of(catalog: &Catalog, group: &Arc<Group>, feed: &Feed) -> Result<Self> {
        let topic = catalog.topics.get(&feed.topic).ok_or(StoreError::Damaged("topic"))?;
        Ok(Self { mode: feed.mode, group: group.clone(), topic: topic.clone() })
    }

    /// Whether the group and the topic are the same in `catalog`.
    fn hold_in(&self, catalog: &Catalog) -> bool {
        catalog.groups.get(&self.group.name).is_some_and(|it| it.revision == self.group.revision)
            && catalog
                .topics
                .get(&self.topic.name)
                .is_some_and(|it| it.revision == self.topic.revision)
    }

    fn revision(&self) -> i64 {
        self.group.revision.max(self.topic.revision)
    }
}

impl Cursors {
    /// Takes the round's last locks that it can wait long for, and then has it [check](Round::recheck)
    /// what it read before them.
    pub async fn lock(round: &mut Round<'_>, wanted: BTreeMap<CursorId, Wanted>) -> Result<Self> {
        let ids: Vec<_> = wanted.keys().copied().collect();
        let rows = round.tx.lock_cursors(ids).await?;
        if rows.len() != wanted.len() {
            return Err(catalog_changed());
        }
        if let Some(newer) = round.recheck(!rows.is_empty()).await?
            && !wanted.values().all(|it| it.rules.hold_in(&newer))
        {
            return Err(catalog_changed());
        }
        let mut cursors = Self::default();
        for mut row in rows {
            round.tx.rewind_cursor(&mut row, round.now).await?;
            let CursorRow { id, group_id, partition, revision, edition, progress, ledger } = row;
            let Wanted { rules, head } = wanted.get(&id).cloned().ok_or_else(catalog_changed)?;
            let version = (revision, rules.revision());
            let mut cursor = match round.caches.take_cursor(id) {
                // Revisions follow the clock, so one can be used again after it has stepped back.
                Some((cached, it)) if cached == version && it.matches(&progress, &ledger) => it,
                Some((_, cursor)) => cursor.refresh(progress, ledger),
                None => Cursor::new(rules.mode, progress, ledger),
            };
            cursor.set_topic_has_ttl(rules.topic.spec.ttl.is_some());
            cursors.0.insert(
                id,
                Locked { id, partition, cursor, head, group_id, revision, edition, rules },
            );
        }
        Ok(cursors)
    }

    /// Says whether any had changed.
    pub async fn save(&mut self, round: &mut Round<'_>) -> Result<bool> {
        let mut rows = Vec::new();
        let mut all: Vec<(CursorId, Changes)> = Vec::new();
        for locked in self.0.values_mut() {
            let Some(mut changes) = locked.cursor.take_changes() else { continue };
            // A replayed message that dies again is copied from its replay, so that goes second.
            locked.bury(round, &changes.deaths).await?;
            round
                .tx
                .forget_replays(locked.id, std::mem::take(&mut changes.finished_replays))
                .await?;
            locked.revision = next_serial(locked.revision, round.now);
            let Locked { id, group_id, partition, revision, edition, .. } = *locked;
            let (progress, ledger) = (changes.progress, std::mem::take(&mut changes.ledger));
            rows.push(CursorRow { id, group_id, partition, revision, edition, progress, ledger });
            all.push((id, changes));
        }
        round.tx.save_exceptions(&all).await?;
        round.tx.save_cursors(&rows).await?;
        Ok(!rows.is_empty())
    }

    /// Call only after the commit.
    pub fn keep(self, caches: &Caches) {
        for Locked { id, revision, cursor, rules, .. } in self.0.into_values() {
            caches.keep_cursor(id, (revision, rules.revision()), cursor);
        }
    }
}
