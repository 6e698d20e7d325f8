//! Kubernetes Events. A background task sends them, so an Event cannot fail or slow a reconcile.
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

use super::{EventType, FIELD_MANAGER, Runtime};
use crate::{
    kinds::{Kind, Object},
    status::truncate_message,
};

/// How many Events may wait to be sent. Further Events are only logged.
const QUEUE_CAPACITY: usize = 1024;
/// A queue of this length means that the reconcilers are busy too, so the sender pauses after each
/// Event.
const BUSY_QUEUE_LENGTH: usize = 16;
const BUSY_PAUSE: Duration = Duration::from_millis(50);
const SEND_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Events(mpsc::Sender<Box<Event>>);

impl Events {
    /// Starts the task that sends the Events. It sends one at a time, which leaves most of the API
    /// server's capacity to the reconcilers.
    pub fn start(kube: Client) -> Self {
        let (sender, mut queue) = mpsc::channel::<Box<Event>>(QUEUE_CAPACITY);
        tokio::spawn(async move {
            while let Some(event) = queue.recv().await {
                let api = Api::namespaced(kube.clone(), &event.namespace().unwrap_or_default());
                let params = PostParams::default();
                // A terminating namespace refuses every new object, so a refusal is normal.
                if let Ok(Err(error)) =
                    tokio::time::timeout(SEND_TIMEOUT, api.create(&params, &*event)).await
                {
                    tracing::debug!(%error, "an Event was not recorded");
                }
                if queue.len() >= BUSY_QUEUE_LENGTH {
                    tokio::time::sleep(BUSY_PAUSE).await;
                }
            }
        });
        Self(sender)
    }
}

impl Runtime {
    /// Logs what has happened to a resource, and records it as an Event unless the queue is full.
    ///
    /// Reconcilers need not call this when the reason of `Ready` changes: the status write does.
    pub fn record_event<S: Kind>(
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
            note: Some(truncate_message(note.to_owned())),
            event_time: Some(MicroTime(Timestamp::now())),
            reporting_controller: Some(FIELD_MANAGER.to_owned()),
            reporting_instance: Some(FIELD_MANAGER.to_owned()),
            ..Event::default()
        }));
    }
}
