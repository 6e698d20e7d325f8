//! The topics, groups, tokens, applications and users as of one revision.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::{Arc, LazyLock},
};

use rowmq_api::{
    ApplicationSpec, GroupSpec, Kind, Manager, Mode, Name, Object, Retry, Span, TokenSpec,
    TopicSpec, UserSpec,
};
use rowmq_engine::{Millis, Offset};
use serde::{Deserialize, Serialize};

use crate::{CursorId, Expectations, Owner, PartitionId};

/// A snapshot. Any change makes a new one with a higher revision.
#[derive(Clone, Debug, Default)]
pub struct Catalog {
    pub revision: i64,
    pub topics: BTreeMap<Name, Arc<Topic>>,
    pub groups: BTreeMap<Name, Arc<Group>>,
    pub tokens: BTreeMap<Name, Arc<Token>>,
    pub applications: BTreeMap<Name, Arc<Application>>,
    pub users: BTreeMap<Name, Arc<User>>,
    /// The rows that this broker cannot read. Their objects are in none of the maps.
    pub(crate) unreadable: Vec<Arc<Unreadable>>,
    /// The rows that name a feature which a broker must have.
    pub(crate) requirements: Vec<Arc<Requirement>>,
    /// As stored, the groups that [`Self::hide_unusable_feeds`] has changed.
    pub(crate) stored_groups: Vec<Arc<Group>>,
}

/// A row that is damaged, or has a kind or a value that only a newer broker knows.
#[derive(Clone, Debug)]
pub struct Unreadable {
    pub id: i64,
    pub revision: i64,
    /// Absent if the kind is unknown too.
    pub kind: Option<Object>,
    pub name: String,
    /// Absent unless that part of the row can be read.
    pub owner: Option<Owner>,
}

#[derive(Clone, Debug)]
pub(crate) struct Requirement {
    pub id: i64,
    pub feature: String,
}

impl Catalog {
    pub fn unreadable(&self, kind: Object, name: &str) -> Option<&Arc<Unreadable>> {
        self.unreadable.iter().find(|row| row.kind == Some(kind) && row.name == name)
    }

    /// The features that have been used here, and without which no broker may start.
    pub fn required_features(&self) -> BTreeSet<&str> {
        self.requirements.iter().map(|row| row.feature.as_str()).collect()
    }

    /// Whether the topic with this id exists, even if it cannot be read.
    pub fn has_topic(&self, id: i64, name: &str) -> bool {
        self.topics.get(name).is_some_and(|topic| topic.id == id)
            || self.unreadable.iter().any(|row| row.id == id)
    }

    /// Leaves out the feeds whose topic is unreadable or gone, so that their groups go on with the
    /// other topics. The cursors stay in the database, and keep the messages.
    pub(crate) fn hide_unusable_feeds(&mut self) {
        let is_usable = |feed: &Feed| {
            self.topics.get(&feed.topic).is_some_and(|it| it.id == feed.first_partition)
        };
        for group in self.groups.values_mut() {
            if !group.feeds.iter().chain(&group.anchors).all(is_usable) {
                self.stored_groups.push(group.clone());
                let group = Arc::make_mut(group);
                group.feeds.retain(is_usable);
                group.anchors.retain(is_usable);
            }
        }
    }

    /// Undoes [`Self::hide_unusable_feeds`], so that a group can be rewritten without loss.
    pub(crate) fn show_all_feeds(&mut self) {
        self.groups.extend(self.stored_groups.drain(..).map(|group| (group.name.clone(), group)));
    }

    /// `None` if there is no such object, and otherwise its manager if it has one.
    pub fn manager(&self, kind: Kind, name: &str) -> Option<Option<&Manager>> {
        match kind {
            Kind::Topic => self.topics.get(name).map(|topic| topic.manager.as_ref()),
            Kind::Group => self.groups.get(name).map(|group| group.manager.as_ref()),
            Kind::Token => self.tokens.get(name).map(|token| token.manager.as_ref()),
        }
    }

    pub fn token_with_hash(&self, hash: &str) -> Option<&Arc<Token>> {
        self.tokens.values().find(|token| token.spec.sha256.as_deref() == Some(hash))
    }

    pub fn topic_of(&self, partition: PartitionId) -> Option<&Arc<Topic>> {
        self.topics.values().find(|topic| topic.partitions().contains(&partition))
    }

    /// The groups that subscribe to `topic`, whether it exists or not.
    pub fn subscribers<'a>(&'a self, topic: &'a str) -> impl Iterator<Item = &'a Arc<Group>> {
        self.groups.values().filter(move |group| group.spec.subscription(topic).is_some())
    }
}

/// Ids are never reused, so whatever is recreated under an old name inherits nothing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Topic {
    pub id: i64,
    pub revision: i64,
    pub name: Name,
    pub spec: TopicSpec,
    pub manager: Option<Manager>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rerouted: Option<Rerouted>,
}

/// Where a topic's present routing began. An earlier message may be in another partition than the
/// later messages of its key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rerouted {
    /// For each partition, the first offset under the present routing.
    pub offsets: Vec<Offset>,
    /// Every earlier message joined its log before this time.
    pub at: Millis,
}

