//! The cache and the work queue of one kind, shared by all code that reads that kind.

use std::{collections::HashSet, mem, sync::Arc};

use futures::{Stream, StreamExt, stream};
use kube::runtime::reflector::Store;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Cache, Runtime};
use crate::kinds::{Key, Kind, Object};

/// Caches the resources of one kind, and queues them for their controller.
pub struct Informer<S: Kind> {
    pub store: Store<Object<S>>,
    cache: Cache<Object<S>>,
    queue: Arc<WorkQueue<S>>,
}

/// The resources that wait for a reconcile. A set holds each resource at most once, so the queue is
/// bounded and adding to it never waits.
struct WorkQueue<S: Kind> {
    keys: Mutex<HashSet<Key<S>>>,
    added: Notify,
}

impl<S: Kind> Informer<S> {
    pub fn new(runtime: &Runtime) -> Self {
        let cache = Cache::new(runtime);
        let queue = Arc::new(WorkQueue { keys: Mutex::default(), added: Notify::new() });
        Self { store: cache.store.clone(), cache, queue }
    }

    pub fn get(&self, key: Option<Key<S>>) -> Option<Arc<Object<S>>> {
        self.store.get(&key?)
    }

    pub fn enqueue_where(&self, affected: impl Fn(&Object<S>) -> bool) {
        for object in self.store.state().into_iter().filter(|object| affected(object)) {
            self.enqueue(object.key());
        }
    }

    pub fn enqueue(&self, key: Key<S>) {
        self.queue.keys.lock().insert(key);
        self.queue.added.notify_one();
    }

    /// Keeps the cache current, forever. After a change that needs a reconcile is in the cache,
    /// calls `on_change` and enqueues the resource.
    pub async fn watch(&self, on_change: impl Fn(&Key<S>)) {
        let changed = |object: &Object<S>, previous: Option<&Object<S>>| {
            if previous.is_none_or(|previous| previous.differs_from(object)) {
                on_change(&object.key());
                self.enqueue(object.key());
            }
        };
        self.cache.watch(changed).await;
    }

    /// The stream of enqueued resources. Only the kind's controller may read it.
    pub(super) fn enqueued(&self) -> impl Stream<Item = Key<S>> + use<S> {
        let batches = stream::unfold(self.queue.clone(), async |queue| {
            queue.added.notified().await;
            let keys = mem::take(&mut *queue.keys.lock());
            Some((stream::iter(keys), queue))
        });
        batches.flatten()
    }
}
