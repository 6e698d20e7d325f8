//! The calls that change stored messages.

use std::time::Instant;

use rowmq_api::{
    Action, Changed, Code, Invalid, MessageId, Origin, Patch, Problem, Search, Selection, Status,
    StoredMessage,
};
use rowmq_store::{Rewrite, Segment};

use super::{
    PAGE_TIME,
    amend::{Target, amend},
    case::Place,
    criteria::Criteria,
    no_message,
    ruling::Order,
    site::Whereabouts,
    walk::Walk,
};
use crate::{
    failure::{Failure, Result},
    service::{Broker, Caller, Right},
    storage::{Snapshot, transact},
};

/// What the amendments that a message can gather add to it, at most.
const HISTORY_BYTES: usize = 32 << 10;

impl Broker {
    /// Acts on a bounded part of the selection, in steps that commit one by one.
    pub async fn act(
        &self,
        action: Action,
        search: &Search,
        selection: &Selection,
        by: &Origin,
    ) -> Result<Changed> {
        let snapshot = self.snapshot().await?;
        let criteria = &Criteria::new(search, &snapshot)?;
        let order =
            Order { action, by, criteria, patch: None, is_explicit: selection.ids.is_some() };
        if let Some(ids) = &selection.ids {
            return self.act_on_ids(&snapshot, ids, &order, selection.dry_run).await;
        }
        if search.topic.is_none() && search.group.is_none() && search.key.is_none() {
            let reason = "is missing; select by ids, or by at least a topic, a group or a key";
            return Err(Invalid::new("topic", reason).into());
        }

        let mut walk = Walk::new(criteria, &snapshot, search.cursor.as_deref())?;
        let (started, mut changed) = (Instant::now(), Changed::default());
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
            if room == 0 || started.elapsed() >= PAGE_TIME {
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
            let amended = transact!(self.storage, |tx| amend(&self.storage, tx, &targets, order)
                .await)
            .await?;
            count += amended.changed as u64;
            targets.splice(..amended.handled, amended.moved);
        }
        Ok(count)
    }

    /// Deleting it again succeeds, for as long as its place in the log is kept.
    pub async fn delete_message(&self, id: MessageId, by: &Origin) -> Result<()> {
        let (_, found) = self.find(id).await?;
        if !self.act_on_one(&found, Action::Delete, &Search::default(), None, by).await?
            && found.place == Place::Prepared
        {
            return Err(conflict(id, "is in an undecided transaction; roll that back instead"));
        }
        Ok(())
    }

    /// Deletes a message only while it is delayed, which its producers may do too.
    pub async fn cancel(&self, caller: &Caller, id: MessageId, by: &Origin) -> Result<()> {
        let (snapshot, found) = self.find(id).await?;
        caller.check(&snapshot.catalog, Right::Publish(&found.site.topic.name))?;
        let mut search = Search::default();
        search.status = Some(Status::Delayed);
        if self.act_on_one(&found, Action::Delete, &search, None, by).await? {
            return Ok(());
        }
        Err(conflict(id, "is not delayed, or has fallen due; it can no longer be cancelled"))
    }

    pub async fn patch(&self, id: MessageId, patch: &Patch, by: &Origin) -> Result<StoredMessage> {
        let (_, found) = self.find(id).await?;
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
        if !self.act_on_one(&found, Action::Edit, &search, Some(patch), by).await? {
            let may_be =
                if patch.moves() { "delayed or retrying" } else { "delayed, retrying or dead" };
            return Err(conflict(id, &format!("is not {may_be}, so it cannot take this change")));
        }
        self.message(id).await
    }

    async fn find(&self, id: MessageId) -> Result<(Snapshot, Whereabouts)> {
        let (mut session, snapshot) = self.storage.read().await?;
        let found = Whereabouts::of(&mut session, &snapshot, id).await?;
        Ok((snapshot, found.ok_or_else(|| no_message(id))?))
    }

    /// Says whether the message was changed.
    async fn act_on_one(
        &self,
        found: &Whereabouts,
        action: Action,
        search: &Search,
        patch: Option<&Patch>,
        by: &Origin,
    ) -> Result<bool> {
        let criteria = &Criteria::new(search, &self.snapshot().await?)?;
        let order = Order { action, by, criteria, patch, is_explicit: true };
        let target = Target::new(&found.site, found.place, &found.message);
        Ok(self.carry_out(vec![target], &order, false).await? > 0)
    }
}

fn conflict(id: MessageId, reason: &str) -> Failure {
    Problem::new(Code::Conflict, format!("message {id} {reason}")).into()
}
