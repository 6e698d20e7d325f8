//! A cache of the objects of one type, kept current by one watch for each namespace of the scope.

use std::{collections::HashSet, mem, pin::pin};

use futures::{StreamExt, future};
use kube::{
    Client,
    runtime::{
        reflector::{ObjectRef, Store, store::Writer},
        watcher::Event,
    },
};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{Runtime, Scope, Watched, scope::events};

/// Every cache must be [watched](Self::watch), because no controller starts until all caches have
/// synced.
pub struct Cache<K: Watched> {
    pub store: Store<K>,
    writer: Mutex<Writer<K>>,
    kube: Client,
    scope: Scope,
    unsynced_caches: watch::Sender<usize>,
}

impl<K: Watched> Cache<K> {
    pub fn new(runtime: &Runtime) -> Self {
        // A `Writer` replaces its whole store with each list, which would drop the objects of other
        // namespaces. So the writer gets one empty list here, and only single changes later.
        let mut writer = Writer::default();
        writer.apply_watcher_event(&Event::InitDone);
        runtime.unsynced_caches.send_modify(|unsynced| *unsynced += runtime.scope.parts().count());
        Self {
            store: writer.as_reader(),
            writer: Mutex::new(writer),
            kube: runtime.kube.clone(),
            scope: runtime.scope.clone(),
            unsynced_caches: runtime.unsynced_caches.clone(),
        }
    }

    /// Keeps the cache current, forever. Calls `changed` after each change is in the cache, with
    /// the object and, for an update, its previous version.
    pub async fn watch(&self, changed: impl Fn(&K, Option<&K>)) {
        future::join_all(self.scope.parts().map(|part| self.watch_namespace(part, &changed))).await;
    }

    async fn watch_namespace(&self, namespace: Option<&str>, changed: &impl Fn(&K, Option<&K>)) {
        let mut events = pin!(events::<K>(&self.kube, namespace, None));
        let (mut unlisted, mut unsynced) = (HashSet::new(), true);
        while let Some(event) = events.next().await {
            match event {
                Event::Apply(object) => self.apply(&Event::Apply(object), changed),
                Event::Delete(object) => self.apply(&Event::Delete(object), changed),
                Event::Init => {
                    let keys = self.store.state().into_iter().map(|old| ObjectRef::from_obj(&*old));
                    let in_namespace = |key: &ObjectRef<K>| {
                        namespace.is_none() || key.namespace.as_deref() == namespace
                    };
                    unlisted = keys.filter(in_namespace).collect();
                }
                Event::InitApply(object) => {
                    unlisted.remove(&ObjectRef::from_obj(&object));
                    self.apply(&Event::Apply(object), changed);
                }
                // An object that the new list lacks was deleted while the watch was down.
                Event::InitDone => {
                    for deleted in unlisted.drain().filter_map(|key| self.store.get(&key)) {
                        self.apply(&Event::Delete(K::clone(&deleted)), changed);
                    }
                    if mem::take(&mut unsynced) {
                        self.unsynced_caches.send_modify(|unsynced| *unsynced -= 1);
                    }
                }
            }
        }
    }

    fn apply(&self, event: &Event<K>, changed: &impl Fn(&K, Option<&K>)) {
        let (object, previous) = match event {
            Event::Apply(object) => (object, self.store.get(&ObjectRef::from_obj(object))),
            Event::Delete(object) => (object, None),
            Event::Init | Event::InitApply(_) | Event::InitDone => return,
        };
        // Update the cache first, so that a reconcile which `changed` requests reads the new
        // version.
        self.writer.lock().apply_watcher_event(event);
        changed(object, previous.as_deref());
    }
}
