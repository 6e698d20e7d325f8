//! The topics, groups, tokens, applications and users as of one revision.

mod indexed;
pub(crate) mod objects;
mod versions;

use std::{
    collections::BTreeSet,
    sync::{Arc, LazyLock},
};

use rowmq_api::{
    ApplicationSpec, GroupSpec, Kind, Manager, Mode, Name, Object, Retry, Span, TokenSpec,
    TopicSpec, UserSpec,
};
use rowmq_engine::{Millis, Offset};
use serde::{Deserialize, Serialize};

use self::{
    indexed::{Feeds, Members},
    objects::Key,
};
pub use self::{objects::Objects, versions::Editable};
use crate::{
    CursorId, DeletedNames, ExpectedOwners, GroupId, IdRange, Owner, PartitionId, TopicId,
};

/// A snapshot of the configuration. Every change makes a new snapshot with a higher revision.
/// Snapshots share what they have in common, so a clone is cheap.
#[derive(Clone, Debug, Default)]
pub struct Catalog {
    pub revision: i64,
    pub topics: Objects<Topic>,
    pub groups: Objects<Group>,
    pub tokens: Objects<Token>,
    pub applications: Objects<Application>,
    pub users: Objects<User>,
    /// The rows that this broker cannot read. Their objects are in none of the maps.
    pub(crate) unreadable: Vec<Arc<UnreadableRow>>,
    /// The rows that name a feature which a broker must have.
    pub(crate) requirements: Vec<Arc<Requirement>>,
    /// The stored form of the groups that [`Self::hide_unusable_feeds`] has changed.
    pub(crate) unfiltered_groups: Vec<Arc<Group>>,
    /// The groups that have changed, or whose topics have, since [`Self::hide_unusable_feeds`].
    pub(crate) affected_groups: BTreeSet<Name>,
}

/// A catalog row that is damaged, or has a kind or a value that only a newer broker knows.
#[derive(Clone, Debug)]
pub struct UnreadableRow {
    pub id: i64,
    pub revision: i64,
    /// `None` if this broker does not know the kind either.
    pub kind: Option<Object>,
    pub name: String,
    /// `None` if the owner cannot be read either.
    pub owner: Option<Owner>,
}

/// A catalog row which says that no broker may start without `feature`.
#[derive(Clone, Debug)]
pub(crate) struct Requirement {
    pub id: i64,
    pub feature: String,
}

impl Catalog {
    pub fn unreadable(&self, kind: Object, name: &str) -> Option<&Arc<UnreadableRow>> {
        self.unreadable.iter().find(|row| row.kind == Some(kind) && row.name == name)
    }

    /// The features that have been used in this database. A broker that lacks one must not start.
    pub fn required_features(&self) -> BTreeSet<&str> {
        self.requirements.iter().map(|row| row.feature.as_str()).collect()
    }

    /// Whether a request has paused any group. A group whose row is unreadable may be paused.
    pub fn may_have_paused_group(&self) -> bool {
        self.groups.values().any(|group| group.paused)
            || self.unreadable.iter().any(|row| row.kind == Some(Object::Group))
    }

    /// Whether the topic with this id exists, even if its row cannot be read.
    pub fn has_topic(&self, id: TopicId, name: &str) -> bool {
        self.topics.get(name).is_some_and(|topic| topic.id == id)
            || self.unreadable.iter().any(|row| row.id == id.0)
    }

    pub(crate) fn put_topic(&mut self, topic: Arc<Topic>) {
        self.affect_subscribers(&topic.name);
        self.topics.insert(topic.name.clone(), topic);
    }

    pub(crate) fn put_group(&mut self, group: Arc<Group>) {
        self.affected_groups.insert(group.name.clone());
        self.groups.insert(group.name.clone(), group);
    }

    /// Removes whatever was read from the row with this id.
    pub(crate) fn remove_row(&mut self, id: i64) {
        if let Some(topic) = self.topics.remove_id(id) {
            self.affect_subscribers(&topic.name);
        }
        self.groups.remove_id(id);
        self.tokens.remove_id(id);
        self.applications.remove_id(id);
        self.users.remove_id(id);
        self.unreadable.retain(|row| row.id != id);
        self.requirements.retain(|row| row.id != id);
    }

    fn affect_subscribers(&mut self, topic: &str) {
        self.affected_groups.extend(self.groups.names_with(Key::Topic, topic).iter().cloned());
    }

