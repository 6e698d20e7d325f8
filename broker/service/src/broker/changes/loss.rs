//! Counts the messages that a change discards, and checks that its caller has agreed to that.

use std::collections::{BTreeMap, BTreeSet};

use rowmq_api::{Code, Discards, Edit, GroupDiscards, Kind, Name, Problem};
use rowmq_commit::Result;
use rowmq_store::{Catalog, Feed, Group, Partition, Session, Topic};

use crate::broker::{
    access::Scope,
    subscription_edit::{Cursors, read_cursors},
};

#[derive(Default)]
pub struct Loss {
    /// The subscriptions that lose something.
    groups: Vec<GroupDiscards>,
    log: Option<LostLog>,
    /// A reason to require `force` whatever the figures are.
    objection: Option<Problem>,
}

/// What a deleted topic held.
struct LostLog {
    topic: Name,
    stored: u64,
    delayed: u64,
    undecided: u64,
    /// Whether every group has settled every stored message.
    is_archived: bool,
}

impl Loss {
    /// What deleting `group` would lose now.
    pub async fn of_group(session: &mut Session, group: &Group) -> Result<Self> {
        let cursors = read_cursors(session, group.cursors().collect()).await?;
        Ok(Self::of_feeds(&group.name, &group.feeds, &cursors))
    }

    /// What deleting `topic` would lose now.
    pub async fn of_topic(session: &mut Session, catalog: &Catalog, topic: &Topic) -> Result<Self> {
        let feeds = catalog.subscribers(&topic.name).flat_map(|group| feeds_on(group, topic));
        let ids = feeds.flat_map(Feed::cursors).collect();
        let cursors = read_cursors(session, ids).await?;
        let partitions = session.list_partitions(topic.partitions().collect()).await?;
        Self::of_log(session, catalog, topic, &partitions, &cursors).await
    }

    /// What `group` loses with these feeds. The members of a broadcast are added up.
    pub(super) fn of_feeds<'a>(
        group: &Name,
        feeds: impl IntoIterator<Item = &'a Feed>,
        cursors: &Cursors,
    ) -> Self {
        let mut by_topic = BTreeMap::<&Name, (u64, u64)>::new();
        for feed in feeds {
            let (unconsumed, dead) = by_topic.entry(&feed.topic).or_default();
            for cursor in feed.cursors().filter_map(|id| cursors.get(&id)) {
                *unconsumed += count(cursor.progress.backlog(cursor.head));
                *dead += count(cursor.progress.dead);
            }
        }
        by_topic.retain(|_, figures| *figures != (0, 0));
        let groups = by_topic.into_iter().map(|(topic, (unconsumed, dead))| {
            GroupDiscards::new(group.clone(), topic.clone(), unconsumed, dead)
        });
        Self { groups: groups.collect(), ..Self::default() }
    }

    /// What is lost with `topic`, by itself and by its groups.
    pub(super) async fn of_log(
        session: &mut Session,
        catalog: &Catalog,
        topic: &Topic,
        partitions: &[Partition],
        cursors: &Cursors,
    ) -> Result<Self> {
        let undecided = count(session.count_prepared_messages(topic).await?);
        let erased = session.count_tombstones(partitions).await?;
        let name = topic.name.clone();
        let mut log = LostLog { topic: name, stored: 0, delayed: 0, undecided, is_archived: true };
        for partition in partitions {
            let erased = erased.get(&partition.id).map_or(0, |it| it.messages);
            let stored = count(partition.head - partition.tail - erased);
            log.stored += stored;
            log.delayed += count(partition.delayed_count);
            log.is_archived &= stored == 0 || partition.archive_end >= partition.head;
        }
        let mut loss = Self { log: Some(log), ..Self::default() };
        for group in catalog.subscribers(&topic.name) {
            loss.add(Self::of_feeds(&group.name, feeds_on(group, topic), cursors));
        }
        Ok(loss)
    }

    pub fn add(&mut self, other: Self) {
        self.groups.extend(other.groups);
        self.log = self.log.take().or(other.log);
        self.objection = self.objection.take().or(other.objection);
    }

    /// Makes `problem` the answer to a request without `force`.
    pub fn object(&mut self, problem: Problem) {
        self.objection = Some(problem);
    }

    /// How many messages are lost. A topic's messages count once, however many groups it has.
    pub fn messages(&self) -> u64 {
        match &self.log {
            Some(log) => log.stored + log.delayed + log.undecided,
            None => self.groups.iter().map(|it| it.unconsumed + it.dead).sum(),
        }
    }

    /// The figures. The groups outside `scope` are added up, so that their names stay private.
    pub fn shown_to(&self, scope: &Scope, catalog: &Catalog) -> Discards {
        let mut discards = Discards::default();
        for lost in &self.groups {
            match scope.check(catalog, Kind::Group, &lost.group) {
                Ok(()) => discards.groups.push(lost.clone()),
                Err(_) => discards.other_groups += lost.unconsumed + lost.dead,
            }
        }
        if let Some(log) = &self.log {
            (discards.stored, discards.delayed) = (log.stored, log.delayed);
            discards.undecided = log.undecided;
        }
        discards
    }

    /// Refuses a loss that `edit` does not allow.
    pub fn check(&self, edit: &Edit, scope: &Scope, catalog: &Catalog) -> Result<(), Problem> {
        let discards = self.shown_to(scope, catalog);
        let mut problem = match self.refusal_without_force() {
            Some(problem) if !edit.force => problem,
            _ if edit.discard.is_some_and(|confirmed| discards.total() > confirmed) => {
                let detail = format!("more would be lost than was confirmed: {}", self.describe());
                Problem::new(Code::PreconditionFailed, detail)
            }
            _ => return Ok(()),
        };
        problem.discards = Some(discards.into());
        Err(problem)
    }

    /// Only archived messages may be lost without `force`.
    fn refusal_without_force(&self) -> Option<Problem> {
        let is_pending = |log: &LostLog| !log.is_archived || log.delayed + log.undecided > 0;
        let has_pending = !self.groups.is_empty() || self.log.as_ref().is_some_and(is_pending);
        let not_empty = || has_pending.then(|| Problem::new(Code::NotEmpty, self.describe()));
        self.objection.clone().or_else(not_empty)
    }

    /// States the facts. Each interface adds its own advice on how to go on.
    fn describe(&self) -> String {
        let unconsumed: u64 = self.groups.iter().map(|it| it.unconsumed).sum();
        let dead: u64 = self.groups.iter().map(|it| it.dead).sum();
        let of_groups = format!("{unconsumed} unconsumed and {dead} dead messages");
        if let Some(LostLog { topic, stored, delayed, undecided, .. }) = &self.log {
            return format!(
                "this would discard {stored} stored, {delayed} delayed and {undecided} undecided \
                 messages of topic {topic}, whose groups have {of_groups}"
            );
        }
        let topics = BTreeSet::from_iter(self.groups.iter().map(|it| &it.topic));
        match Vec::from_iter(topics)[..] {
            [topic] => format!("this would discard {of_groups} of topic {topic}"),
            ref topics => format!("this would discard {of_groups} of {} topics", topics.len()),
        }
    }
}

fn feeds_on<'a>(group: &'a Group, topic: &'a Topic) -> impl Iterator<Item = &'a Feed> {
    group.feeds.iter().filter(|feed| feed.topic == topic.name)
}

/// The backlog of a broadcast's anchor is negative, because its cursors are beyond the log.
fn count(number: i64) -> u64 {
    number.max(0).unsigned_abs()
}
