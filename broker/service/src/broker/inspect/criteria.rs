//! The conditions by which a search selects messages.

use std::{collections::HashMap, ops::Range, sync::Arc};

use rowmq_api::{Kind, Name, Search, Span, Status};
use rowmq_commit::{Result, Snapshot};
use rowmq_engine::{Millis, ceil_millis};
use rowmq_store::{
    Catalog, CursorSnapshot, Feed, LogRowFilter, Partition, PartitionId, SearchTerm, Session,
    StoredMessage, Topic,
};

use super::message::{InspectedMessage, Location};
use crate::broker::Scope;

/// With fewer partitions than this, opening each is as fast as ruling some out first.
const MIN_PARTITIONS_TO_NARROW: usize = 4;

pub(super) struct Criteria<'a> {
    search: &'a Search,
    pub scope: Scope,
    /// The catalog at the start of the request.
    pub catalog: Arc<Catalog>,
    /// The range of publish times.
    pub times: Range<Millis>,
    /// The partitions to search, in ascending order.
    pub partitions: Vec<PartitionId>,
}

impl<'a> Criteria<'a> {
    pub fn new(search: &'a Search, snapshot: &Snapshot, scope: Scope) -> Result<Self> {
        for (kind, name) in [(Kind::Topic, &search.topic), (Kind::Group, &search.group)] {
            name.iter().try_for_each(|name| scope.check(&snapshot.catalog, kind, name))?;
        }
        let topic = search.topic.as_ref().map(|name| snapshot.topic(name)).transpose()?;
        let group = search.group.as_ref().map(|name| snapshot.group(name)).transpose()?;
        let is_wanted = |it: &&Topic| {
            topic.is_none_or(|topic| topic.id == it.id)
                && scope.includes(&it.spec.application)
                && group.is_none_or(|group| group.spec.subscription(&it.name).is_some())
        };
        let topics = snapshot.catalog.topics.values().map(AsRef::as_ref).filter(is_wanted);
        let mut partitions: Vec<_> = topics.flat_map(Topic::partitions).collect();
        partitions.sort_unstable();

        let aged =
            search.older_than.map_or(Millis::NEVER, |age| snapshot.now - age + Span::MILLISECOND);
        let times = search.from.map_or(Millis(0), ceil_millis)
            ..search.to.map_or(Millis::NEVER, ceil_millis).min(aged);
        Ok(Self { search, scope, catalog: snapshot.catalog.clone(), times, partitions })
    }

    /// Drops the partitions whose counts rule out a match. This takes a few statements for hundreds
    /// of partitions.
    pub async fn narrow(&mut self, session: &mut Session, snapshot: &Snapshot) -> Result<()> {
        if self.partitions.len() < MIN_PARTITIONS_TO_NARROW {
            return Ok(());
        }
        let groups = snapshot.catalog.groups.values();
        let feeds = groups
            .filter(|it| self.group().is_none_or(|name| *name == it.name))
            .flat_map(|it| &it.feeds);
        let feeds =
            feeds.filter(|feed| self.partitions.binary_search(&feed.first_partition).is_ok());
        let cursors = feeds.flat_map(Feed::cursors).collect();
        // Read the partitions before the cursors. A message moves in that direction, so a message
        // that moves between the reads is not missed.
        let partitions = session.list_partitions(self.partitions.clone()).await?;
        let mut readers = HashMap::<PartitionId, Vec<CursorSnapshot>>::new();
        for cursor in session.list_cursor_snapshots(cursors).await? {
            readers.entry(cursor.partition).or_default().push(cursor);
        }
        let may_match =
            |it: &&Partition| self.may_match(it, readers.get(&it.id).map_or(&[], Vec::as_slice));
        self.partitions = partitions.iter().filter(may_match).map(|it| it.id).collect();
        Ok(())
    }

    fn may_match(&self, partition: &Partition, readers: &[CursorSnapshot]) -> bool {
        let any =
            |count: fn(&CursorSnapshot) -> i64| readers.iter().any(|reader| count(reader) > 0);
        let has_logged =
            partition.head > partition.tail && partition.appended_at >= self.times.start;
        match self.status() {
            Some(Status::Delayed) => partition.delayed_count > 0,
            Some(Status::Dead) => any(|it| it.progress.dead),
            Some(Status::InFlight) => any(|it| it.progress.in_flight),
            Some(Status::Retrying) => any(|it| it.progress.retrying),
            Some(Status::Ready) if !readers.is_empty() => any(|it| it.progress.backlog(it.head)),
            Some(_) => has_logged,
            None => {
                let has_copies =
                    any(|it| it.progress.dead + it.progress.in_lanes + it.progress.in_flight);
                has_logged || has_copies || partition.delayed_count > 0
            }
        }
    }

    pub fn group(&self) -> Option<&'a Name> {
        self.search.group.as_ref()
    }

    pub fn status(&self) -> Option<Status> {
        self.search.status
    }

    /// The term to look up in the summaries. A key is preferred to a tag, because a key is rarer.
    pub fn term(&self) -> Option<SearchTerm> {
        let Search { key, tag, .. } = self.search;
        key.as_deref().map(SearchTerm::key).or(tag.as_deref().map(SearchTerm::tag))
    }

    pub fn row_filter(&self) -> LogRowFilter {
        LogRowFilter { is_labelled: self.term().is_some(), published_before: self.times.end }
    }

    /// Checks the conditions that need only the message itself: its time, key and tag, and whether
    /// it is deleted.
    pub fn matches_content(&self, message: &StoredMessage) -> Result<bool> {
        let Search { key, tag, status, .. } = self.search;
        let is_visible = !message.record.is_erased() || *status == Some(Status::Deleted);
        if !is_visible || !self.times.contains(&message.published_at) {
            return Ok(false);
        }
        if key.is_none() && tag.is_none() {
            return Ok(true);
        }
        let labels = message.record.labels()?;
        let has_key = |key: &str| labels.key == Some(key) || labels.lookup_keys.contains(&key);
        Ok(key.as_deref().is_none_or(has_key) && (tag.is_none() || tag.as_deref() == labels.tag))
    }

    /// Checks the conditions on the group and the status. A waiting or dead status matches if the
    /// message has it in any group. A settled status matches only if the message is settled in all
    /// groups.
    pub fn matches_status(&self, inspected: &InspectedMessage) -> bool {
        let (group, overall) = (self.group(), inspected.status(self.group()));
        let is_logged = matches!(inspected.location, Location::Log(_));
        if group.is_some() && is_logged && inspected.statuses_in(group).next().is_none() {
            return false;
        }
        match self.status() {
            None => overall != Status::Deleted,
            Some(status) if status.is_settled() => status == overall,
            Some(status) => {
                status == overall || inspected.statuses_in(group).any(|it| it.has(status))
            }
        }
    }
}
