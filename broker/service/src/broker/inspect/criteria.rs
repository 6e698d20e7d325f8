//! Which messages a search selects.

use std::{collections::HashMap, ops::Range, sync::Arc};

use rowmq_api::{Kind, Name, Search, Status};
use rowmq_commit::{Result, Snapshot};
use rowmq_engine::{Millis, NEVER};
use rowmq_store::{
    Catalog, Feed, Partition, PartitionId, Session, Sought, Stored, Survey, Term, Topic,
};

use super::case::{Case, Place};
use crate::broker::{Scope, publish::rounded_up};

/// Fewer partitions are as quickly opened one by one.
const NARROWED_FROM: usize = 4;

pub(super) struct Criteria<'a> {
    search: &'a Search,
    pub scope: Scope,
    /// As of the start of the request.
    pub catalog: Arc<Catalog>,
    /// Of publishing.
    pub times: Range<Millis>,
    /// Ascending.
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
                && scope.has(&it.spec.application)
                && group.is_none_or(|group| group.spec.subscription(&it.name).is_some())
        };
        let topics = snapshot.catalog.topics.values().map(AsRef::as_ref).filter(is_wanted);
        let mut partitions: Vec<_> = topics.flat_map(Topic::partitions).collect();
        partitions.sort_unstable();

        let aged = search.older_than.map_or(NEVER, |age| snapshot.now - age.millis() + 1);
        let times =
            search.from.map_or(0, rounded_up)..search.to.map_or(NEVER, rounded_up).min(aged);
        Ok(Self { search, scope, catalog: snapshot.catalog.clone(), times, partitions })
    }

    /// Leaves out the partitions whose figures rule out a match, at a few statements for hundreds.
    pub async fn narrow(&mut self, session: &mut Session, snapshot: &Snapshot) -> Result<()> {
        if self.partitions.len() < NARROWED_FROM {
            return Ok(());
        }
        let groups = snapshot.catalog.groups.values();
        let feeds = groups
            .filter(|it| self.group().is_none_or(|name| *name == it.name))
            .flat_map(|it| &it.feeds);
        let feeds =
            feeds.filter(|feed| self.partitions.binary_search(&feed.first_partition).is_ok());
        let cursors = feeds.flat_map(Feed::cursors).collect();
        // In the order in which a message moves, so that none slips through.
        let partitions = session.partitions(self.partitions.clone()).await?;
        let mut readers = HashMap::<PartitionId, Vec<Survey>>::new();
        for survey in session.survey(cursors).await? {
            readers.entry(survey.partition).or_default().push(survey);
        }
        let may_match =
            |it: &&Partition| self.may_match(it, readers.get(&it.id).map_or(&[], Vec::as_slice));
        self.partitions = partitions.iter().filter(may_match).map(|it| it.id).collect();
        Ok(())
    }

    fn may_match(&self, partition: &Partition, readers: &[Survey]) -> bool {
        let any = |count: fn(&Survey) -> i64| readers.iter().any(|reader| count(reader) > 0);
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
                    any(|it| it.progress.dead + it.progress.aside + it.progress.in_flight);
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

    /// What the summaries are asked for. A key is rarer than a tag.
    pub fn term(&self) -> Option<Term> {
        let Search { key, tag, .. } = self.search;
        key.as_deref().map(Term::key).or(tag.as_deref().map(Term::tag))
    }

    pub fn sought(&self) -> Sought {
        Sought { labelled: self.term().is_some(), published_before: self.times.end }
    }

    /// The conditions that the message alone decides.
    pub fn admit(&self, message: &Stored) -> Result<bool> {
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

    /// The rest. A message waits or is dead if that is so with any group, and is settled only if
    /// it is so with all.
    pub fn match_status(&self, case: &Case) -> bool {
        let (group, overall) = (self.group(), case.status(self.group()));
        let is_logged = matches!(case.place, Place::Log(_));
        if group.is_some() && is_logged && case.stands_of(group).next().is_none() {
            return false;
        }
        match self.status() {
            None => overall != Status::Deleted,
            Some(status) if status.is_settled() => status == overall,
            Some(status) => status == overall || case.stands_of(group).any(|it| it.has(status)),
        }
    }
}
