//! The conditions by which a search selects messages.

use std::{
    collections::{BTreeSet, HashMap},
    ops::Range,
    sync::Arc,
};

use rowmq_api::{Action, Name, Search, Span, Status};
use rowmq_commit::{Result, Snapshot};
use rowmq_engine::{Millis, ceil_millis};
use rowmq_store::{
    Catalog, CursorSnapshot, DeadLetterCause, Feed, LogRowFilter, Partition, PartitionId,
    SearchTerm, Session, StoredMessage, Topic, TopicId,
};

use crate::{
    message::{GroupStatus, InspectedMessage, Location},
    viewpoint::{Scope, Viewpoint},
};

/// With fewer partitions than this, opening each is as fast as ruling some out first.
const MIN_PARTITIONS_TO_NARROW: usize = 4;

pub struct Criteria<'a> {
    search: &'a Search,
    /// The action that the messages are selected for, if they are to be found by a scan.
    action: Option<Action>,
    pub(crate) viewpoint: Viewpoint<'a>,
    /// The catalog at the start of the request.
    pub(crate) catalog: Arc<Catalog>,
    /// The range of publish times.
    pub(crate) times: Range<Millis>,
    /// The partitions to search, in ascending order.
    pub(crate) partitions: Vec<PartitionId>,
    /// The first partitions of the topics whose undecided messages are to be searched.
    pub(crate) with_undecided: BTreeSet<PartitionId>,
}

impl<'a> Criteria<'a> {
    /// The caller must have checked that the search's group is in `scope`. Through that group, the
    /// search also covers the topics of other applications.
    pub fn new(search: &'a Search, snapshot: &Snapshot, scope: &'a dyn Scope) -> Result<Self> {
        let topic = search.topic.as_ref().map(|name| snapshot.topic(name)).transpose()?;
        let group = search.group.as_ref().map(|name| snapshot.group(name)).transpose()?;
        let is_wanted = |it: &&Topic| {
            topic.is_none_or(|topic| topic.id == it.id)
                && group.map_or_else(
                    || scope.includes(&it.spec.application),
                    |group| group.spec.subscription(&it.name).is_some(),
                )
        };
        let topics = snapshot.catalog.topics.values().map(AsRef::as_ref).filter(is_wanted);
        let mut partitions: Vec<_> = topics.flat_map(Topic::partitions).collect();
        partitions.sort_unstable();

        let aged =
            search.older_than.map_or(Millis::NEVER, |age| snapshot.now - age + Span::MILLISECOND);
        let times = search.from.map_or(Millis(0), ceil_millis)
            ..search.to.map_or(Millis::NEVER, ceil_millis).min(aged);
        Ok(Self {
            search,
            action: None,
            viewpoint: Viewpoint { group: search.group.as_ref(), scope },
            catalog: snapshot.catalog.clone(),
            times,
            partitions,
            with_undecided: BTreeSet::new(),
        })
    }

    /// Makes a scan find what `action` applies to, among the messages published before `as_of`.
    #[must_use]
    pub fn for_action(self, action: Action, as_of: Millis) -> Self {
        Self { action: Some(action), times: self.times.start..self.times.end.min(as_of), ..self }
    }

    /// A deletion by key also erases undecided messages. A purge of a topic does not, because it
    /// would roll back the transactions that producers are about to commit.
    pub(crate) fn includes_undecided(&self) -> bool {
        self.action == Some(Action::Delete)
            && self.has_key()
            && self.group().is_none()
            && self.status().is_none()
    }

    /// Whether the messages that the groups have passed and settled cannot match.
    pub(crate) fn excludes_settled(&self) -> bool {
        match (self.status(), self.action) {
            (Some(status), _) => !status.is_settled(),
            (None, Some(Action::Delete)) => self.group().is_some() && !self.has_key(),
            (None, action) => action.is_some(),
        }
    }

    /// Drops the partitions whose counts rule out a match. This takes a few statements for hundreds
    /// of partitions.
    pub async fn narrow(&mut self, session: &mut Session) -> Result<()> {
        if self.includes_undecided() {
            let topics = self.partitions.iter().filter_map(|id| self.catalog.topic_of(*id));
            let topics = Vec::from_iter(BTreeSet::from_iter(topics.map(|topic| topic.id)));
            let found = session.list_topics_with_prepared_messages(topics).await?;
            self.with_undecided = found.into_iter().map(TopicId::first_partition).collect();
        }
        if self.partitions.len() < MIN_PARTITIONS_TO_NARROW {
            return Ok(());
        }
        let groups = self.catalog.groups.values();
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
        let may_match = |it: &&Partition| {
            // An undecided message may be committed into any partition of its topic.
            self.with_undecided.contains(&it.topic_id.first_partition())
                || self.may_match(it, readers.get(&it.id).map_or(&[], Vec::as_slice))
        };
        self.partitions = partitions.iter().filter(may_match).map(|it| it.id).collect();
        Ok(())
    }

    pub fn covers(&self, partition: PartitionId) -> bool {
        self.partitions.binary_search(&partition).is_ok()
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
        self.search.status.or(self.search.reason.as_ref().map(|_| Status::Dead))
    }

    pub(crate) fn has_key(&self) -> bool {
        self.search.key.is_some()
    }

    /// The term to look up in the summaries. A key is preferred to a tag, because a key is rarer.
    pub(crate) fn term(&self) -> Option<SearchTerm> {
        let Search { key, tag, .. } = self.search;
        key.as_deref().map(SearchTerm::key).or(tag.as_deref().map(SearchTerm::tag))
    }

    pub(crate) fn row_filter(&self) -> LogRowFilter {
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

    pub(crate) fn matches_reason(&self, cause: &DeadLetterCause) -> bool {
        let reason = cause.reason.as_deref().unwrap_or_default();
        self.search.reason.as_deref().is_none_or(|wanted| wanted == reason)
    }

    /// Checks the conditions on the status and the reason in one group.
    pub(crate) fn matches_group(&self, in_group: &GroupStatus) -> bool {
        match self.status() {
            Some(Status::Dead) => in_group.dead_letters().any(|it| self.matches_reason(it)),
            status => status.is_none_or(|status| in_group.status == status),
        }
    }

    /// Checks the conditions on the group, the status and the reason. A waiting or dead status
    /// matches if the message has it in any group that the caller sees. A settled status matches
    /// only if the message is settled in all of them.
    pub(crate) fn matches_status(&self, inspected: &InspectedMessage) -> bool {
        let mut seen = inspected.seen_from(self.viewpoint).peekable();
        let (is_seen, overall) = (seen.peek().is_some(), inspected.status(self.viewpoint));
        let needs_group = self.group().is_some() && matches!(inspected.location, Location::Log(_));
        if !inspected.is_visible(self.viewpoint) || (needs_group && !is_seen) {
            return false;
        }
        match self.status() {
            // Without a group, what each group has deleted for itself is still found, and erased.
            None => self.group().is_none() || overall != Status::Deleted,
            Some(status) if status.is_settled() => status == overall,
            Some(status) if !is_seen => status == overall && inspected.statuses.is_empty(),
            Some(_) => seen.any(|it| self.matches_group(it)),
        }
    }
}
