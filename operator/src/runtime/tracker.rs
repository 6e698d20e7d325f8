//! One cache and one queue of wake-ups per kind, shared by everything that reads that kind.

use std::{collections::HashSet, mem, sync::Arc};

use futures::{Stream, StreamExt, stream};
use kube::runtime::reflector::Store;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Cache, Runtime};
use crate::kinds::{Key, Kind, Object};

/// Reads the cache of one kind, and wakes its resources.
pub struct Tracker<S: Kind> {
    pub store: Store<Object<S>>,
    cache: Cache<Object<S>>,
    wake_ups: Arc<WakeUps<S>>,
}

/// A set, so that it holds a resource at most once and waking never has to wait.
struct WakeUps<S: Kind> {
    keys: Mutex<HashSet<Key<S>>>,
    added: Notify,
}

impl<S: Kind> Tracker<S> {
    pub fn new(runtime: &Runtime) -> Self {
        let cache = Cache::new(runtime);
        let wake_ups = Arc::new(WakeUps { keys: Mutex::default(), added: Notify::new() });
        Self { store: cache.store.clone(), cache, wake_ups }
    }

    pub fn get(&self, key: Option<Key<S>>) -> Option<Arc<Object<S>>> {
        self.store.get(&key?)
    }

    pub fn wake_where(&self, affected: impl Fn(&Object<S>) -> bool) {
        for object in self.store.state().into_iter().filter(|object| affected(object)) {
            self.wake(object.key());
        }
    }

    pub fn wake(&self, key: Key<S>) {
        self.wake_ups.keys.lock().insert(key);
        self.wake_ups.added.notify_one();
    }

    /// Keeps the cache current, for ever. Once a change that matters is in the cache, the resource
    /// is woken and `on_change` is told.
    pub async fn watch(&self, on_change: impl Fn(&Key<S>)) {
        let changed = |object: &Object<S>, former: Option<&Object<S>>| {
            if former.is_none_or(|former| former.differs_from(object)) {
                on_change(&object.key());
                self.wake(object.key());
            }
        };
        self.cache.watch(changed).await;
    }

    /// The woken resources, for the kind's one controller.
    pub(super) fn woken(&self) -> impl Stream<Item = Key<S>> + use<S> {
        let batches = stream::unfold(self.wake_ups.clone(), async |wake_ups| {
            wake_ups.added.notified().await;
            let keys = mem::take(&mut *wake_ups.keys.lock());
            Some((stream::iter(keys), wake_ups))
        });
        batches.flatten()
    }
}
