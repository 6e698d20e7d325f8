//! One partition with the cursors that read it, and the loading of their rows.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use rowmq_api::Name;
use rowmq_commit::{Snapshot, SubscriptionView};
use rowmq_engine::{LaneId, Millis, Progress, block_of};
use rowmq_store::{
    CursorId, Feed, Group, MessageCopy, Partition, PartitionId, Result, Session, StoredMessage,
    Topic,
};

use crate::{
    cursor_rows::{CursorRows, MessageRef},
    message::{InspectedMessage, Location},
};

pub struct PartitionView {
    pub now: Millis,
    pub topic: Arc<Topic>,
    pub partition: Partition,
    /// Sorted by cursor id.
    pub(crate) readers: Vec<Arc<Reader>>,
}

/// The owner of a cursor: a group, or one consumer of a broadcast.
pub(crate) struct Reader {
    pub cursor: CursorId,
    pub group: Arc<Group>,
    pub feed: Feed,
}

impl Reader {
    pub fn is_of(&self, group: Option<&Name>) -> bool {
        group.is_none_or(|name| *name == self.group.name)
    }
}

impl PartitionView {
    /// Reads the partition. Returns `None` if its topic has been deleted.
    pub async fn open(
        session: &mut Session,
        snapshot: &Snapshot,
        id: PartitionId,
    ) -> Result<Option<Self>> {
        Ok(session.list_partitions(vec![id]).await?.pop().and_then(|it| Self::new(snapshot, it)))
    }

    pub fn new(Snapshot { now, catalog }: &Snapshot, partition: Partition) -> Option<Self> {
        let topic = catalog.topic_of(partition.id)?.clone();
        let mut readers = Vec::new();
        for group in catalog.subscribers(&topic.name) {
            for feed in group.feeds.iter().filter(|feed| feed.topic_id() == topic.id) {
                let cursor = feed.cursor_of(partition.id);
                readers.push(Arc::new(Reader { cursor, group: group.clone(), feed: feed.clone() }));
            }
        }
        readers.sort_by_key(|reader| reader.cursor);
        Some(Self { now: *now, topic, partition, readers })
    }

    /// The same partition with only this reader.
    pub(crate) fn of_cursor(&self, cursor: CursorId) -> Self {
        let own = self.readers.binary_search_by_key(&cursor, |reader| reader.cursor).ok();
        let readers = Vec::from_iter(own.map(|index| self.readers[index].clone()));
        Self {
            now: self.now,
            topic: self.topic.clone(),
            partition: self.partition.clone(),
            readers,
        }
    }

    /// Whether a reader's subscription leaves some messages out.
    pub(crate) fn has_filter(&self) -> bool {
        let mut subscriptions =
            self.readers.iter().filter_map(|it| it.group.spec.subscription(&self.topic.name));
        subscriptions.any(|it| it.filter.is_some() || !it.tags.is_empty())
    }

    /// Returns the readers of `group`, or all readers, each with its progress.
    pub(crate) async fn progress(
        &self,
        session: &mut Session,
        group: Option<&Name>,
    ) -> Result<Vec<(Arc<Reader>, Progress)>> {
        let readers = || self.readers.iter().filter(|reader| reader.is_of(group));
        let mut snapshots =
            session.list_cursor_snapshots(readers().map(|reader| reader.cursor).collect()).await?;
        snapshots.sort_by_key(|snapshot| snapshot.cursor);
        let with_progress = readers().filter_map(|reader| {
            let index = snapshots.binary_search_by_key(&reader.cursor, |it| it.cursor).ok()?;
            Some((reader.clone(), snapshots[index].progress))
        });
        Ok(with_progress.collect())
    }

