//! Deletes, cancels or edits one message.

use rowmq_api::{
    Action, Changed, Code, MessageId, Origin, Patch, Precondition, Problem, Search, Status,
    StoredMessage,
};
use rowmq_commit::{Failure, Result, Snapshot};
use rowmq_inspect::{AdminCommand, Criteria, EditTarget, LocatedMessage, Location};
use rowmq_store::Rewrite;

use super::{
    commands::{check_body_size, too_large},
    no_message, scope_for,
};
use crate::broker::{Broker, Caller, Right, Scope};

/// A caller's request to change one message.
#[derive(Clone, Copy)]
pub struct MessageRequest<'a> {
    pub caller: &'a Caller,
    pub id: MessageId,
    pub by: &'a Origin,
    pub precondition: &'a Precondition,
}

impl Broker {
    /// Deletes a message. Deleting it again succeeds, for as long as its tombstone is in the log.
    pub async fn delete_message(&self, request: MessageRequest<'_>) -> Result<()> {
        let (snapshot, found) = self.find_message(request, Right::Operate).await?;
        request.caller.check(&snapshot.catalog, Right::Publish(&found.view.topic.name))?;
        let search = Search::default();
        let changed = self.edit_one(request, &snapshot, &found, &search, None).await?;
        if changed.count == 0 && found.location == Location::Prepared {
            let reason = "is in an undecided transaction; roll that back instead";
            return Err(conflict(request.id, reason));
        }
        Ok(())
    }

    /// Deletes a message only if it is still delayed. The topic's producers may do this too.
    pub async fn cancel_message(&self, request: MessageRequest<'_>) -> Result<()> {
        let (snapshot, found) = self.find_message(request, Right::Connect).await?;
        request.caller.check(&snapshot.catalog, Right::Publish(&found.view.topic.name))?;
        let mut search = Search::default();
        search.status = Some(Status::Delayed);
        if self.edit_one(request, &snapshot, &found, &search, None).await?.count > 0 {
            return Ok(());
        }
        let reason = "is not delayed, or has fallen due; it can no longer be cancelled";
        Err(conflict(request.id, reason))
    }

    /// Returns the message, with the content that the changed groups now have.
    pub async fn patch_message(
        &self,
        request: MessageRequest<'_>,
        patch: &Patch,
    ) -> Result<StoredMessage> {
        let (snapshot, found) = self.find_message(request, Right::Operate).await?;
        scope_for(request.caller, &snapshot, Some(&found.view.topic.name), patch.group.as_ref())?;
        if let Some(body) = &patch.body {
            let size = body.as_bytes().len();
            check_body_size("body".into(), size, &found.view.topic)?;
            let rewrite = Rewrite { body: Some(body), ..Rewrite::default() };
            if !self.storage.store.can_store_edited(&found.message.record.amended(&[], rewrite)?) {
                return Err(too_large("body".into(), size).into());
            }
        }
        let mut search = Search::default();
        search.group.clone_from(&patch.group);
        let changed = self.edit_one(request, &snapshot, &found, &search, Some(patch)).await?;
        if changed.count == 0 {
            let may_be =
                if patch.moves() { "delayed or retrying" } else { "delayed, retrying or dead" };
            let reason = format!("is not {may_be}, so it cannot take this change");
            return Err(conflict(request.id, &reason));
        }
        let copy_of = changed.groups.first().map(|it| &it.group);
        self.describe_message(request.caller, request.id, None, copy_of).await
    }

    async fn find_message(
        &self,
        request: MessageRequest<'_>,
        right: Right<'_>,
    ) -> Result<(Snapshot, LocatedMessage)> {
        let (mut session, snapshot) = self.storage.read().await?;
        request.caller.check(&snapshot.catalog, right)?;
        let found = LocatedMessage::find(&mut session, &snapshot, request.id).await?;
        Ok((snapshot, found.ok_or_else(|| no_message(request.id))?))
    }

    /// Applies `patch` to the message, or deletes it if there is no patch.
    async fn edit_one(
        &self,
        MessageRequest { caller, id, by, precondition }: MessageRequest<'_>,
        snapshot: &Snapshot,
        found: &LocatedMessage,
        search: &Search,
        patch: Option<&Patch>,
    ) -> Result<Changed> {
        let action = if patch.is_some() { Action::Edit } else { Action::Delete };
        // Programs cancel their own delayed messages routinely, so that is not written to the audit
        // log.
        let is_routine = search.status == Some(Status::Delayed) && !caller.is_person();
        let scope = if is_routine { Scope::All } else { caller.scope(&snapshot.catalog)? };
        let entry = (!is_routine).then(|| self.command_audit_entry(caller, action, search, &[id]));
        let criteria = Criteria::new(search, snapshot, &scope)?;
        let command = AdminCommand {
            is_explicit: true,
            patch,
            precondition,
            ..AdminCommand::new(action, by, &criteria)
        };
        let target = EditTarget::new(&found.view, found.location, &found.message);
        Ok(self.run_command(vec![target], &command, entry.as_ref()).await?.changed)
    }
}

fn conflict(id: MessageId, reason: &str) -> Failure {
    Problem::new(Code::Conflict, format!("message {id} {reason}")).into()
}
