//! The cursors that a batch has locked. This module runs the engine on them: it loads the state
//! that the engine needs, and stores the engine's changes.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use rowmq_api::Mode;
use rowmq_engine::{
    Changes, Cursor, LaneId, LeaseId, LogEntry, MAX_READ_AHEAD, Millis, Need, NewDeadLetter,
    Offset, PendingMessage, SERIALS_PER_MILLI, clock_step, next_serial,
};
use rowmq_store::{
    Catalog, CursorId, CursorRow, CursorStamp, DeadLetterRow, Error as StoreError, Feed, Group,
    GroupId, PartitionId, Result, Segment, StoredMessage, Topic,
};

use crate::{
    SubscriptionView,
    batch_tx::{BatchTx, catalog_changed},
    caches::{Caches, CursorVersion},
};

/// A read of the log fetches at least this many messages, for the receives that follow.
pub(crate) const READ_AHEAD: i64 = 2048;
/// The most bytes of messages that are read from the log, or copied to the dead letters, in one
/// step.
const STEP_BYTES: usize = 8 << 20;

pub(crate) struct LockedCursor {
    pub id: CursorId,
    pub partition: PartitionId,
    pub cursor: Cursor,
    /// The end of the partition, as far as the batch knows it.
    pub head: Offset,
    pub group_id: GroupId,
    pub edition: i64,
    /// The cursor's times were moved back when it was locked.
    pub was_rewound: bool,
    revision: i64,
    settings: ReadSettings,
}

/// A locked cursor, with the feed that it belongs to.
pub(crate) struct FeedCursor<'c> {
    pub feed: &'c Feed,
    pub locked: &'c mut LockedCursor,
}

impl LockedCursor {
    fn new(
        id: CursorId,
        wanted: &CursorToLock,
        version: CursorVersion,
        mut cursor: Cursor,
    ) -> Self {
        let settings = wanted.settings.clone();
        cursor.set_topic_has_ttl(settings.topic.spec.ttl.is_some());
        Self {
            id,
            partition: wanted.partition,
            head: cursor.progress().next,
            cursor,
            group_id: settings.group.id,
            edition: version.edition,
            was_rewound: false,
            revision: version.row,
            settings,
        }
    }

    /// Runs an operation of the engine. Whenever the operation returns a [`Need`], loads that state
    /// and repeats the operation.
    pub async fn run<T>(
        &mut self,
        batch: &mut BatchTx<'_>,
        mut operation: impl FnMut(&mut Cursor) -> Result<T, Need>,
    ) -> Result<T> {
        loop {
            match operation(&mut self.cursor) {
                Ok(result) => return Ok(result),
                Err(Need::Log { from, wanted }) => {
                    let entries = self.read_log(batch, from, wanted.max(MAX_READ_AHEAD)).await?;
                    self.cursor.supply_log(entries);
                }
                Err(Need::Expiries(pending_messages)) => {
                    let ttl = self.settings.topic.spec.ttl;
                    let mut expiries = Vec::new();
                    for (pending, message) in
                        pending_messages.iter().zip(self.messages(batch, &pending_messages).await?)
                    {
                        expiries.push((pending.offset, message.entry(ttl)?.limits.expires_at));
                    }
                    self.cursor.supply_expiries(expiries);
                }
                Err(need) => batch.tx.load_delivery_state(self.id, &mut self.cursor, need).await?,
            }
        }
    }

    /// Updates the expiry of the retries in the next lanes above `after`. Returns the last lane
    /// that was read, or `None` if no lane was left.
    pub async fn update_retry_expiries(
        &mut self,
        batch: &mut BatchTx<'_>,
        after: LaneId,
    ) -> Result<Option<LaneId>> {
        let lanes = batch.tx.list_lanes_after(self.id, after).await?;
        let retrying = lanes.iter().filter(|(_, it)| it.unpaged().any(|it| it.retry_at.is_some()));
        let ids = Vec::from_iter(retrying.map(|(id, _)| *id));
        let now = batch.now;
        self.run(batch, |cursor| cursor.update_retry_expiries(&ids, now)).await?;
        Ok(lanes.last().map(|(id, _)| *id))
    }

    /// Reads at least one and at most `wanted` entries of the log.
    async fn read_log(
        &self,
        batch: &mut BatchTx<'_>,
        mut from: Offset,
        wanted: usize,
    ) -> Result<Vec<LogEntry>> {
        let to = from + wanted as i64;
        let view = SubscriptionView::new(&self.settings.group, &self.settings.topic)?;
        let mut entries = Vec::new();
        let mut bytes = 0;
        while entries.is_empty() || (from < to.min(self.head) && bytes < STEP_BYTES) {
            let segment = batch
                .segment(self.partition, self.edition, from..to.max(from + READ_AHEAD))
                .await?;
            for message in
                segment.messages_from(from).unwrap_or_default().iter().take(wanted - entries.len())
            {
                bytes += Segment::framed_len(&message.record);
                entries.push(view.entry(message)?);
            }
            from = segment.end_offset();
        }
        Ok(entries)
    }

