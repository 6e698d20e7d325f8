//! The calls that change stored messages.

use std::time::Instant;

use rowmq_api::{
    Action, AuditEntry, Changed, Code, Deed, Invalid, MessageId, Object, Origin, Patch, Problem,
    Search, Selection, Status, StoredMessage,
};
use rowmq_commit::{Failure, Result, Snapshot, transact};
use rowmq_store::{Rewrite, Segment};

use super::{
    amend::{Target, amend},
    case::Place,
    criteria::Criteria,
    no_message,
    ruling::Order,
    site::Whereabouts,
    walk::Walk,
};
use crate::broker::{Broker, Caller, Right, Scope, audit::shortened};

/// What the amendments that a message can gather add to it, at most.
const HISTORY_BYTES: usize = 32 << 10;

impl Broker {
    /// Acts on a bounded part of the selection, in steps that commit one by one.
    pub async fn act(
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
        let (criteria, entry) = (&criteria, Some(self.order_entry(caller, action, search, ids)));
        let order = Order { action, by, criteria, patch: None, is_explicit, entry };
        if let Some(ids) = &selection.ids {
            return self.act_on_ids(&snapshot, ids, &order, selection.dry_run).await;
        }
        if search.topic.is_none() && search.group.is_none() && search.key.is_none() {
            let reason = "is missing; select by ids, or by at least a topic, a group or a key";
            return Err(Invalid::new("topic", reason).into());
        }

        let mut walk = Walk::new(criteria, &snapshot, search.cursor.as_deref())?;
        let mut changed = Changed::default();
        let mut room = search.limit.map_or(usize::MAX, |limit| limit as usize);
        loop {
            let (turn, mut session, _) = self.storage.browse().await?;
            let step = walk.step(&mut session, room.min(Segment::MOST_MESSAGES)).await?;
            drop((turn, session));
            let Some((site, cases)) = step else { break };
            let affected = cases.iter().filter(|case| order.rule(case, site.now).is_some());
            let targets: Vec<_> =
                affected.map(|it| Target::new(&site, it.place, &it.message)).collect();
            room -= targets.len();
            changed.count += self.carry_out(targets, &order, selection.dry_run).await?;
            if room == 0 || walk.may_pause(started) {
                break;
            }
        }
        changed.next = walk.position();
        Ok(changed)
    }

    async fn act_on_ids(
        &self,
        snapshot: &Snapshot,
        ids: &[MessageId],
        order: &Order<'_>,
        dry_run: bool,
    ) -> Result<Changed> {
        let mut targets = Vec::new();
        for id in ids {
            let (_turn, mut session, _) = self.storage.browse().await?;
            let Some(Whereabouts { site, place, message }) =
                Whereabouts::of(&mut session, snapshot, *id).await?
            else {
                continue;
            };
            let target = Target::new(&site, place, &message);
            let mut is_affected = order.criteria.partitions.contains(&target.partition)
                && order.criteria.admit(&message)?;
            if is_affected && dry_run {
                let cases = site.cases(&mut session, vec![(place, message)]).await?;
                is_affected = cases.iter().any(|case| order.rule(case, site.now).is_some());
            }
            targets.extend(is_affected.then_some(target));
        }
        let mut changed = Changed::default();
        changed.count = self.carry_out(targets, order, dry_run).await?;
        Ok(changed)
    }

    /// Returns how many of `targets` it has changed.
    async fn carry_out(
        &self,
        mut targets: Vec<Target>,
        order: &Order<'_>,
        dry_run: bool,
    ) -> Result<u64> {
        let mut count = 0;
        while !targets.is_empty() {
            targets.sort_unstable();
            targets.dedup();
            if dry_run {
                return Ok(targets.len() as u64);
            }
            let amended = transact!(self.storage, |tx| {
                let amended = amend(&self.storage, tx, &targets, order).await?;
                if let Some(mut entry) = order.entry.clone().filter(|_| amended.changed > 0) {
                    let catalog = self.storage.cached_catalog();
                    entry
                        .name
                        .extend(catalog.topic_of(targets[0].partition).map(|it| it.name.as_str()));
                    entry.count = Some(amended.changed as u64);
                    tx.audit(entry).await?;
                }
                Ok(amended)
            })
            .await?;
            count += amended.changed as u64;
            targets.splice(..amended.handled, amended.moved);
        }
        Ok(count)
    }

