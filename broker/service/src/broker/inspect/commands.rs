//! The operations that change stored messages.

use std::time::Instant;

use rowmq_api::{
    Action, AuditEntry, Changed, Code, Deed, Invalid, MessageId, Object, Origin, Patch, Problem,
    Search, Selection, Status, StoredMessage,
};
use rowmq_commit::{Failure, Result, Snapshot, transact};
use rowmq_store::{Rewrite, Segment};

use super::{
    apply::{EditTarget, apply},
    criteria::Criteria,
    locate::LocatedMessage,
    message::Location,
    no_message,
    plan::AdminCommand,
    scan::Scan,
};
use crate::broker::{Broker, Caller, Right, Scope, audit::truncate_detail};

/// The room that an edit leaves in a record for the amendments that the message can still gather.
const RESERVED_FOR_AMENDMENTS: usize = 32 << 10;

impl Broker {
    /// Applies `action` to a bounded part of the selection, in steps that commit separately.
    pub async fn edit_messages(
        &self,
        caller: &Caller,
        action: Action,
        search: &Search,
        selection: &Selection,
        by: &Origin,
    ) -> Result<Changed> {
        let (mut session, snapshot) = self.storage.read().await?;
        let (started, is_explicit) = (Instant::now(), selection.ids.is_some());
        let mut criteria = Criteria::new(search, &snapshot, caller.scope(&snapshot.catalog)?)?;
        if !is_explicit {
            criteria.narrow(&mut session, &snapshot).await?;
        }
        drop(session);
        let ids = selection.ids.as_deref().unwrap_or_default();
        let (criteria, entry) =
            (&criteria, Some(self.command_audit_entry(caller, action, search, ids)));
        let command = AdminCommand { action, by, criteria, patch: None, is_explicit, entry };
        if let Some(ids) = &selection.ids {
            return self.edit_by_ids(&snapshot, ids, &command, selection.dry_run).await;
        }
        if search.topic.is_none() && search.group.is_none() && search.key.is_none() {
            let reason = "is missing; select by ids, or by at least a topic, a group or a key";
            return Err(Invalid::new("topic", reason).into());
        }

        let mut scan = Scan::new(criteria, &snapshot, search.cursor.as_deref())?;
        let mut changed = Changed::default();
        let mut remaining = search.limit.map_or(usize::MAX, |limit| limit as usize);
        loop {
            let (permit, mut session, _) = self.storage.bulk_read().await?;
            let step = scan.step(&mut session, remaining.min(Segment::MAX_MESSAGES)).await?;
            // Give the connection back before the edit, which needs a connection of its own.
            drop((permit, session));
            let Some((view, inspected)) = step else { break };
            let affected = inspected.iter().filter(|it| command.plan(it, view.now).is_some());
            let targets: Vec<_> =
                affected.map(|it| EditTarget::new(&view, it.location, &it.message)).collect();
            remaining -= targets.len();
            changed.count += self.run_command(targets, &command, selection.dry_run).await?;
            if remaining == 0 || scan.may_pause(started) {
                break;
            }
        }
        changed.next = scan.position();
        Ok(changed)
    }

    async fn edit_by_ids(
        &self,
        snapshot: &Snapshot,
        ids: &[MessageId],
        command: &AdminCommand<'_>,
        dry_run: bool,
    ) -> Result<Changed> {
        let mut targets = Vec::new();
        for id in ids {
            let (_permit, mut session, _) = self.storage.bulk_read().await?;
            let Some(LocatedMessage { view, location, message }) =
                LocatedMessage::find(&mut session, snapshot, *id).await?
            else {
                continue;
            };
            let target = EditTarget::new(&view, location, &message);
            let mut is_affected = command.criteria.partitions.contains(&target.partition)
                && command.criteria.matches_content(&message)?;
            if is_affected && dry_run {
                let inspected = view.inspect(&mut session, vec![(location, message)]).await?;
                is_affected = inspected.iter().any(|it| command.plan(it, view.now).is_some());
            }
            targets.extend(is_affected.then_some(target));
        }
        let mut changed = Changed::default();
        changed.count = self.run_command(targets, command, dry_run).await?;
        Ok(changed)
    }

    /// Applies `command` to `targets`, in as many transactions as needed. Returns the number of
    /// changed messages.
    async fn run_command(
        &self,
        mut targets: Vec<EditTarget>,
        command: &AdminCommand<'_>,
        dry_run: bool,
    ) -> Result<u64> {
        let mut count = 0;
        while !targets.is_empty() {
            targets.sort_unstable();
            targets.dedup();
            if dry_run {
                return Ok(targets.len() as u64);
            }
            let applied = transact!(self.storage, |tx| {
                let applied = apply(&self.storage, tx, &targets, command).await?;
                if let Some(mut entry) = command.entry.clone().filter(|_| applied.changed > 0) {
                    let catalog = self.storage.cached_catalog();
                    entry
                        .name
                        .extend(catalog.topic_of(targets[0].partition).map(|it| it.name.as_str()));
                    entry.count = Some(applied.changed as u64);
                    tx.insert_audit_entry(entry).await?;
                }
                Ok(applied)
            })
            .await?;
            count += applied.changed as u64;
            targets.splice(..applied.handled, applied.moved);
        }
        Ok(count)
    }