    /// Derives the status of each of `messages` for each reader.
    pub async fn inspect(
        &self,
        session: &mut Session,
        messages: Vec<(Location, StoredMessage)>,
    ) -> Result<Vec<InspectedMessage>> {
        let new = |(location, message)| InspectedMessage::new(self, location, message);
        let mut inspected = messages.into_iter().map(new).collect::<Result<Vec<_>>>()?;
        let logged = inspected.iter().filter(|it| it.location.offset().is_some());
        let ids: Vec<_> = logged.map(|it| it.message.id).collect();
        if ids.is_empty() {
            return Ok(inspected);
        }
        let readers = self.progress(session, None).await?;
        let may_have_copies =
            readers.iter().any(|(_, it)| it.dead + it.in_lanes + it.in_flight > 0);
        let mut copies =
            if may_have_copies { session.list_copies(&ids).await? } else { Vec::new() };
        copies.sort_by_key(|copy| (copy.cursor, copy.id, copy.offset));

        for (reader, progress) in readers {
            let mut refs = self.message_refs(&reader, &inspected, &copies)?;
            load_edited_copies(session, reader.cursor, &inspected, &mut refs).await?;
            let rows = load_cursor_rows(session, &reader, progress, &refs).await?;
            for message_ref in refs {
                let message = &mut inspected[message_ref.index];
                let in_group = rows.status_of(self, &reader, message_ref, message);
                message.statuses.extend(in_group);
            }
        }
        Ok(inspected)
    }

    fn message_refs(
        &self,
        reader: &Reader,
        inspected: &[InspectedMessage],
        copies: &[MessageCopy],
    ) -> Result<Vec<MessageRef>> {
        let subscription = SubscriptionView::new(&reader.group, &self.topic)?;
        let mut refs = Vec::new();
        for (index, InspectedMessage { location, message, .. }) in inspected.iter().enumerate() {
            let Some(offset) = location.offset() else { continue };
            let entry = subscription.entry(message)?;
            let first =
                copies.partition_point(|it| (it.cursor, it.id) < (reader.cursor, message.id));
            let own = copies[first..]
                .iter()
                .take_while(|it| (it.cursor, it.id) == (reader.cursor, message.id));
            let (copies, copied_messages) = (own.cloned().collect(), BTreeMap::new());
            refs.push(MessageRef { index, offset, entry, copies, copied_messages });
        }
        Ok(refs)
    }
}

/// Loads the cursor's copies of the messages that have been edited. Other copies equal the log.
async fn load_edited_copies(
    session: &mut Session,
    cursor: CursorId,
    inspected: &[InspectedMessage],
    refs: &mut [MessageRef],
) -> Result<()> {
    let mut owners = BTreeMap::new();
    for (owner, MessageRef { index, copies, .. }) in refs.iter().enumerate() {
        if !copies.is_empty() && inspected[*index].message.record.is_edited()? {
            owners.extend(copies.iter().map(|copy| (copy.offset, owner)));
        }
    }
    if !owners.is_empty() {
        let offsets = owners.keys().copied().collect();
        for (offset, message) in session.list_copied_messages(cursor, offsets).await? {
            if let Some(owner) = owners.get(&offset) {
                refs[*owner].copied_messages.insert(offset, message);
            }
        }
    }
    Ok(())
}

/// Loads the cursor's rows that concern `refs`. A table is skipped if the cursor's counts show
/// that it has no such rows.
async fn load_cursor_rows(
    session: &mut Session,
    reader: &Reader,
    progress: Progress,
    refs: &[MessageRef],
) -> Result<CursorRows> {
    let (cursor, mut rows) = (reader.cursor, CursorRows::new(progress));
    let mut passed = BTreeSet::new();
    let mut lanes = BTreeSet::new();
    for MessageRef { offset, entry, copies, .. } in refs {
        let logged =
            Some(*offset).filter(|offset| *offset < progress.next || progress.dismissed > 0);
        for offset in copies.iter().map(|copy| copy.offset).chain(logged) {
            passed.insert(offset);
            lanes.insert(LaneId::for_message(reader.feed.mode, offset, entry));
        }
    }
    let passed = Vec::from_iter(passed);
    let blocks: Vec<_> = passed.chunk_by(|one, next| block_of(*one) == block_of(*next)).collect();

    let mut paged = Vec::new();
    if progress.in_lanes > 0 {
        for (id, lane) in session.list_lanes(cursor, &Vec::from_iter(lanes)).await? {
            rows.add_pending(lane.unpaged().copied());
            paged.extend(lane.has_pages().then_some(id));
        }
    }
    for block in &blocks {
        let offsets = block[0]..=block[block.len() - 1];
        rows.add_pending(
            session.list_paged_messages_covering(cursor, paged.clone(), offsets.clone()).await?,
        );
        rows.add_leases(session.list_leases_covering(cursor, offsets).await?, block);
    }
    if progress.dismissed > 0 {
        let blocks = blocks.iter().map(|block| block_of(block[0])).collect();
        rows.add_dismissals(session.list_dismissals(cursor, blocks).await?);
    }
    Ok(rows)
}
