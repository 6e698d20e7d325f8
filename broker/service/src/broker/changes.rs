//! Applies a change of a topic or a group to the catalog, the partitions and the cursors. The
//! caller holds the catalog's lock.

mod reroute;
pub(super) mod unreadable;

use std::sync::Arc;

use rowmq_api::{
    GroupSpec, Kind, Manager, Name, StartAt, Subscription, TopicSpec, Validate, limits,
};
use rowmq_commit::Result;
use rowmq_store::{
    Catalog, CatalogEdit, Feed, Garbage, Group, GroupId, Owner, Partition, Session, Topic, TopicId,
};

use self::reroute::reroute;
use super::{access::grants, rules, subscription_edit::SubscriptionEdit};

pub(super) async fn put_topic(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    name: &Name,
    spec: &TopicSpec,
    manager: Option<Manager>,
) -> Result<()> {
    rules::check_topic(&edit.catalog, name, spec)?;
    let old = edit.catalog.topics.get(name).cloned();
    let id = old.as_ref().map_or_else(|| TopicId(edit.new_id()), |old| old.id);
    let rerouted = old.as_ref().and_then(|old| old.rerouted.clone());
    let mut topic =
        Topic { id, revision: 0, name: name.clone(), spec: spec.clone(), manager, rerouted };
    let mut locked = match &old {
        Some(old) => SubscriptionEdit::lock(tx, edit.now, vec![old.clone()]).await?,
        None => {
            SubscriptionEdit::new(edit.now, topic.partitions().map(|id| Partition::new(id, &topic)))
        }
    };
    locked.set_retention(spec.retention());
    if old.as_ref().is_some_and(|old| rules::moves_keys(&old.spec, spec)) {
        reroute(tx, edit, &mut locked, &mut topic).await?;
    }
    if old.is_none() {
        for mut group in subscribers(&edit.catalog, name) {
            drop_deleted_feeds(&edit.catalog, &mut group);
            // A subscription that is older than its topic gets all of the topic's messages.
            locked.connect(tx, edit, &mut group, &topic, StartAt::Earliest).await?;
            edit.put_group(group);
        }
    }
    edit.put_topic(topic);
    locked.save(tx).await
}

pub(super) async fn put_group(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    name: &Name,
    spec: &GroupSpec,
    manager: Option<Manager>,
    force: bool,
) -> Result<()> {
    rules::check_group(&edit.catalog, name, spec)?;
    let (name, spec) = (name.clone(), spec.clone());
    let mut group = match edit.catalog.groups.get(&name).cloned() {
        Some(old) => Group { spec, manager, ..Group::clone(&old) },
        None => Group::new(GroupId(edit.new_id()), name, spec, manager),
    };
    grants::set_group_expectations(&edit.catalog, &mut group);
    if group.broadcasts() {
        // Consumers that are already registered become members at once, so that they miss no
        // message of a new broadcast.
        for consumer in tx.list_consumers(group.id, "", limits::PAGE, edit.now).await? {
            if group.broadcasts_any(|topic| consumer.wants(topic))
                && !group.members.contains(&consumer.name)
                && group.members.len() < limits::BROADCAST_CONSUMERS
            {
                group.members.push(consumer.name);
            }
        }
    }
    put_group_with_cursors(tx, edit, group, force).await
}

/// Adds the subscriptions to `topics` that the group lacks. The group must be missing, and is then
/// created, or have no manager.
pub(super) async fn subscribe(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    name: &Name,
    topics: &[Name],
) -> Result<()> {
    if !edit.catalog.groups.contains_key(name) {
        grants::revoke_before_creation(edit, Kind::Group, name, &Owner::new(&None, None));
    }
    let old = edit.catalog.groups.get(name);
    let mut spec = old.map_or_else(|| GroupSpec::new([]).stored(), |old| old.spec.clone());
    for topic in topics {
        if spec.subscription(topic).is_none() {
            spec.subscriptions.push(Subscription::new(topic.clone()));
        }
    }
    spec.validate()?;
    put_group(tx, edit, name, &spec, None, false).await
}

