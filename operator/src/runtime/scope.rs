//! The namespaces that the operator serves, and watches within them.

use std::{collections::BTreeSet, fmt::Debug, pin::pin};

use futures::{Stream, StreamExt, future};
use k8s_openapi::NamespaceResourceScope;
use kube::{
    Api, Client, Resource,
    api::{ApiResource, DynamicObject},
    runtime::{
        WatchStreamExt,
        watcher::{self, Event},
    },
};
use serde::de::DeserializeOwned;

use super::Runtime;

/// Any namespaced type. `PartialObjectMeta<K>` fetches only the metadata of `K`.
pub trait Watched:
    Resource<DynamicType = (), Scope = NamespaceResourceScope>
    + Clone
    + Debug
    + DeserializeOwned
    + Send
    + Sync
    + 'static
{
}

impl<K> Watched for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>
        + Clone
        + Debug
        + DeserializeOwned
        + Send
        + Sync
        + 'static
{
}

/// A set of namespaces. The empty set means all namespaces.
#[derive(Clone, Debug, Default)]
pub struct Scope(BTreeSet<String>);

impl Scope {
    pub fn of(namespaces: &[String]) -> Self {
        Self(namespaces.iter().cloned().collect())
    }

    pub fn contains(&self, namespace: &str) -> bool {
        self.0.is_empty() || self.0.contains(namespace)
    }

    /// The parts that each need their own list or watch: a namespace, or `None` for all namespaces.
    pub(super) fn parts(&self) -> impl Iterator<Item = Option<&str>> {
        self.0.iter().map(|namespace| Some(&**namespace)).chain(self.0.is_empty().then_some(None))
    }

    /// The collections that together hold all objects of a kind.
    pub fn apis(&self, kube: &Client, resource: &ApiResource) -> Vec<Api<DynamicObject>> {
        let api = |part| match part {
            Some(namespace) => Api::namespaced_with(kube.clone(), namespace, resource),
            None => Api::all_with(kube.clone(), resource),
        };
        self.parts().map(api).collect()
    }
}

impl Runtime {
    /// Watches the objects with these labels forever, without caching them. `changed` gets each
    /// object that is created, updated or deleted. It gets `None` after each list, because any
    /// object may have changed while the watch was down.
    pub async fn watch_uncached<K: Watched>(
        &self,
        labels: Option<&str>,
        changed: impl Fn(Option<&K>),
    ) {
        let watch = async |part| {
            let mut events = pin!(events::<K>(&self.kube, part, labels));
            while let Some(event) = events.next().await {
                match event {
                    Event::Apply(object) | Event::Delete(object) => changed(Some(&object)),
                    Event::InitDone => changed(None),
                    Event::Init | Event::InitApply(_) => {}
                }
            }
        };
        future::join_all(self.scope.parts().map(watch)).await;
    }
}

/// An endless watch. Each watch has its own backoff, so that a failing watch does not delay the
/// events of other watches.
pub(super) fn events<K: Watched>(
    kube: &Client,
    namespace: Option<&str>,
    labels: Option<&str>,
) -> impl Stream<Item = Event<K>> {
    let api = match namespace {
        Some(namespace) => Api::<K>::namespaced(kube.clone(), namespace),
        None => Api::all(kube.clone()),
    };
    let config =
        watcher::Config { label_selector: labels.map(str::to_owned), ..Default::default() };
    watcher::watcher(api, config)
        .default_backoff()
        .modify(|object| {
            // The operator never reads `managedFields`, which are often most of an object's size.
            object.meta_mut().managed_fields = None;
        })
        .filter_map(|event| {
            let warn = |error: &_| tracing::warn!(kind = %K::kind(&()), %error, "a watch failed");
            future::ready(event.inspect_err(warn).ok())
        })
}