    /// Reads the stored messages of `pending_messages`, in the order of `pending_messages`.
    pub async fn messages(
        &self,
        batch: &mut BatchTx<'_>,
        pending_messages: &[PendingMessage],
    ) -> Result<Vec<StoredMessage>> {
        let replayed =
            pending_messages.iter().filter(|it| it.replayed).map(|it| it.offset).collect();
        let mut replays: HashMap<_, _> =
            batch.tx.list_replays(self.id, replayed).await?.into_iter().collect();
        let replay =
            |pending: &PendingMessage| pending.replayed.then(|| replays.remove(&pending.offset))?;
        let mut found: Vec<_> = pending_messages.iter().map(replay).collect();

        let logged = pending_messages.iter().enumerate().filter(|(_, pending)| !pending.replayed);
        let mut logged: Vec<_> = logged.map(|(index, pending)| (pending.offset, index)).collect();
        logged.sort_unstable();
        let mut rest = logged.as_slice();
        while let Some(&(first, _)) = rest.first() {
            let before = |end: Offset| rest.partition_point(|(offset, _)| *offset < end);
            let (last, _) = rest[before(first + READ_AHEAD) - 1];
            let segment = batch.segment(self.partition, self.edition, first..last + 1).await?;
            let (inside, later) = rest.split_at(before(segment.end_offset()));
            for &(offset, index) in inside {
                found[index] = segment.messages_from(offset).and_then(<[_]>::first).cloned();
            }
            rest = later;
        }
        found.into_iter().map(|message| message.ok_or(StoreError::Damaged("message"))).collect()
    }

    /// Copies messages to the dead letters.
    async fn write_dead_letters(
        &self,
        batch: &mut BatchTx<'_>,
        mut dead_letters: &[NewDeadLetter],
    ) -> Result<()> {
        while !dead_letters.is_empty() {
            let mut bytes = 0;
            let fitting = dead_letters.iter().take_while(|dead_letter| {
                bytes += dead_letter.message.size as usize;
                bytes <= STEP_BYTES
            });
            let (step, rest) = dead_letters.split_at(fitting.count().max(1));
            let pending_messages: Vec<_> =
                step.iter().map(|dead_letter| dead_letter.message).collect();
            let messages = self.messages(batch, &pending_messages).await?;
            let row = |(NewDeadLetter { message: pending, reason }, message): (
                &NewDeadLetter,
                StoredMessage,
            )| {
                let offset = pending.offset;
                let attempts = pending.failures;
                let reason = reason.clone();
                DeadLetterRow { offset, dead_at: batch.now, attempts, reason, message }
            };
            let rows: Vec<_> = step.iter().zip(messages).map(row).collect();
            batch.tx.insert_dead_letters(self.id, &rows).await?;
            dead_letters = rest;
        }
        Ok(())
    }
}

#[derive(Default)]
pub(crate) struct LockedCursors {
    pub by_id: BTreeMap<CursorId, LockedCursor>,
    has_saved_changes: bool,
}

/// A cursor that a batch plans to lock.
pub(crate) struct CursorToLock {
    pub partition: PartitionId,
    /// The leases that receipts name.
    pub leases: BTreeSet<LeaseId>,
    /// How many messages receives may take.
    pub demand: i64,
    /// The load has locked the cursor.
    pub is_locked: bool,
    settings: ReadSettings,
}

impl CursorToLock {
    pub fn new(partition: PartitionId, settings: ReadSettings) -> Self {
        Self { partition, leases: BTreeSet::new(), demand: 0, is_locked: false, settings }
    }

    pub fn group(&self) -> GroupId {
        self.settings.group.id
    }
}

/// The settings with which a cursor reads its log.
#[derive(Clone)]
pub(crate) struct ReadSettings {
    mode: Mode,
    group: Arc<Group>,
    topic: Arc<Topic>,
}

impl ReadSettings {
    pub fn of(catalog: &Catalog, group: &Arc<Group>, feed: &Feed) -> Result<Self> {
        let topic = catalog.topics.get(&feed.topic).ok_or(StoreError::Damaged("topic"))?;
        Ok(Self { mode: feed.mode, group: group.clone(), topic: topic.clone() })
    }

    fn revision(&self) -> i64 {
        self.group.revision.max(self.topic.revision)
    }
}