    /// Removes the feeds whose topic is unreadable or deleted, so that their groups go on with
    /// their other topics. The cursors stay in the database, so no message is lost.
    pub(crate) fn hide_unusable_feeds(&mut self) {
        let is_usable =
            |feed: &Feed| self.topics.get(&feed.topic).is_some_and(|it| it.id == feed.topic_id());
        for name in std::mem::take(&mut self.affected_groups) {
            let Some(stored) = self.groups.get(&name) else { continue };
            if !stored.feeds.iter().chain(&stored.anchors).all(is_usable) {
                self.unfiltered_groups.push(stored.clone());
                let mut group = Group::clone(stored);
                group.feeds.retain(is_usable);
                group.anchors.retain(is_usable);
                self.groups.insert(name, group.into());
            }
        }
    }

    /// Undoes [`Self::hide_unusable_feeds`], so that a group can be rewritten without loss.
    pub(crate) fn restore_hidden_feeds(&mut self) {
        for group in std::mem::take(&mut self.unfiltered_groups) {
            self.put_group(group);
        }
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
        self.tokens.with(Key::Hash, hash).next()
    }

    /// The tokens that may publish to the topic, or consume as the group, whether it exists or not.
    pub fn tokens_naming(&self, kind: Kind, name: &str) -> Vec<Arc<Token>> {
        match kind {
            Kind::Topic => self.tokens.with(Key::Topic, name).cloned().collect(),
            Kind::Group => self.tokens.with(Key::Group, name).cloned().collect(),
            Kind::Token => Vec::new(),
        }
    }

    pub fn topic_with_id(&self, id: TopicId) -> Option<&Arc<Topic>> {
        self.topics.with_id(id.0)
    }

    pub fn group_with_id(&self, id: GroupId) -> Option<&Arc<Group>> {
        self.groups.with_id(id.0)
    }

    pub fn topic_of(&self, partition: PartitionId) -> Option<&Arc<Topic>> {
        self.topics.last_up_to(partition.0).filter(|topic| topic.partitions().contains(&partition))
    }

    /// The groups that subscribe to `topic`, whether it exists or not.
    pub fn subscribers(&self, topic: &str) -> impl Iterator<Item = &Arc<Group>> + use<'_> {
        self.groups.with(Key::Topic, topic)
    }

    pub fn subscriber_names(&self, topic: &str) -> &[Name] {
        self.groups.names_with(Key::Topic, topic)
    }
}

/// A topic. Ids are never reused, so a topic that is created under an old name inherits nothing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Topic {
    pub id: TopicId,
    pub revision: i64,
    pub name: Name,
    pub spec: TopicSpec,
    pub manager: Option<Manager>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rerouted: Option<RoutingChange>,
}

/// The last change of a topic's routing. A message from before the change may be in another
/// partition than the later messages of its key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RoutingChange {
    /// For each partition, the first offset under the current routing.
    pub offsets: Vec<Offset>,
    /// Every message from before the change was appended before this time.
    pub at: Millis,
}

impl Topic {
    pub fn owner(&self) -> Owner {
        Owner::new(&self.spec.application, self.manager.as_ref())
    }

    /// The first offset of `partition` that a group in `mode` may be given. An `Ordered` group
    /// cannot start before a change of routing, because the messages of one key may be in two
    /// partitions.
    pub fn first_offset_for(&self, mode: Mode, partition: PartitionId) -> Offset {
        let rerouted = self.rerouted.as_ref().filter(|_| mode == Mode::Ordered);
        let offset = rerouted.and_then(|it| it.offsets.get(self.index_of(partition) as usize));
        offset.copied().unwrap_or_default()
    }

    pub fn partitions(&self) -> IdRange<PartitionId> {
        self.id.first_partition().range(self.spec.partitions)
    }

    /// The id of the partition that users know by the number `index`.
    pub fn partition(&self, index: u32) -> PartitionId {
        self.id.first_partition() + index
    }

