//! Incidents, and the notices that brokers send about them.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Blocker, Name, schema::Time};

/// The condition that an incident is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum AlertKind {
    Failures,
    DeadLetters,
    Backlog,
    BacklogAge,
    Blocked,
    NoConsumer,
    /// A group has outlived its manifest, and holds messages.
    Orphaned,
    /// A topic cannot follow its remote.
    MirrorFailing,
    /// Rows of the outbox could not be published, and are set aside.
    OutboxRejected,
    /// The database was emptied or replaced under a running broker.
    DatabaseReplaced,
}

/// One stretch of time in which a condition holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Incident {
    /// The same in all its notices.
    pub id: String,
    pub kind: AlertKind,
    /// Present if the alert is a topic's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub topic: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<Name>,
    #[schemars(with = "Time")]
    pub opened_at: Timestamp,
    /// One line for people, with the figures of the latest notice.
    pub summary: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blocked_by: Option<Blocker>,
}

impl Incident {
    /// An incident that has no subject and no summary yet.
    pub fn new(id: String, kind: AlertKind, opened_at: Timestamp) -> Self {
        let (topic, group, summary, blocked_by) = Default::default();
        Self { id, kind, topic, group, opened_at, summary, blocked_by }
    }

    /// The subject of the incident, in words.
    pub fn subject(&self) -> String {
        match self.kind {
            AlertKind::OutboxRejected => return "the outbox".to_owned(),
            AlertKind::DatabaseReplaced => return "the database".to_owned(),
            _ => {}
        }
        let topic = self.topic.iter().map(|topic| format!("topic {topic}"));
        let group = self.group.iter().map(|group| format!("group {group}"));
        topic.chain(group).collect::<Vec<_>>().join(", ")
    }
}

/// One page of open incidents.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Incidents {
    pub alerts: Vec<Incident>,
    /// The `cursor` of the next page, or null after the last.
    pub next: Option<String>,
}

/// The body that is posted to a `Webhook` channel.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Notice {
    pub event: NoticeEvent,
    pub at: Timestamp,
    #[serde(flatten)]
    pub incident: Incident,
}

impl Notice {
    pub fn new(event: NoticeEvent, at: Timestamp, incident: Incident) -> Self {
        Self { event, at, incident }
    }
}

/// The events of an incident, in the order in which they happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NoticeEvent {
    Firing,
    Reminder,
    Resolved,
}
