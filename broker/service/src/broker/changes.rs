//! Applies a change of a topic or a group to the catalog, the partitions and the cursors. The
//! caller holds the catalog's lock.

pub(super) mod former_owner;
pub(super) mod loss;
mod reroute;
pub(super) mod unreadable;

use std::sync::Arc;

use rowmq_api::{
    Code, GroupSpec, Invalid, Kind, Manager, Name, Problem, StartAt, Subscription, TopicSpec,
    Validate, limits,
};
use rowmq_commit::Result;
use rowmq_store::{
    Catalog, CatalogEdit, Feed, Garbage, Group, GroupId, Partition, Session, Topic, TopicId,
};

use self::{loss::Loss, reroute::reroute};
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
) -> Result<Loss> {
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
    put_group_with_cursors(tx, edit, group).await
}

/// Adds the subscriptions to `topics` that a group without a manager lacks.
pub(super) async fn subscribe(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    name: &Name,
    topics: &[Name],
) -> Result<()> {
    let Some(mut spec) = edit.catalog.groups.get(name).map(|old| old.spec.clone()) else {
        return Ok(());
    };
    add_subscriptions(&mut spec, topics)?;
    put_group(tx, edit, name, &spec, None).await.map(drop)
}

pub(super) fn add_subscriptions(spec: &mut GroupSpec, topics: &[Name]) -> Result<(), Invalid> {
    for topic in topics {
        if spec.subscription(topic).is_none() {
            spec.subscriptions.push(Subscription::new(topic.clone()));
        }
    }
    spec.validate()
}

/// Stores `group`, and creates and deletes cursors to match its subscriptions and members. Returns
/// what the ended subscriptions have lost.
pub(super) async fn put_group_with_cursors(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    mut group: Group,
) -> Result<Loss> {
    if !group.broadcasts() {
        group.members.clear();
    }
    drop_deleted_feeds(&edit.catalog, &mut group);
    let Group { name, spec, members, feeds, anchors, .. } = &mut group;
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
    let cursors = locked.disconnect(tx, &dropped).await?;
    let loss = Loss::of_feeds(name, dropped.iter().filter(|it| is_unsubscribed(it)), &cursors);
    let start_at = spec.start_at;
    for topic in added {
        locked.connect(tx, edit, &mut group, &topic, start_at).await?;
    }
    edit.put_group(group);
    locked.save(tx).await?;
    Ok(loss)
}

pub(super) async fn delete(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    kind: Kind,
    name: &Name,
) -> Result<Loss> {
    let (topic, group) =
        (edit.catalog.topics.get(name).cloned(), edit.catalog.groups.get(name).cloned());
    let loss = match (kind, topic, group) {
        (Kind::Topic, Some(topic), _) => {
            former_owner::record(edit, kind, name, Some(topic.owner()));
            delete_topic(tx, edit, topic).await?
        }
        (Kind::Group, _, Some(group)) => {
            former_owner::record(edit, kind, name, Some(group.owner()));
            delete_group(tx, edit, &group).await?
        }
        _ => Loss::default(),
    };
    edit.remove(kind, name);
    Ok(loss)
}

async fn delete_topic(tx: &mut Session, edit: &mut CatalogEdit, topic: Arc<Topic>) -> Result<Loss> {
    let (catalog, mut feeds) = (edit.catalog.clone(), Vec::new());
    for mut group in subscribers(&catalog, &topic.name) {
        feeds.extend(group.feeds.extract_if(.., |feed| feed.topic == topic.name));
        feeds.extend(group.anchors.extract_if(.., |feed| feed.topic == topic.name));
        edit.put_group(group);
    }
    let mut locked = SubscriptionEdit::lock(tx, edit.now, vec![topic.clone()]).await?;
    let cursors = locked.disconnect(tx, &feeds).await?;
    // A prepare locks a partition of each of its topics, so none can change the figures now.
    let partitions = Vec::from_iter(locked.partitions().cloned());
    let mut loss = Loss::of_log(tx, &catalog, &topic, &partitions, &cursors).await?;
    if locked.delete(tx, &topic).await? {
        let detail = format!(
            "this could discard messages of topic {}, which has a group that this broker cannot \
             read; repair or delete that group first",
            topic.name
        );
        loss.object(Problem::new(Code::NotEmpty, detail));
    }
    Ok(loss)
}

async fn delete_group(tx: &mut Session, edit: &CatalogEdit, group: &Group) -> Result<Loss> {
    let feeds = [group.feeds.as_slice(), &group.anchors].concat();
    let topics = existing_topics(&edit.catalog, feeds.iter().map(|feed| &feed.topic));
    let mut locked = SubscriptionEdit::lock(tx, edit.now, topics).await?;
    let cursors = locked.disconnect(tx, &feeds).await?;
    tx.insert_garbage(&[Garbage::Group(group.id)], edit.now).await?;
    locked.save(tx).await?;
    Ok(Loss::of_feeds(&group.name, &group.feeds, &cursors))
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