/// Stores `group`, and creates and deletes cursors to match its subscriptions and members. Without
/// `force`, ending a subscription fails if it has unconsumed messages or dead letters.
pub(super) async fn put_group_with_cursors(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    mut group: Group,
    force: bool,
) -> Result<()> {
    if !group.broadcasts() {
        group.members.clear();
    }
    drop_deleted_feeds(&edit.catalog, &mut group);
    let Group { spec, members, feeds, anchors, .. } = &mut group;
    let has_left = |feed: &Feed| feed.consumer.as_ref().is_some_and(|name| !members.contains(name));
    let is_unsubscribed = |feed: &Feed| spec.subscription(&feed.topic).is_none();
    let mut dropped: Vec<_> =
        feeds.extract_if(.., |feed| has_left(feed) || is_unsubscribed(feed)).collect();
    dropped.extend(anchors.extract_if(.., |feed| is_unsubscribed(feed)));
    let to_connect = spec
        .subscriptions
        .iter()
        .filter(|it| spec.broadcasts(it) || feeds.iter().all(|feed| feed.topic != it.topic));
    let added = existing_topics(&edit.catalog, to_connect.map(|subscription| &subscription.topic));
    let left = existing_topics(&edit.catalog, dropped.iter().map(|feed| &feed.topic));

    let mut locked =
        SubscriptionEdit::lock(tx, edit.now, [added.as_slice(), &left].concat()).await?;
    // Read how far the departed members had got before their cursors are deleted.
    SubscriptionEdit::record_settled_offsets(tx, anchors, &dropped).await?;
    locked.disconnect(tx, &dropped, |feed| !force && is_unsubscribed(feed)).await?;
    let start_at = spec.start_at;
    for topic in added {
        locked.connect(tx, edit, &mut group, &topic, start_at).await?;
    }
    edit.put_group(group);
    locked.save(tx).await
}

pub(super) async fn delete(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    kind: Kind,
    name: &Name,
    force: bool,
) -> Result<()> {
    let (topic, group) =
        (edit.catalog.topics.get(name).cloned(), edit.catalog.groups.get(name).cloned());
    match (kind, topic, group) {
        (Kind::Topic, Some(topic), _) => {
            grants::record_deletion(edit, kind, name, Some(topic.owner()));
            delete_topic(tx, edit, topic, force).await?;
        }
        (Kind::Group, _, Some(group)) => {
            grants::record_deletion(edit, kind, name, Some(group.owner()));
            delete_group(tx, edit, &group, force).await?;
        }
        _ => {}
    }
    edit.remove(kind, name);
    Ok(())
}

async fn delete_topic(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    topic: Arc<Topic>,
    force: bool,
) -> Result<()> {
    let mut feeds = Vec::new();
    for mut group in subscribers(&edit.catalog, &topic.name) {
        feeds.extend(group.feeds.extract_if(.., |feed| feed.topic == topic.name));
        feeds.extend(group.anchors.extract_if(.., |feed| feed.topic == topic.name));
        edit.put_group(group);
    }
    let mut locked = SubscriptionEdit::lock(tx, edit.now, vec![topic.clone()]).await?;
    locked.disconnect(tx, &feeds, |_| !force).await?;
    locked.delete(tx, &topic, force).await
}

async fn delete_group(
    tx: &mut Session,
    edit: &CatalogEdit,
    group: &Group,
    force: bool,
) -> Result<()> {
    let feeds = [group.feeds.as_slice(), &group.anchors].concat();
    let topics = existing_topics(&edit.catalog, feeds.iter().map(|feed| &feed.topic));
    let mut locked = SubscriptionEdit::lock(tx, edit.now, topics).await?;
    locked.disconnect(tx, &feeds, |_| !force).await?;
    tx.insert_garbage(&[Garbage::Group(group.id)], edit.now).await?;
    locked.save(tx).await
}

/// A group that was unreadable when one of its topics was deleted still lists that topic's feeds.
fn drop_deleted_feeds(catalog: &Catalog, group: &mut Group) {
    for feeds in [&mut *group.feeds, &mut group.anchors] {
        feeds.retain(|feed| catalog.has_topic(feed.topic_id(), &feed.topic));
    }
}

/// Copies of the groups that subscribe to `topic`, for editing.
fn subscribers(catalog: &Catalog, topic: &Name) -> Vec<Group> {
    catalog.subscribers(topic).map(|group| Group::clone(group)).collect()
}

fn existing_topics<'a>(
    catalog: &Catalog,
    topics: impl Iterator<Item = &'a Name>,
) -> Vec<Arc<Topic>> {
    topics.filter_map(|name| catalog.topics.get(name)).cloned().collect()
}
