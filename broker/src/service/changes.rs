//! What a change to a topic or a group does to the catalog, the partitions and the cursors.

use std::sync::Arc;

use rowmq_api::{GroupSpec, Kind, Manager, Name, StartAt, TopicSpec};
use rowmq_store::{Catalog, CatalogEdit, Garbage, Group, Partition, Session, Topic};

use super::{rules, wiring::Wiring};
use crate::failure::Result;

pub(super) async fn put_topic(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    name: &Name,
    spec: &TopicSpec,
    manager: Option<Manager>,
) -> Result<()> {
    rules::check_topic(&edit.catalog, name, spec)?;
    let old = edit.catalog.topics.get(name).cloned();
    let id = old.as_ref().map_or_else(|| edit.new_id(), |old| old.id);
    let topic = Topic { id, revision: 0, name: name.clone(), spec: spec.clone(), manager };
    let mut wiring = match &old {
        Some(old) => Wiring::lock(tx, edit.now, vec![old.clone()]).await?,
        None => Wiring::create(edit.now, topic.partitions().map(|id| Partition::new(id, &topic))),
    };
    wiring.set_retention(spec.retention());
    if old.is_none() {
        for mut group in subscribers(&edit.catalog, name) {
            // A subscription that is older than its topic misses nothing.
            wiring.connect(tx, &mut group, &topic, edit.new_id(), StartAt::Earliest).await?;
            edit.put_group(group);
        }
    }
    edit.put_topic(topic);
    wiring.save(tx).await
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
    let old = edit.catalog.groups.get(name).cloned();
    let (id, feeds) =
        old.map_or_else(|| (edit.new_id(), Vec::new()), |old| (old.id, old.feeds.clone()));
    let (feeds, dropped): (Vec<_>, Vec<_>) =
        feeds.into_iter().partition(|feed| spec.subscription(&feed.topic).is_some());
    let unfed =
        spec.subscriptions.iter().filter(|it| feeds.iter().all(|feed| feed.topic != it.topic));
    let added = existing(&edit.catalog, unfed.map(|subscription| &subscription.topic));
    let left = existing(&edit.catalog, dropped.iter().map(|feed| &feed.topic));

    let mut group =
        Group { id, revision: 0, name: name.clone(), spec: spec.clone(), manager, feeds };
    let mut wiring = Wiring::lock(tx, edit.now, [added.as_slice(), &left].concat()).await?;
    wiring.disconnect(tx, &dropped, force).await?;
    for topic in added {
        wiring.connect(tx, &mut group, &topic, edit.new_id(), spec.start_at).await?;
    }
    edit.put_group(group);
    wiring.save(tx).await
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
        (Kind::Topic, Some(topic), _) => delete_topic(tx, edit, topic, force).await?,
        (Kind::Group, _, Some(group)) => delete_group(tx, edit, &group, force).await?,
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
        edit.put_group(group);
    }
    let mut wiring = Wiring::lock(tx, edit.now, vec![topic.clone()]).await?;
    wiring.disconnect(tx, &feeds, force).await?;
    wiring.delete(tx, &topic, force).await
}

async fn delete_group(
    tx: &mut Session,
    edit: &CatalogEdit,
    group: &Group,
    force: bool,
) -> Result<()> {
    let topics = existing(&edit.catalog, group.feeds.iter().map(|feed| &feed.topic));
    let mut wiring = Wiring::lock(tx, edit.now, topics).await?;
    wiring.disconnect(tx, &group.feeds, force).await?;
    tx.discard(&[Garbage::Group(group.id)], edit.now).await?;
    wiring.save(tx).await
}

/// Copies to change.
fn subscribers(catalog: &Catalog, topic: &Name) -> Vec<Group> {
    catalog.subscribers(topic).map(|group| Group::clone(group)).collect()
}

fn existing<'a>(catalog: &Catalog, topics: impl Iterator<Item = &'a Name>) -> Vec<Arc<Topic>> {
    topics.filter_map(|name| catalog.topics.get(name)).cloned().collect()
}