    /// Deleting it again succeeds, for as long as its place in the log is kept.
    pub async fn delete_message(&self, caller: &Caller, id: MessageId, by: &Origin) -> Result<()> {
        let found = self.find(caller, Right::Operate, id).await?;
        if !self.act_on_one(caller, &found, Action::Delete, &Search::default(), None, by).await?
            && found.place == Place::Prepared
        {
            return Err(conflict(id, "is in an undecided transaction; roll that back instead"));
        }
        Ok(())
    }

    /// Deletes a message only while it is delayed, which its producers may do too.
    pub async fn cancel(&self, caller: &Caller, id: MessageId, by: &Origin) -> Result<()> {
        let found = self.find(caller, Right::Connect, id).await?;
        let mut search = Search::default();
        search.status = Some(Status::Delayed);
        if self.act_on_one(caller, &found, Action::Delete, &search, None, by).await? {
            return Ok(());
        }
        Err(conflict(id, "is not delayed, or has fallen due; it can no longer be cancelled"))
    }

    pub async fn patch(
        &self,
        caller: &Caller,
        id: MessageId,
        patch: &Patch,
        by: &Origin,
    ) -> Result<StoredMessage> {
        let found = self.find(caller, Right::Operate, id).await?;
        if let Some(body) = &patch.body {
            let edited = found
                .message
                .record
                .amended(&[], Rewrite { body: Some(body), ..Rewrite::default() })?;
            let room = self.storage.store.max_record_bytes().saturating_sub(HISTORY_BYTES);
            let (size, limit) = (body.as_bytes().len(), found.site.topic.spec.max_message_bytes);
            if size > limit as usize || edited.bytes().len() > room {
                let reason = format!("is {size} bytes long, which is more than the topic takes");
                return Err(Problem::of_field(Code::TooLarge, Invalid::new("body", reason)).into());
            }
        }
        let mut search = Search::default();
        search.group.clone_from(&patch.group);
        if !self.act_on_one(caller, &found, Action::Edit, &search, Some(patch), by).await? {
            let may_be =
                if patch.moves() { "delayed or retrying" } else { "delayed, retrying or dead" };
            return Err(conflict(id, &format!("is not {may_be}, so it cannot take this change")));
        }
        self.message(caller, id).await
    }

    /// For a caller who has `right`, and may publish to the message's topic.
    async fn find(&self, caller: &Caller, right: Right<'_>, id: MessageId) -> Result<Whereabouts> {
        let (mut session, snapshot) = self.storage.read().await?;
        caller.check(&snapshot.catalog, right)?;
        let found =
            Whereabouts::of(&mut session, &snapshot, id).await?.ok_or_else(|| no_message(id))?;
        caller.check(&snapshot.catalog, Right::Publish(&found.site.topic.name))?;
        Ok(found)
    }

    fn order_entry(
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
        // These are parts of the messages, which must not outlive a deletion here.
        for label in [&mut search.key, &mut search.tag].into_iter().flatten() {
            "*".clone_into(label);
        }
        let conditions =
            serde_urlencoded::to_string(search).into_iter().filter(|it| !it.is_empty());
        let parts: Vec<_> = conditions.chain(ids.iter().map(MessageId::to_string)).collect();
        let mut entry = self.entry(caller, deed, Object::Topic, "");
        entry.detail = shortened(parts.join(" "));
        entry
    }

    /// Says whether the message was changed.
    async fn act_on_one(
        &self,
        caller: &Caller,
        found: &Whereabouts,
        action: Action,
        search: &Search,
        patch: Option<&Patch>,
        by: &Origin,
    ) -> Result<bool> {
        let snapshot = self.snapshot().await?;
        // Programs cancel their own messages all the time, and that is no change by hand.
        let is_routine = search.status == Some(Status::Delayed) && !caller.is_person();
        let scope = if is_routine { Scope::All } else { caller.scope(&snapshot.catalog)? };
        let entry =
            (!is_routine).then(|| self.order_entry(caller, action, search, &[found.message.id]));
        let criteria = &Criteria::new(search, &snapshot, scope)?;
        let order = Order { action, by, criteria, patch, is_explicit: true, entry };
        let target = Target::new(&found.site, found.place, &found.message);
        Ok(self.carry_out(vec![target], &order, false).await? > 0)
    }
}

fn conflict(id: MessageId, reason: &str) -> Failure {
    Problem::new(Code::Conflict, format!("message {id} {reason}")).into()
}
