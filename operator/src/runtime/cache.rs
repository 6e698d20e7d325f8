//! A copy of the objects of one type, kept current by a watch on each part of the scope.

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

/// No controller starts until every cache is filled, so each must be [watched](Self::watch).
pub struct Cache<K: Watched> {
    pub store: Store<K>,
    writer: Mutex<Writer<K>>,
    kube: Client,
    scope: Scope,
    cold_caches: watch::Sender<usize>,
}

impl<K: Watched> Cache<K> {
    pub fn new(runtime: &Runtime) -> Self {
        // A writer takes a list for the whole truth, which one namespace's is not. So it gets an
        // empty one here, and single changes from then on.
        let mut writer = Writer::default();
        writer.apply_watcher_event(&Event::InitDone);
        runtime.cold_caches.send_modify(|cold| *cold += runtime.scope.parts().count());
        Self {
            store: writer.as_reader(),
            writer: Mutex::new(writer),
            kube: runtime.kube.clone(),
            scope: runtime.scope.clone(),
            cold_caches: runtime.cold_caches.clone(),
        }
    }

    /// Keeps the cache current, for ever. Once a change is in the cache, `changed` gets the object,
    /// and also its former version if it was edited rather than created or deleted.
    pub async fn watch(&self, changed: impl Fn(&K, Option<&K>)) {
        future::join_all(self.scope.parts().map(|part| self.follow(part, &changed))).await;
    }

    async fn follow(&self, namespace: Option<&str>, changed: &impl Fn(&K, Option<&K>)) {
        let mut events = pin!(events::<K>(&self.kube, namespace, None));
        let (mut unlisted, mut cold) = (HashSet::new(), true);
        while let Some(event) = events.next().await {
            match event {
                Event::Apply(object) => self.record(&Event::Apply(object), changed),
                Event::Delete(object) => self.record(&Event::Delete(object), changed),
                Event::Init => {
                    let keys = self.store.state().into_iter().map(|old| ObjectRef::from_obj(&*old));
                    let here = |key: &ObjectRef<K>| {
                        namespace.is_none() || key.namespace.as_deref() == namespace
                    };
                    unlisted = keys.filter(here).collect();
                }
                Event::InitApply(object) => {
                    unlisted.remove(&ObjectRef::from_obj(&object));
                    self.record(&Event::Apply(object), changed);
                }
                // What a fresh list does not mention was deleted while the watch was broken.
                Event::InitDone => {
                    for gone in unlisted.drain().filter_map(|key| self.store.get(&key)) {
                        self.record(&Event::Delete(K::clone(&gone)), changed);
                    }
                    if mem::take(&mut cold) {
                        self.cold_caches.send_modify(|cold| *cold -= 1);
                    }
                }
            }
        }
    }

    fn record(&self, event: &Event<K>, changed: &impl Fn(&K, Option<&K>)) {
        let (object, former) = match event {
            Event::Apply(object) => (object, self.store.get(&ObjectRef::from_obj(object))),
            Event::Delete(object) => (object, None),
            Event::Init | Event::InitApply(_) | Event::InitDone => return,
        };
        self.writer.lock().apply_watcher_event(event);
        changed(object, former.as_deref());
    }
}