impl LockedCursors {
    /// The cursors whose `rows` the batch has locked. A cached cursor is used as far as it is current.
    pub async fn from_rows(
        batch: &mut BatchTx<'_>,
        rows: Vec<CursorRow>,
        wanted: &BTreeMap<CursorId, CursorToLock>,
    ) -> Result<Self> {
        let mut cursors = Self::default();
        for mut row in rows {
            let locked_revision = row.revision;
            batch.tx.rewind_cursor(&mut row, batch.now).await?;
            let CursorRow { id, revision, edition, progress, state, .. } = row;
            let wanted = wanted.get(&id).ok_or_else(catalog_changed)?;
            let version =
                CursorVersion { row: revision, edition, settings: wanted.settings.revision() };
            let cached = batch.caches.take_cursor(id);
            let has_changed = match &cached {
                Some((cached, _)) => cached.row != revision,
                None => batch.caches.hints.lock().is_other_than_hint(id, &progress),
            };
            batch.caches.hints.lock().record_cursor_read(id, has_changed);
            let cursor = match cached {
                // Compare the contents too. Revisions come from the clock, so a revision can repeat
                // after the clock has stepped back.
                Some((cached, it)) if cached == version && it.matches(&progress, &state) => it,
                Some((_, cursor)) => cursor.refresh(progress, state),
                None => Cursor::new(wanted.settings.mode, progress, state),
            };
            let locked = LockedCursor::new(id, wanted, version, cursor);
            cursors
                .by_id
                .insert(id, LockedCursor { was_rewound: revision != locked_revision, ..locked });
        }
        Ok(cursors)
    }

    /// Takes the `wanted` cursors from the cache, if all of them are there and fit for use at `now`.
    pub fn from_cache(
        caches: &Caches,
        wanted: &BTreeMap<CursorId, CursorToLock>,
        now: Millis,
    ) -> Option<Self> {
        let is_usable = |(id, wanted): (&CursorId, &CursorToLock)| {
            caches.cursor_version(*id).is_some_and(|cached| {
                cached.settings == wanted.settings.revision()
                    && clock_step(Millis(cached.row / SERIALS_PER_MILLI), now).is_none()
            })
        };
        let take = |(id, wanted): (&CursorId, _)| {
            let (version, cursor) = caches.take_cursor(*id)?;
            Some((*id, LockedCursor::new(*id, wanted, version, cursor)))
        };
        let by_id =
            wanted.iter().all(is_usable).then(|| wanted.iter().map(take).collect::<Option<_>>());
        Some(Self { by_id: by_id??, has_saved_changes: false })
    }

    /// The rows as they were locked. Call this before any operation.
    pub fn stamps(&self) -> impl Iterator<Item = CursorStamp> {
        self.by_id.values().map(|LockedCursor { id, revision, edition, cursor, .. }| CursorStamp {
            id: *id,
            revision: *revision,
            edition: *edition,
            progress: *cursor.progress(),
        })
    }

    /// Writes the changes of all cursors.
    pub async fn save(&mut self, batch: &mut BatchTx<'_>) -> Result<()> {
        let mut rows = Vec::new();
        let mut all_changes: Vec<(CursorId, Changes)> = Vec::new();
        for locked in self.by_id.values_mut() {
            locked.run(batch, |cursor| cursor.require_bounds()).await?;
            if locked.cursor.wants_lease_index() {
                batch.storage.lease_index_wanted.notify_one();
            }
            let Some(mut changes) = locked.cursor.take_changes() else { continue };
            // A replayed message that is dead-lettered again is read from its replay copy, so write
            // the dead letters before deleting the copies.
            locked.write_dead_letters(batch, &changes.dead_letters).await?;
            batch
                .tx
                .delete_replays(locked.id, std::mem::take(&mut changes.finished_replays))
                .await?;
            locked.revision = next_serial(locked.revision, batch.now);
            let LockedCursor { id, group_id, partition, revision, edition, .. } = *locked;
            let progress = changes.progress;
            let state = std::mem::take(&mut changes.state);
            rows.push(CursorRow { id, group_id, partition, revision, edition, progress, state });
            all_changes.push((id, changes));
        }
        batch.tx.update_delivery_state(&all_changes).await?;
        batch.tx.update_cursors(&rows).await?;
        self.has_saved_changes = !rows.is_empty();
        Ok(())
    }

    pub fn has_saved_changes(&self) -> bool {
        self.has_saved_changes
    }

    /// Returns the cursors to the cache. Call this only after the commit, or before any operation.
    pub fn return_to_cache(self, caches: &Caches) {
        for LockedCursor { id, revision, edition, cursor, settings, .. } in self.by_id.into_values()
        {
            caches.hints.lock().record_cursor(id, *cursor.progress());
            let version = CursorVersion { row: revision, edition, settings: settings.revision() };
            caches.insert_cursor(id, version, cursor);
        }
    }
}
