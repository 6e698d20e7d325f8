//! One partition with the cursors that read it, and what they have stored about its messages.

use std::{collections::BTreeSet, sync::Arc};

use rowmq_api::{MessageId, Name};
use rowmq_commit::{Snapshot, View};
use rowmq_engine::{LaneId, Millis, Progress, block_of};
use rowmq_store::{
    Copied, CursorId, Feed, Group, Partition, PartitionId, Result, Session, Stored, Topic, home_of,
};

use super::{
    case::{Case, Place},
    evidence::{Evidence, Exhibit},
};

pub(super) struct Site {
    pub now: Millis,
    pub topic: Arc<Topic>,
    pub partition: Partition,
    /// By cursor id.
    pub readers: Vec<Arc<Reader>>,
}

/// A group, or one consumer of a broadcast.
pub(super) struct Reader {
    pub cursor: CursorId,
    pub group: Arc<Group>,
    pub feed: Feed,
}

impl Reader {
    pub fn is_of(&self, group: Option<&Name>) -> bool {
        group.is_none_or(|name| *name == self.group.name)
    }
}

impl Site {
    /// Nothing if its topic has been deleted.
    pub async fn open(
        session: &mut Session,
        snapshot: &Snapshot,
        id: PartitionId,
    ) -> Result<Option<Self>> {
        Ok(session.partitions(vec![id]).await?.pop().and_then(|it| Self::new(snapshot, it)))
    }

    pub fn new(Snapshot { now, catalog }: &Snapshot, partition: Partition) -> Option<Self> {
        let topic = catalog.topic_of(partition.id)?.clone();
        let mut readers = Vec::new();
        for group in catalog.subscribers(&topic.name) {
            for feed in group.feeds.iter().filter(|feed| feed.first_partition == topic.id) {
                let cursor = feed.first_cursor + (partition.id - topic.id);
                readers.push(Arc::new(Reader { cursor, group: group.clone(), feed: feed.clone() }));
            }
        }
        readers.sort_by_key(|reader| reader.cursor);
        Some(Self { now: *now, topic, partition, readers })
    }

    /// The readers of `group`, or all, each with how far it is.
    pub async fn survey(
        &self,
        session: &mut Session,
        group: Option<&Name>,
    ) -> Result<Vec<(Arc<Reader>, Progress)>> {
        let readers = || self.readers.iter().filter(|reader| reader.is_of(group));
        let mut surveys = session.survey(readers().map(|reader| reader.cursor).collect()).await?;
        surveys.sort_by_key(|survey| survey.cursor);
        let surveyed = readers().filter_map(|reader| {
            let index = surveys.binary_search_by_key(&reader.cursor, |it| it.cursor).ok()?;
            Some((reader.clone(), surveys[index].progress))
        });
        Ok(surveyed.collect())
    }

    /// Works out where each of `messages` stands with each reader.
    pub async fn cases(
        &self,
        session: &mut Session,
        messages: Vec<(Place, Stored)>,
    ) -> Result<Vec<Case>> {
        let case = |(place, message)| Case::new(self, place, message);
        let mut cases: Vec<_> = messages.into_iter().map(case).collect();
        let logged = cases.iter().filter(|case| case.place.offset().is_some());
        let ids: Vec<_> = logged.map(|case| case.message.id).collect();
        if ids.is_empty() {
            return Ok(cases);
        }
        let readers = self.survey(session, None).await?;
        let may_have_copies = readers.iter().any(|(_, it)| it.dead + it.aside + it.in_flight > 0);
        let mut copies = if may_have_copies { session.copies(&ids).await? } else { Vec::new() };
        copies.sort_by_key(|copy| (copy.cursor, copy.id, copy.offset));

        for (reader, progress) in readers {
            let exhibits = self.exhibits(&reader, &cases, &copies)?;
            let evidence = gather(session, &reader, progress, &exhibits).await?;
            for exhibit in exhibits {
                let case = &mut cases[exhibit.case];
                let stand = evidence.judge(self, &reader, exhibit, &case.message)?;
                case.stands.extend(stand);
            }
        }
        Ok(cases)
    }

    fn exhibits(&self, reader: &Reader, cases: &[Case], copies: &[Copied]) -> Result<Vec<Exhibit>> {
        let (view, mut exhibits) = (View::new(&reader.group, &self.topic)?, Vec::new());
        for (index, Case { place, message, .. }) in cases.iter().enumerate() {
            let Some(offset) = place.offset() else { continue };
            let entry = view.entry(message)?;
            let first =
                copies.partition_point(|it| (it.cursor, it.id) < (reader.cursor, message.id));
            let own = copies[first..]
                .iter()
                .take_while(|it| (it.cursor, it.id) == (reader.cursor, message.id));
            exhibits.push(Exhibit { case: index, offset, entry, copies: own.cloned().collect() });
        }
        Ok(exhibits)
    }
}