    /// The number that users know `partition` by.
    pub fn index_of(&self, partition: PartitionId) -> u32 {
        (partition - self.id.first_partition()) as u32
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Group {
    pub id: GroupId,
    pub revision: i64,
    pub name: Name,
    pub spec: GroupSpec,
    pub manager: Option<Manager>,
    /// A feed for each subscription whose topic exists. A broadcast has a feed for each member.
    pub feeds: Feeds,
    /// The registered consumers, if a subscription broadcasts.
    pub members: Members,
    /// For each subscription that broadcasts, a feed whose cursors are always beyond the end of the
    /// log. With it, messages that are published while the group has no member count as consumed.
    pub anchors: Vec<Feed>,
    /// For each subscribed topic that does not exist, who may create it.
    #[serde(default, skip_serializing_if = "ExpectedOwners::is_empty")]
    pub missing_topics: ExpectedOwners,
    /// Whether a request has paused the group. This is outside the spec, so that no `PUT` ends it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub paused: bool,
}

impl Group {
    /// A group that is connected to no topic yet.
    pub fn new(id: GroupId, name: Name, spec: GroupSpec, manager: Option<Manager>) -> Self {
        let (revision, feeds, members, anchors, missing_topics, paused) = Default::default();
        Self { id, revision, name, spec, manager, feeds, members, anchors, missing_topics, paused }
    }

    /// Whether deliveries are stopped, by a request or by the spec.
    pub fn is_paused(&self) -> bool {
        self.paused || self.spec.paused
    }

    pub fn owner(&self) -> Owner {
        Owner::new(&self.spec.application, self.manager.as_ref())
    }

    pub fn cursors(&self) -> impl Iterator<Item = CursorId> {
        self.feeds.iter().flat_map(Feed::cursors)
    }

    /// The feed that `cursor` belongs to, if it is one of this group's.
    pub fn feed_of(&self, cursor: CursorId) -> Option<&Feed> {
        self.feeds.of_cursor(cursor)
    }

    /// The feeds that all consumers share, and then those that are `consumer`'s own.
    pub fn feeds_of(&self, consumer: Option<&Name>) -> impl Iterator<Item = &Feed> + use<'_> {
        self.feeds.of_consumer(consumer)
    }

    pub fn broadcasts(&self) -> bool {
        self.broadcasts_any(|_| true)
    }

    /// Whether the group broadcasts a topic for which `wants` is true.
    pub fn broadcasts_any(&self, wants: impl Fn(&Name) -> bool) -> bool {
        self.spec.subscriptions.iter().any(|it| self.spec.broadcasts(it) && wants(&it.topic))
    }

    /// The retry policy for `topic`: the subscription's, or else the group's, or else the default.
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
    /// The member that the feed serves, if the subscription broadcasts.
    pub consumer: Option<Name>,
    pub first_partition: PartitionId,
    pub first_cursor: CursorId,
    pub partitions: u32,
    /// Only an anchor has this: for each partition, the highest offset below which some member is
    /// known to have settled everything.
    #[serde(default, rename = "reached", skip_serializing_if = "Vec::is_empty")]
    pub settled_to: Vec<Offset>,
}

impl Feed {
    /// Whether each partition of the feed is assigned to one of the group's consumers.
    pub fn is_assigned(&self) -> bool {
        self.mode == Mode::Serial && self.consumer.is_none()
    }

    pub fn topic_id(&self) -> TopicId {
        TopicId(self.first_partition.0)
    }

    pub fn cursors(&self) -> IdRange<CursorId> {
        self.first_cursor.range(self.partitions)
    }

    /// The feed's cursor in `partition`, which must be a partition of the feed's topic.
    pub fn cursor_of(&self, partition: PartitionId) -> CursorId {
        self.first_cursor + (partition - self.first_partition) as u32
    }

    /// The number that users know `cursor`'s partition by.
    pub fn index_of(&self, cursor: CursorId) -> u32 {
        (cursor - self.first_cursor) as u32
    }

    pub fn partition_of(&self, cursor: CursorId) -> PartitionId {
        self.first_partition + self.index_of(cursor)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Token {
    pub id: i64,
    pub revision: i64,
    pub name: Name,
    /// The stored spec always has the token's hash.
    pub spec: TokenSpec,
    pub manager: Option<Manager>,
    /// For each topic in `publish` that does not exist, who may create it.
    #[serde(default, skip_serializing_if = "ExpectedOwners::is_empty")]
    pub missing_topics: ExpectedOwners,
    /// For each group in `consume` that does not exist, who may create it.
    #[serde(default, skip_serializing_if = "ExpectedOwners::is_empty")]
    pub missing_groups: ExpectedOwners,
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
    /// The stored spec never has the password.
    pub spec: UserSpec,
    pub password_hash: String,
    /// Changes with the password. A sign-in is valid only while it has this number.
    pub credential: i64,
    #[serde(default, skip_serializing_if = "DeletedNames::is_empty")]
    pub deleted: DeletedNames,
}