    /// Deletes a message. Deleting it again succeeds, for as long as its tombstone is in the log.
    pub async fn delete_message(&self, caller: &Caller, id: MessageId, by: &Origin) -> Result<()> {
        let found = self.find_message(caller, Right::Operate, id).await?;
        if !self.edit_one(caller, &found, Action::Delete, &Search::default(), None, by).await?
            && found.location == Location::Prepared
        {
            return Err(conflict(id, "is in an undecided transaction; roll that back instead"));
        }
        Ok(())
    }

    /// Deletes a message only if it is still delayed. The topic's producers may do this too.
    pub async fn cancel_message(&self, caller: &Caller, id: MessageId, by: &Origin) -> Result<()> {
        let found = self.find_message(caller, Right::Connect, id).await?;
        let mut search = Search::default();
        search.status = Some(Status::Delayed);
        if self.edit_one(caller, &found, Action::Delete, &search, None, by).await? {
            return Ok(());
        }
        Err(conflict(id, "is not delayed, or has fallen due; it can no longer be cancelled"))
    }

    pub async fn patch_message(
        &self,
        caller: &Caller,
        id: MessageId,
        patch: &Patch,
        by: &Origin,
    ) -> Result<StoredMessage> {
        let found = self.find_message(caller, Right::Operate, id).await?;
        if let Some(body) = &patch.body {
            let edited = found
                .message
                .record
                .amended(&[], Rewrite { body: Some(body), ..Rewrite::default() })?;
            let max_bytes =
                self.storage.store.max_record_bytes().saturating_sub(RESERVED_FOR_AMENDMENTS);
            let (size, limit) = (body.as_bytes().len(), found.view.topic.spec.max_message_bytes);
            if size > limit as usize || edited.bytes().len() > max_bytes {
                let reason = format!("is {size} bytes long, which is more than the topic takes");
                return Err(Problem::of_field(Code::TooLarge, Invalid::new("body", reason)).into());
            }
        }
        let mut search = Search::default();
        search.group.clone_from(&patch.group);
        if !self.edit_one(caller, &found, Action::Edit, &search, Some(patch), by).await? {
            let may_be =
                if patch.moves() { "delayed or retrying" } else { "delayed, retrying or dead" };
            return Err(conflict(id, &format!("is not {may_be}, so it cannot take this change")));
        }
        self.get_message(caller, id, None).await
    }

    /// Finds a message for a caller who has `right` and may publish to the message's topic.
    async fn find_message(
        &self,
        caller: &Caller,
        right: Right<'_>,
        id: MessageId,
    ) -> Result<LocatedMessage> {
        let (mut session, snapshot) = self.storage.read().await?;
        caller.check(&snapshot.catalog, right)?;
        let found = LocatedMessage::find(&mut session, &snapshot, id)
            .await?
            .ok_or_else(|| no_message(id))?;
        caller.check(&snapshot.catalog, Right::Publish(&found.view.topic.name))?;
        Ok(found)
    }

    fn command_audit_entry(
        &self,
        caller: &Caller,
        action: Action,
        search: &Search,
        ids: &[MessageId],
    ) -> AuditEntry {
        let deed = match action {
            Action::Retry => Deed::RetryMessages,
            Action::Done => Deed::FinishMessages,
            Action::Dead => Deed::DeadLetterMessages,
            Action::Edit => Deed::EditMessages,
            _ => Deed::DeleteMessages,
        };
        let mut search = search.clone();
        (search.topic, search.cursor, search.limit) = (None, None, None);
        // Hide the key and the tag. They are message content, which must not stay in the audit log
        // after the message is deleted.
        for label in [&mut search.key, &mut search.tag].into_iter().flatten() {
            "*".clone_into(label);
        }
        let conditions =
            serde_urlencoded::to_string(search).into_iter().filter(|it| !it.is_empty());
        let parts: Vec<_> = conditions.chain(ids.iter().map(MessageId::to_string)).collect();
        let mut entry = self.audit_entry(caller, deed, Object::Topic, "");
        entry.detail = truncate_detail(parts.join(" "));
        entry
    }

    /// Applies `action` to one message, and returns whether the message was changed.
    async fn edit_one(
        &self,
        caller: &Caller,
        found: &LocatedMessage,
        action: Action,
        search: &Search,
        patch: Option<&Patch>,
        by: &Origin,
    ) -> Result<bool> {
        let snapshot = self.snapshot().await?;
        // Programs cancel their own delayed messages routinely, so that is not written to the audit
        // log.
        let is_routine = search.status == Some(Status::Delayed) && !caller.is_person();
        let scope = if is_routine { Scope::All } else { caller.scope(&snapshot.catalog)? };
        let entry = (!is_routine)
            .then(|| self.command_audit_entry(caller, action, search, &[found.message.id]));
        let criteria = &Criteria::new(search, &snapshot, scope)?;
        let command = AdminCommand { action, by, criteria, patch, is_explicit: true, entry };
        let target = EditTarget::new(&found.view, found.location, &found.message);
        Ok(self.run_command(vec![target], &command, false).await? > 0)
    }
}

fn conflict(id: MessageId, reason: &str) -> Failure {
    Problem::new(Code::Conflict, format!("message {id} {reason}")).into()
}