impl Topic {
    pub fn owner(&self) -> Owner {
        Owner::new(&self.spec.application, self.manager.as_ref())
    }

    /// The first offset of `partition` that a group in `mode` may be given.
    pub fn first_offset_for(&self, mode: Mode, partition: PartitionId) -> Offset {
        let rerouted = self.rerouted.as_ref().filter(|_| mode == Mode::Ordered);
        let offset = rerouted.and_then(|it| it.offsets.get((partition - self.id) as usize));
        offset.copied().unwrap_or_default()
    }

    pub fn partitions(&self) -> Range<PartitionId> {
        self.id..self.id + i64::from(self.spec.partitions)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Group {
    pub id: i64,
    pub revision: i64,
    pub name: Name,
    pub spec: GroupSpec,
    pub manager: Option<Manager>,
    /// One for each subscription whose topic exists or, if it broadcasts, one for each member.
    pub feeds: Vec<Feed>,
    /// The registered consumers, if a subscription broadcasts.
    pub members: Vec<Name>,
    /// For each subscription that broadcasts, cursors that are always beyond the end of the log.
    /// They make what is published while there is no member count as consumed.
    pub anchors: Vec<Feed>,
    /// For the subscriptions whose topic is missing.
    #[serde(default, skip_serializing_if = "Expectations::is_empty")]
    pub missing_topics: Expectations,
}

impl Group {
    /// A group that is connected to no topic yet.
    pub fn new(id: i64, name: Name, spec: GroupSpec, manager: Option<Manager>) -> Self {
        let (feeds, members, anchors, missing_topics) = Default::default();
        Self { id, revision: 0, name, spec, manager, feeds, members, anchors, missing_topics }
    }

    pub fn owner(&self) -> Owner {
        Owner::new(&self.spec.application, self.manager.as_ref())
    }

    pub fn cursors(&self) -> impl Iterator<Item = CursorId> {
        self.feeds.iter().flat_map(Feed::cursors)
    }

    /// The feed that `cursor` belongs to, if it is one of this group's.
    pub fn feed_of(&self, cursor: CursorId) -> Option<&Feed> {
        self.feeds.iter().find(|feed| feed.cursors().contains(&cursor))
    }

    pub fn broadcasts(&self) -> bool {
        self.broadcasts_any(|_| true)
    }

    /// Whether it broadcasts one of the topics that a consumer wants.
    pub fn broadcasts_any(&self, wants: impl Fn(&Name) -> bool) -> bool {
        self.spec.subscriptions.iter().any(|it| self.spec.broadcasts(it) && wants(&it.topic))
    }

    /// The policy in force for `topic`.
    pub fn retry(&self, topic: &str) -> &Retry {
        static DEFAULT: LazyLock<Retry> = LazyLock::new(Retry::default);
        let own = self.spec.subscription(topic).and_then(|it| it.retry.as_ref());
        own.or(self.spec.retry.as_ref()).unwrap_or(&DEFAULT)
    }

    pub fn timeout(&self, topic: &str) -> Option<Span> {
        self.spec.subscription(topic).and_then(|it| it.timeout).or(self.spec.timeout)
    }
}

/// A subscription that is connected to its topic, by a cursor for each partition.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Feed {
    pub topic: Name,
    pub mode: Mode,
    /// The member that it serves, if the subscription broadcasts.
    pub consumer: Option<Name>,
    pub first_partition: PartitionId,
    pub first_cursor: CursorId,
    pub partitions: u32,
    /// Of an anchor: in each partition, how far any member is known to have settled everything.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub reached: Vec<Offset>,
}

impl Feed {
    /// Whether each of its partitions is given to one of the group's consumers.
    pub fn is_shared_out(&self) -> bool {
        self.mode == Mode::Serial && self.consumer.is_none()
    }

    pub fn cursors(&self) -> Range<CursorId> {
        self.first_cursor..self.first_cursor + i64::from(self.partitions)
    }

    /// The number that users know `cursor`'s partition by.
    pub fn index_of(&self, cursor: CursorId) -> u32 {
        (cursor - self.first_cursor) as u32
    }

    pub fn partition_of(&self, cursor: CursorId) -> PartitionId {
        self.first_partition + (cursor - self.first_cursor)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Token {
    pub id: i64,
    pub revision: i64,
    pub name: Name,
    /// Always with its hash.
    pub spec: TokenSpec,
    pub manager: Option<Manager>,
    /// For the names in `publish` and in `consume` that nothing has.
    #[serde(default, skip_serializing_if = "Expectations::is_empty")]
    pub missing_topics: Expectations,
    #[serde(default, skip_serializing_if = "Expectations::is_empty")]
    pub missing_groups: Expectations,
}

impl Token {
    pub fn owner(&self) -> Owner {
        Owner::new(&self.spec.application, self.manager.as_ref())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Application {
    pub id: i64,
    pub revision: i64,
    pub name: Name,
    pub spec: ApplicationSpec,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct User {
    pub id: i64,
    pub revision: i64,
    pub name: Name,
    /// Never with its password.
    pub spec: UserSpec,
    pub password_hash: String,
    /// New with each password. A session holds only while it has the same.
    pub credential: i64,
}
