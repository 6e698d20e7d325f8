//! Kubernetes Events. They are sent in the background, so none can fail or slow a reconcile.
//!
//! kube's recorder is not used: it merges Events of one reason and keeps only the first note.

use std::time::Duration;

use k8s_openapi::{
    api::events::v1::Event, apimachinery::pkg::apis::meta::v1::MicroTime, jiff::Timestamp,
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ObjectMeta, PostParams},
};
use tokio::sync::mpsc;

use super::{EventType, MANAGER, Runtime};
use crate::{
    kinds::{Kind, Object},
    status::clip,
};

/// Events that wait to be sent. Any more are only logged.
const WAITING: usize = 1024;
/// With this many waiting, the reconcilers are busy too, and each Event is followed by a pause.
const BURST: usize = 16;
const BURST_PAUSE: Duration = Duration::from_millis(50);
const DEADLINE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Events(mpsc::Sender<Box<Event>>);

impl Events {
    /// Sends one at a time, which leaves most of the API server to the reconcilers.
    pub fn start(kube: Client) -> Self {
        let (sender, mut waiting) = mpsc::channel::<Box<Event>>(WAITING);
        tokio::spawn(async move {
            while let Some(event) = waiting.recv().await {
                let api = Api::namespaced(kube.clone(), &event.namespace().unwrap_or_default());
                let params = PostParams::default();
                // A terminating namespace refuses every new object, so a refusal is routine.
                if let Ok(Err(error)) =
                    tokio::time::timeout(DEADLINE, api.create(&params, &*event)).await
                {
                    tracing::debug!(%error, "an Event was not recorded");
                }
                if waiting.len() >= BURST {
                    tokio::time::sleep(BURST_PAUSE).await;
                }
            }
        });
        Self(sender)
    }
}

impl Runtime {
    /// Logs what has happened to a resource, and records it as an Event if it can. A change of the
    /// `Ready` condition's reason is published without this.
    pub fn publish<S: Kind>(
        &self,
        object: &Object<S>,
        severity: EventType,
        reason: &str,
        note: &str,
    ) {
        let (kind, namespace, name) = (S::KIND, object.own_namespace(), object.name_any());
        match severity {
            EventType::Normal => tracing::info!(kind, namespace, name, note, "{reason}"),
            EventType::Warning => tracing::warn!(kind, namespace, name, note, "{reason}"),
        }
        let _ = self.events.0.try_send(Box::new(Event {
            metadata: ObjectMeta {
                namespace: Some(namespace.to_owned()),
                generate_name: Some(format!("{}-", kind.to_lowercase())),
                ..ObjectMeta::default()
            },
            regarding: Some(object.object_ref(&())),
            type_: Some(format!("{severity:?}")),
            action: Some("Reconcile".to_owned()),
            reason: Some(reason.to_owned()),
            note: Some(clip(note.to_owned())),
            event_time: Some(MicroTime(Timestamp::now())),
            reporting_controller: Some(MANAGER.to_owned()),
            reporting_instance: Some(MANAGER.to_owned()),
            ..Event::default()
        }));
    }
}
