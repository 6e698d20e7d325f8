//! Declaring, reading and deleting topics and groups.

use std::{collections::BTreeMap, ops::Bound, sync::Arc};

use rowmq_api::{GroupSpec, Groups, Name, Named, PageQuery, StartAt, TopicSpec, Topics};
use rowmq_store::{Catalog, CatalogEdit, Garbage, Group, Partition, Session, Topic};

use super::{Broker, rules, wiring::Wiring};
use crate::{
    failure::{Result, no_group, no_topic},
    storage::transact,
};

/// What a put may do to something that exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Put {
    /// Leave it as it is.
    IfMissing,
    /// Replace it, unless that would discard messages.
    Replace,
    Force,
}

enum Change<'a> {
    PutTopic(&'a TopicSpec, Put),
    PutGroup(&'a GroupSpec, Put),
    DeleteTopic { force: bool },
    DeleteGroup { force: bool },
}

impl Broker {
    pub async fn put_topic(&self, name: &Name, spec: TopicSpec, put: Put) -> Result<TopicSpec> {
        let catalog = self.change(name, Change::PutTopic(&spec.stored(), put)).await?;
        Ok(catalog.topics.get(name).ok_or_else(|| no_topic(name))?.spec.clone())
    }

    pub async fn put_group(&self, name: &Name, spec: GroupSpec, put: Put) -> Result<GroupSpec> {
        let catalog = self.change(name, Change::PutGroup(&spec.stored(), put)).await?;
        Ok(catalog.groups.get(name).ok_or_else(|| no_group(name))?.spec.clone())
    }

    pub async fn delete_topic(&self, name: &Name, force: bool) -> Result<()> {
        self.change(name, Change::DeleteTopic { force }).await.map(drop)
    }

    pub async fn delete_group(&self, name: &Name, force: bool) -> Result<()> {
        self.change(name, Change::DeleteGroup { force }).await.map(drop)
    }

    pub async fn topics(&self, query: &PageQuery) -> Result<Topics> {
        let mut list = Topics::default();
        (list.topics, list.next) =
            page(&self.snapshot().await?.catalog.topics, query, |it| it.spec.clone());
        Ok(list)
    }

    pub async fn groups(&self, query: &PageQuery) -> Result<Groups> {
        let mut list = Groups::default();
        (list.groups, list.next) =
            page(&self.snapshot().await?.catalog.groups, query, |it| it.spec.clone());
        Ok(list)
    }

    async fn change(&self, name: &Name, change: Change<'_>) -> Result<Arc<Catalog>> {
        let _turn = self.editing.lock().await;
        let catalog = transact!(self.storage, |tx| {
            let mut edit = tx.edit_catalog(self.storage.cached_catalog()).await?;
            match change {
                Change::PutTopic(spec, put) => put_topic(tx, &mut edit, name, spec, put).await?,
                Change::PutGroup(spec, put) => put_group(tx, &mut edit, name, spec, put).await?,
                Change::DeleteTopic { force } => delete_topic(tx, &mut edit, name, force).await?,
                Change::DeleteGroup { force } => delete_group(tx, &mut edit, name, force).await?,
            }
            Ok(tx.save_catalog(edit).await?)
        })
        .await?;
        self.storage.cache_catalog(catalog.clone());
        Ok(catalog)
    }
}

fn page<T, Spec>(
    all: &BTreeMap<Name, T>,
    query: &PageQuery,
    spec: impl Fn(&T) -> Spec,
) -> (Vec<Named<Spec>>, Option<String>) {
    let after = query.cursor.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
    let mut rest = all.range::<str, _>((after, Bound::Unbounded));
    let page = rest.by_ref().take(query.limit as usize);
    let page: Vec<_> = page.map(|(name, entry)| Named::new(name.clone(), spec(entry))).collect();
    let next = rest.next().and(page.last()).map(|last| last.name.to_string());
    (page, next)
}

async fn put_topic(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    name: &Name,
    spec: &TopicSpec,
    put: Put,
) -> Result<()> {
    let old = edit.catalog.topics.get(name).cloned();
    if old.as_ref().is_some_and(|old| put == Put::IfMissing || old.spec == *spec) {
        return Ok(());
    }
    rules::check_topic(&edit.catalog, name, spec)?;
    let id = old.as_ref().map_or_else(|| edit.new_id(), |old| old.id);
    let topic = Topic { id, revision: 0, name: name.clone(), spec: spec.clone() };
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

async fn put_group(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    name: &Name,
    spec: &GroupSpec,
    put: Put,
) -> Result<()> {
    let old = edit.catalog.groups.get(name).cloned();
    if old.as_ref().is_some_and(|old| put == Put::IfMissing || old.spec == *spec) {
        return Ok(());
    }
    rules::check_group(&edit.catalog, name, spec)?;
    let (id, feeds) =
        old.map_or_else(|| (edit.new_id(), Vec::new()), |old| (old.id, old.feeds.clone()));
    let (feeds, dropped): (Vec<_>, Vec<_>) =
        feeds.into_iter().partition(|feed| spec.subscription(&feed.topic).is_some());
    let unfed =
        spec.subscriptions.iter().filter(|it| feeds.iter().all(|feed| feed.topic != it.topic));
    let added = existing(&edit.catalog, unfed.map(|subscription| &subscription.topic));
    let left = existing(&edit.catalog, dropped.iter().map(|feed| &feed.topic));

    let mut group = Group { id, revision: 0, name: name.clone(), spec: spec.clone(), feeds };
    let mut wiring = Wiring::lock(tx, edit.now, [added.as_slice(), &left].concat()).await?;
    wiring.disconnect(tx, &dropped, put == Put::Force).await?;
    for topic in added {
        wiring.connect(tx, &mut group, &topic, edit.new_id(), spec.start_at).await?;
    }
    edit.put_group(group);
    wiring.save(tx).await
}

async fn delete_topic(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    name: &Name,
    force: bool,
) -> Result<()> {
    let topic = edit.catalog.topics.get(name).cloned().ok_or_else(|| no_topic(name))?;
    let mut feeds = Vec::new();
    for mut group in subscribers(&edit.catalog, name) {
        feeds.extend(group.feeds.extract_if(.., |feed| feed.topic == *name));
        edit.put_group(group);
    }
    let mut wiring = Wiring::lock(tx, edit.now, vec![topic.clone()]).await?;
    wiring.disconnect(tx, &feeds, force).await?;
    edit.remove_topic(name);
    wiring.delete(tx, &topic, force).await
}

async fn delete_group(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    name: &Name,
    force: bool,
) -> Result<()> {
    let group = edit.catalog.groups.get(name).cloned().ok_or_else(|| no_group(name))?;
    let topics = existing(&edit.catalog, group.feeds.iter().map(|feed| &feed.topic));
    let mut wiring = Wiring::lock(tx, edit.now, topics).await?;
    wiring.disconnect(tx, &group.feeds, force).await?;
    tx.discard(&[Garbage::Group(group.id)], edit.now).await?;
    edit.remove_group(name);
    wiring.save(tx).await
}

/// Copies to change.
fn subscribers(catalog: &Catalog, topic: &Name) -> Vec<Group> {
    catalog.subscribers(topic).map(|group| Group::clone(group)).collect()
}

fn existing<'a>(catalog: &Catalog, topics: impl Iterator<Item = &'a Name>) -> Vec<Arc<Topic>> {
    topics.filter_map(|name| catalog.topics.get(name)).cloned().collect()
}
