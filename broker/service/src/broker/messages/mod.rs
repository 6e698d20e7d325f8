//! Reads stored messages, and changes them on an admin's command. `rowmq-inspect` does the work.
//! These modules decide what the caller may reach, run the transactions, and write the audit log.

mod commands;
mod single;

use std::time::Duration;

use rowmq_api::{Code, Found, Kind, MessageId, Name, Problem, Search, Span, StoredMessage, Tail};
use rowmq_commit::{MAX_CLOCK_LAG, Result, Snapshot};
use rowmq_engine::Millis;
use rowmq_inspect::{LocatedMessage, Viewpoint};

use super::{Broker, Caller, Scope};

pub(crate) use self::single::MessageRequest;

impl rowmq_inspect::Scope for Scope {
    fn includes(&self, application: &Option<String>) -> bool {
        Scope::includes(self, application)
    }
}

impl Broker {
    /// Returns one message with its trace. A member who may not see the topic may still read a
    /// message that was meant for one of the member's groups.
    pub async fn get_message(
        &self,
        caller: &Caller,
        id: MessageId,
        group: Option<&Name>,
    ) -> Result<StoredMessage> {
        self.describe_message(caller, id, group, None).await
    }

    /// With `copy_of`, the content is what that group has, even if other groups are shown.
    async fn describe_message(
        &self,
        caller: &Caller,
        id: MessageId,
        group: Option<&Name>,
        copy_of: Option<&Name>,
    ) -> Result<StoredMessage> {
        let (_permit, mut session, snapshot) = self.storage.bulk_read().await?;
        let scope = scope_for(caller, &snapshot, None, group)?;
        let found = LocatedMessage::find(&mut session, &snapshot, id).await?;
        let found = found.ok_or_else(|| no_message(id))?;
        let inspected = found.inspect(&mut session).await?.ok_or_else(|| no_message(id))?;
        let viewpoint = Viewpoint { group, scope: &scope };
        if !inspected.is_visible(viewpoint) {
            scope.check(&snapshot.catalog, Kind::Topic, &found.view.topic.name)?;
        }
        Ok(inspected.describe_with_trace(&found.view, viewpoint, copy_of)?)
    }

    /// Returns a time that is after all that has happened, and before every later nack or action.
    /// The clock counts whole milliseconds, so this waits for the next one.
    pub async fn as_of(&self) -> Result<Millis> {
        let next = self.snapshot().await?.now + Span::MILLISECOND;
        tokio::time::sleep(Duration::from_millis(1)).await;
        Ok(next)
    }

    /// Like `as_of`, for a count under traffic. A batch may go by an estimate of the clock, or be
    /// about to commit. This waits until such a batch can no longer add messages before the time.
    pub(super) async fn as_of_all(&self) -> Result<Millis> {
        let time = self.as_of().await?;
        tokio::time::sleep(MAX_CLOCK_LAG.duration()).await;
        Ok(time)
    }

    pub async fn search(&self, caller: &Caller, search: &Search) -> Result<Found> {
        let (_permit, mut session, snapshot) = self.storage.bulk_read().await?;
        let scope = scope_for(caller, &snapshot, search.topic.as_ref(), search.group.as_ref())?;
        rowmq_inspect::search(&mut session, &snapshot, search, &scope).await
    }

    pub async fn tail(&self, caller: &Caller, tail: &Tail) -> Result<Found> {
        let (_permit, mut session, snapshot) = self.storage.bulk_read().await?;
        let scope = scope_for(caller, &snapshot, tail.topic.as_ref(), None)?;
        rowmq_inspect::tail(&mut session, &snapshot, tail, &scope).await
    }
}

/// The caller's scope, if it has the topic and the group that a request names. A topic of another
/// application may be named together with a group that subscribes to it.
fn scope_for(
    caller: &Caller,
    snapshot: &Snapshot,
    topic: Option<&Name>,
    group: Option<&Name>,
) -> Result<Scope> {
    let scope = caller.scope(&snapshot.catalog)?;
    let mut is_subscribed = false;
    if let Some(group) = group {
        scope.check(&snapshot.catalog, Kind::Group, group)?;
        let spec = &snapshot.group(group)?.spec;
        is_subscribed = topic.is_some_and(|topic| spec.subscription(topic).is_some());
    }
    if let Some(topic) = topic.filter(|_| !is_subscribed) {
        scope.check(&snapshot.catalog, Kind::Topic, topic)?;
    }
    Ok(scope)
}

fn no_message(id: MessageId) -> Problem {
    let detail =
        format!("there is no message {id}; it was cancelled, or its retention has run out");
    Problem::new(Code::NotFound, detail)
}