/// Reads only the tables in which the cursor's figures allow something to be.
async fn gather(
    session: &mut Session,
    reader: &Reader,
    progress: Progress,
    exhibits: &[Exhibit],
) -> Result<Evidence> {
    let (cursor, mut evidence) = (reader.cursor, Evidence::new(progress));
    let mut passed = BTreeSet::new();
    let mut lanes = BTreeSet::new();
    for Exhibit { offset, entry, copies, .. } in exhibits {
        let logged =
            Some(*offset).filter(|offset| *offset < progress.next || progress.dismissed > 0);
        for offset in copies.iter().map(|copy| copy.offset).chain(logged) {
            passed.insert(offset);
            lanes.insert(LaneId::for_message(reader.feed.mode, offset, entry));
        }
    }
    let passed = Vec::from_iter(passed);
    let blocks: Vec<_> = passed.chunk_by(|one, next| block_of(*one) == block_of(*next)).collect();

    let mut long = Vec::new();
    if progress.aside > 0 {
        for (id, lane) in session.lanes(cursor, &Vec::from_iter(lanes)).await? {
            evidence.add_tickets(lane.ends().copied());
            long.extend(lane.is_long().then_some(id));
        }
    }
    for block in &blocks {
        let offsets = block[0]..=block[block.len() - 1];
        evidence.add_tickets(session.tickets_around(cursor, long.clone(), offsets.clone()).await?);
        evidence.add_leases(session.leases_around(cursor, offsets).await?, block);
    }
    if progress.dismissed > 0 {
        let blocks = blocks.iter().map(|block| block_of(block[0])).collect();
        evidence.add_dismissals(session.dismissals(cursor, blocks).await?);
    }
    Ok(evidence)
}

/// A message that was looked up by its id.
pub(super) struct Whereabouts {
    pub site: Site,
    pub place: Place,
    pub message: Stored,
}

impl Whereabouts {
    /// It looks in the order in which a message moves, so that none slips through.
    pub async fn of(
        session: &mut Session,
        snapshot: &Snapshot,
        id: MessageId,
    ) -> Result<Option<Self>> {
        // A topic's id is that of its first partition.
        let prepared = session.prepared_message(id).await?;
        let mut found = prepared.map(|(topic, message)| (topic, Place::Prepared, message));
        if found.is_none()
            && let Some(it) = session.delayed(&[id]).await?.pop()
        {
            found = Some((it.partition, Place::of_delayed(&it), it.message));
        }
        if let Some((partition, place, message)) = found {
            let site = Site::open(session, snapshot, partition).await?;
            return Ok(site.map(|site| Self { site, place, message }));
        }
        match Self::in_log(session, snapshot, id).await? {
            None => Self::in_copies(session, snapshot, id).await,
            found => Ok(found),
        }
    }

    async fn in_log(
        session: &mut Session,
        snapshot: &Snapshot,
        id: MessageId,
    ) -> Result<Option<Self>> {
        let Some((partition, offset)) = session.locate(id).await? else { return Ok(None) };
        let site = Site::open(session, snapshot, partition).await?;
        let Some(site) = site.filter(|site| offset >= site.partition.tail) else { return Ok(None) };
        let mut rows = session.rows(partition, offset..offset + 1).await?;
        let message = rows.first_mut().and_then(|row| row.get_mut(offset)).cloned();
        Ok(message.map(|message| Self { site, place: Place::Log(offset), message }))
    }

    async fn in_copies(
        session: &mut Session,
        snapshot: &Snapshot,
        id: MessageId,
    ) -> Result<Option<Self>> {
        for copy in session.copies(&[id]).await? {
            let mut groups = snapshot.catalog.groups.values();
            let Some(feed) = groups.find_map(|group| group.feed_of(copy.cursor)) else { continue };
            let site = Site::open(session, snapshot, feed.partition_of(copy.cursor)).await?;
            let message = session.copied_messages(copy.cursor, vec![copy.offset]).await?.pop();
            if let Some((site, (offset, message))) = site.zip(message) {
                return Ok(Some(Self { site, place: Place::Log(home_of(offset)), message }));
            }
        }
        Ok(None)
    }
}
