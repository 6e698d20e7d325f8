//! The catalog's objects of one kind, with their indexes.

use std::{borrow::Borrow, collections::BTreeSet, ops::Bound, sync::Arc};

use rowmq_api::Name;
use rpds::RedBlackTreeMapSync as Map;

use crate::{Application, Group, Token, Topic, User};

/// What an object can be looked up by, beside its name and its id.
#[derive(Clone, Copy)]
pub enum Key {
    /// A topic that the object names.
    Topic,
    /// A group that the object names.
    Group,
    /// The hash of a token's secret.
    Hash,
}

pub trait CatalogObject {
    fn id(&self) -> i64;

    fn keys(&self, _: Key) -> BTreeSet<&str> {
        BTreeSet::new()
    }
}

/// A map from names to objects. A clone shares the map's trees, and a change copies only one path
/// of each. So a new snapshot of the catalog costs about the same whatever its size.
#[derive(Debug)]
pub struct Objects<T> {
    by_name: Map<Name, Arc<T>>,
    by_id: Map<i64, Name>,
    /// For each kind of [`Key`], the sorted names of the objects that have a key.
    by_key: [Map<String, Vec<Name>>; 3],
}

impl<T> Objects<T> {
    pub fn get<Q: Ord + ?Sized>(&self, name: &Q) -> Option<&Arc<T>>
    where
        Name: Borrow<Q>,
    {
        self.by_name.get(name)
    }

    pub fn contains_key<Q: Ord + ?Sized>(&self, name: &Q) -> bool
    where
        Name: Borrow<Q>,
    {
        self.by_name.contains_key(name)
    }

    pub fn len(&self) -> usize {
        self.by_name.size()
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    /// All objects, by name.
    pub fn values(&self) -> impl Iterator<Item = &Arc<T>> {
        self.by_name.values()
    }

    /// The objects whose names come after `name`, by name.
    pub fn after<'a>(&'a self, name: &'a str) -> impl Iterator<Item = (&'a Name, &'a Arc<T>)> {
        self.by_name.range::<str, _>((Bound::Excluded(name), Bound::Unbounded))
    }

    pub(crate) fn with_id(&self, id: i64) -> Option<&Arc<T>> {
        self.get(self.by_id.get(&id)?)
    }

    /// The object with the highest id up to `id`.
    pub(crate) fn last_up_to(&self, id: i64) -> Option<&Arc<T>> {
        self.get(self.by_id.range(..=id).next_back()?.1)
    }

    /// The objects whose ids are above `id`, by id.
    pub(crate) fn above(&self, id: i64) -> impl Iterator<Item = &Arc<T>> {
        let names = self.by_id.range((Bound::Excluded(id), Bound::Unbounded));
        names.filter_map(|(_, name)| self.get(name))
    }

    pub(crate) fn names_with(&self, key: Key, value: &str) -> &[Name] {
        self.by_key[key as usize].get(value).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn with(&self, key: Key, value: &str) -> impl Iterator<Item = &Arc<T>> + use<'_, T> {
        self.names_with(key, value).iter().filter_map(|name| self.get(name))
    }
}

impl<T: CatalogObject> Objects<T> {
    pub fn insert(&mut self, name: Name, object: Arc<T>) {
        let old = self.get(&name).cloned();
        self.update_indexes(&name, old.as_deref(), Some(&object));
        self.by_name.insert_mut(name, object);
    }

    pub(crate) fn remove_id(&mut self, id: i64) -> Option<Arc<T>> {
        let name = self.by_id.get(&id)?.clone();
        let old = self.get(&name).cloned();
        self.update_indexes(&name, old.as_deref(), None);
        self.by_name.remove_mut(&name);
        old
    }

    fn update_indexes(&mut self, name: &Name, old: Option<&T>, new: Option<&T>) {
        if let Some(old) = old {
            self.by_id.remove_mut(&old.id());
        }
        if let Some(new) = new {
            self.by_id.insert_mut(new.id(), name.clone());
        }
        for key in [Key::Topic, Key::Group, Key::Hash] {
            let index = &mut self.by_key[key as usize];
            let [old, new] = [old, new].map(|it| it.map(|it| it.keys(key)).unwrap_or_default());
            for &value in old.difference(&new) {
                let Some(names) = index.get_mut(value) else { continue };
                names.retain(|other| other != name);
                if names.is_empty() {
                    index.remove_mut(value);
                }
            }
            for &value in new.difference(&old) {
                match index.get_mut(value) {
                    Some(names) => {
                        names.insert(names.partition_point(|it| it < name), name.clone())
                    }
                    None => index.insert_mut(value.to_owned(), vec![name.clone()]),
                }
            }
        }
    }
}

impl<T> Clone for Objects<T> {
    fn clone(&self) -> Self {
        let Self { by_name, by_id, by_key } = self;
        Self { by_name: by_name.clone(), by_id: by_id.clone(), by_key: by_key.clone() }
    }
}

impl<T> Default for Objects<T> {
    fn default() -> Self {
        let (by_name, by_id, by_key) = Default::default();
        Self { by_name, by_id, by_key }
    }
}

impl CatalogObject for Topic {
    fn id(&self) -> i64 {
        self.id.0
    }
}

impl CatalogObject for Group {
    fn id(&self) -> i64 {
        self.id.0
    }

    fn keys(&self, key: Key) -> BTreeSet<&str> {
        match key {
            Key::Topic => self.spec.subscriptions.iter().map(|it| it.topic.as_str()).collect(),
            Key::Group | Key::Hash => BTreeSet::new(),
        }
    }
}

impl CatalogObject for Token {
    fn id(&self) -> i64 {
        self.id
    }

    fn keys(&self, key: Key) -> BTreeSet<&str> {
        match key {
            Key::Topic => self.spec.publish.iter().map(Name::as_str).collect(),
            Key::Group => self.spec.consume.iter().map(Name::as_str).collect(),
            Key::Hash => self.spec.sha256.as_deref().into_iter().collect(),
        }
    }
}

impl CatalogObject for Application {
    fn id(&self) -> i64 {
        self.id
    }
}

impl CatalogObject for User {
    fn id(&self) -> i64 {
        self.id
    }
}

#[cfg(test)]
mod tests {
    use rowmq_api::GroupSpec;

    use super::*;
    use crate::GroupId;

    fn put(groups: &mut Objects<Group>, id: i64, name: &str, topics: &[&str]) {
        let spec = GroupSpec::new(topics.iter().map(|topic| topic.parse().unwrap()));
        let group = Group::new(GroupId(id), name.parse().unwrap(), spec, None);
        groups.insert(group.name.clone(), group.into());
    }

    fn subscribers(groups: &Objects<Group>) -> [String; 2] {
        ["x", "y"].map(|topic| groups.with(Key::Topic, topic).map(|it| it.name.as_str()).collect())
    }

    #[test]
    fn the_indexes_follow_each_change_and_a_clone_keeps_its_own() {
        let mut groups = Objects::default();
        put(&mut groups, 1, "b", &["x", "y"]);
        put(&mut groups, 2, "a", &["x"]);
        let earlier = groups.clone();
        put(&mut groups, 3, "b", &["y"]);
        assert_eq!(subscribers(&groups), ["a", "b"]);
        // The name has passed to another id, so removing the old id must not touch it.
        assert!(groups.remove_id(1).is_none());
        assert!(groups.remove_id(2).is_some());
        assert_eq!(subscribers(&groups), ["", "b"]);
        assert_eq!(subscribers(&earlier), ["ab", "b"]);
    }
}
