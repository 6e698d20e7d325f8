//! One watch and one cache per kind, shared by everything that reads that kind.

use std::{fmt::Debug, pin::pin, sync::Arc};

use futures::{Stream, StreamExt, future};
use kube::{
    Api, Client, Resource,
    runtime::{
        WatchStreamExt,
        reflector::{Store, store::Writer},
        watcher::{self, Event},
    },
};
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;

use crate::kinds::{Key, Kind, Object};

/// Wake-ups on their way to a controller, which merges them. Senders wait while it is full.
const WAKE_UPS: usize = 1024;

/// The wake-ups of one kind, for its controller.
pub type Inbox<S> = mpsc::Receiver<Key<S>>;

/// Reads the cache of one kind, and wakes its resources.
pub struct Tracker<S: Kind> {
    pub store: Store<Object<S>>,
    wake_ups: mpsc::Sender<Key<S>>,
}

impl<S: Kind> Tracker<S> {
    /// An empty tracker, with what [`Self::watch`] and its controller need.
    pub fn new() -> (Self, Writer<Object<S>>, Inbox<S>) {
        let (writer, (wake_ups, inbox)) = (Writer::default(), mpsc::channel(WAKE_UPS));
        (Self { store: writer.as_reader(), wake_ups }, writer, inbox)
    }

    pub fn get(&self, key: Option<Key<S>>) -> Option<Arc<Object<S>>> {
        self.store.get(&key?)
    }

    pub async fn wake_where(&self, affected: impl Fn(&Object<S>) -> bool) {
        for object in self.store.state().into_iter().filter(|object| affected(object)) {
            self.wake(object.key()).await;
        }
    }

    async fn wake(&self, key: Key<S>) {
        // This fails only once the controller has stopped, when nothing is left to wake.
        let _ = self.wake_ups.send(key).await;
    }

    /// Keeps the cache current, for ever. Once a change is in the cache, the resource is woken and
    /// `on_change` is told.
    pub async fn watch(
        &self,
        kube: &Client,
        mut writer: Writer<Object<S>>,
        on_change: impl AsyncFn(&Key<S>),
    ) {
        let mut events = pin!(events::<Object<S>>(kube));
        while let Some(event) = events.next().await {
            let mut changed = self.changed_by(&event);
            writer.apply_watcher_event(&event);
            if matches!(event, Event::InitDone) {
                changed.extend(self.store.state().iter().map(|object| object.key()));
            }
            for key in changed {
                on_change(&key).await;
                self.wake(key).await;
            }
        }
    }

    /// The resources that an event affects, judged before it reaches the cache.
    fn changed_by(&self, event: &Event<Object<S>>) -> Vec<Key<S>> {
        match event {
            Event::Apply(new) => match self.store.get(&new.key()) {
                Some(old) if !old.differs_from(new) => Vec::new(),
                _ => vec![new.key()],
            },
            Event::Delete(object) => vec![object.key()],
            Event::Init | Event::InitApply(_) => Vec::new(),
            // A fresh list does not mention what was deleted while the watch was broken.
            Event::InitDone => self.store.state().iter().map(|object| object.key()).collect(),
        }
    }
}

/// The endless watch of a kind in all namespaces. It backs off on its own, so that one kind's
/// trouble does not delay another's events.
pub fn events<K>(kube: &Client) -> impl Stream<Item = Event<K>>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static,
{
    watcher::watcher(Api::<K>::all(kube.clone()), watcher::Config::default())
        .default_backoff()
        .modify(|object| {
            // Never read, and often most of an object's size.
            object.meta_mut().managed_fields = None;
        })
        .filter_map(|event| {
            let warn = |error: &_| tracing::warn!(kind = %K::kind(&()), %error, "a watch failed");
            future::ready(event.inspect_err(warn).ok())
        })
}
