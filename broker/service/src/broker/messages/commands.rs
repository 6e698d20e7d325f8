//! Runs an action on a selection of messages, in steps that commit separately.

use std::{collections::HashSet, time::Instant};

use rowmq_api::{
    Action, AuditEntry, Changed, Code, Deed, Invalid, MessageId, Name, Object, Origin, Problem,
    Replay, Replayed, Search, Selection, Status,
};
use rowmq_commit::{Result, Snapshot, transact};
use rowmq_engine::{Millis, ceil_millis, timestamp};
use rowmq_inspect::{AdminCommand, Criteria, EditTarget, LocatedMessage, Scan, apply};
use rowmq_store::{Segment, Topic};

use super::scope_for;
use crate::broker::{Broker, Caller, Right, Scope, audit::truncate_detail};

/// What a command has changed.
#[derive(Default)]
pub(super) struct Outcome {
    pub changed: Changed,
    pub ids: HashSet<MessageId>,
}

impl Broker {
    /// Applies `action` to a bounded part of the selection.
    pub async fn edit_messages(
        &self,
        caller: &Caller,
        action: Action,
        search: &Search,
        selection: &Selection,
        by: &Origin,
    ) -> Result<Changed> {
        // The wait of a dry run counts towards the time that one request may take.
        let started = Instant::now();
        let as_of = match selection.as_of {
            Some(time) => ceil_millis(time),
            None if selection.dry_run => self.as_of_all().await?,
            None => Millis::NEVER,
        };
        let (mut session, snapshot) = self.storage.read().await?;
        let scope = scope_for(caller, &snapshot, search.topic.as_ref(), search.group.as_ref())?;
        let mut criteria = Criteria::new(search, &snapshot, &scope)?;
        if selection.ids.is_none() {
            if search.topic.is_none() && search.group.is_none() && search.key.is_none() {
                let reason = "is missing; select by ids, or by at least a topic, a group or a key";
                return Err(Invalid::new("topic", reason).into());
            }
            criteria = criteria.for_action(action, as_of);
            criteria.narrow(&mut session).await?;
        }
        drop(session);

        let is_explicit = selection.ids.is_some();
        let command =
            AdminCommand { is_explicit, as_of, ..AdminCommand::new(action, by, &criteria) };
        let ids = selection.ids.as_deref();
        let entry = self.command_audit_entry(caller, action, search, ids.unwrap_or_default());
        let entry = Some(&entry).filter(|_| !selection.dry_run);
        let mut changed = match ids {
            Some(ids) => self.edit_by_ids(&snapshot, ids, &command, selection, entry).await?,
            None => self.edit_by_search(&snapshot, search, &command, entry, started).await?,
        };
        changed.as_of =
            selection.dry_run.then(|| selection.as_of.unwrap_or_else(|| timestamp(as_of)));
        Ok(changed)
    }

    /// Without an `entry` for the audit log, this only counts.
    async fn edit_by_search(
        &self,
        snapshot: &Snapshot,
        search: &Search,
        command: &AdminCommand<'_>,
        entry: Option<&AuditEntry>,
        started: Instant,
    ) -> Result<Changed> {
        let mut scan = Scan::new(command.criteria, snapshot, search.cursor.as_deref())?;
        let mut changed = Changed::default();
        let mut remaining = search.limit.map_or(usize::MAX, |limit| limit as usize);
        loop {
            let (permit, mut session, _) = self.storage.bulk_read().await?;
            let step = scan.step(&mut session, remaining.min(Segment::MAX_MESSAGES)).await?;
            // Give the connection back before the edit, which needs a connection of its own.
            drop((permit, session));
            let Some((view, found)) = step else { break };
            let (mut targets, mut counted) = (Vec::new(), Changed::default());
            for inspected in &found {
                if let Some(plan) = command.plan(inspected, view.now) {
                    command.count(inspected, &plan, &mut counted);
                    targets.push(EditTarget::of(&view, inspected));
                }
            }
            remaining -= targets.len();
            changed.add(match entry {
                Some(_) => self.run_command(targets, command, entry).await?.changed,
                None => counted,
            });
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
        selection: &Selection,
        entry: Option<&AuditEntry>,
    ) -> Result<Changed> {
        let (targets, counted) = self.find_targets(snapshot, ids, command, selection).await?;
        if selection.dry_run {
            return Ok(counted);
        }
        let changed = self.run_command(targets, command, entry).await?.changed;
        if changed.count == 0 && counted.count > 0 {
            // Another request took the locks first. Look again, to refuse with what it has changed.
            self.find_targets(snapshot, ids, command, selection).await?;
        }
        Ok(changed)
    }

    /// Finds the messages `ids`. For a dry run or a selection with `asOf`, also counts what would
    /// change. With `asOf`, fails if one of the messages has changed.
    async fn find_targets(
        &self,
        snapshot: &Snapshot,
        ids: &[MessageId],
        command: &AdminCommand<'_>,
        selection: &Selection,
    ) -> Result<(Vec<EditTarget>, Changed)> {
        let (mut targets, mut counted, mut seen) = (Vec::new(), Changed::default(), HashSet::new());
        let is_guarded = selection.as_of.is_some();
        for &id in ids.iter().filter(|id| seen.insert(**id)) {
            let (_permit, mut session, Snapshot { now, .. }) = self.storage.bulk_read().await?;
            let snapshot = &Snapshot { now, catalog: snapshot.catalog.clone() };
            let found = LocatedMessage::find(&mut session, snapshot, id).await?;
            let found = found.filter(|it| command.criteria.covers(it.view.partition.id));
            let Some(found) = found.filter(|it| !it.message.record.is_erased()) else {
                if is_guarded {
                    let detail = format!("message {id} no longer exists");
                    return Err(Problem::new(Code::PreconditionFailed, detail).into());
                }
                continue;
            };
            if !command.criteria.matches_content(&found.message)? {
                continue;
            }
            targets.push(EditTarget::new(&found.view, found.location, &found.message));
            if (is_guarded || selection.dry_run)
                && let Some(inspected) = found.inspect(&mut session).await?
            {
                match command.plan(&inspected, now) {
                    Some(plan) => command.count(&inspected, &plan, &mut counted),
                    None if is_guarded => command.check_unchanged(&inspected)?,
                    None => {}
                }
            }
        }
        Ok((targets, counted))
    }

    /// Changes some of a group's dead letters, and replays them.
    pub async fn repair(
        &self,
        caller: &Caller,
        name: &Name,
        replay: &Replay,
        by: &Origin,
    ) -> Result<Replayed> {
        let (repairs, as_of) = (&replay.messages, replay.as_of.map_or(Millis::NEVER, ceil_millis));
        let (mut session, snapshot) = self.storage.read().await?;
        caller.check(&snapshot.catalog, Right::Consume(name))?;
        let group = snapshot.group(name)?;
        let ids = Vec::from_iter(repairs.iter().map(|repair| repair.id));
        let copies = session.list_copies(&ids).await?;
        drop(session);
        let mut targets = Vec::new();
        for copy in &copies {
            let Some((feed, cause)) = group.feed_of(copy.cursor).zip(copy.dead_letter.as_ref())
            else {
                continue;
            };
            if cause.dead_at >= as_of {
                let detail = format!("message {} has changed since it was read", copy.id);
                return Err(Problem::new(Code::PreconditionFailed, detail).into());
            }
            if let Some(index) = ids.iter().position(|id| *id == copy.id)
                && let Some(body) = &repairs[index].body
            {
                let field = format!("messages[{index}].body");
                check_body_size(field, body.as_bytes().len(), snapshot.topic(&feed.topic)?)?;
            }
            targets.push(EditTarget::of_copy(feed.partition_of(copy.cursor), copy));
        }

        let mut search = Search::default();
        (search.group, search.status) = (Some(name.clone()), Some(Status::Dead));
        let criteria = Criteria::new(&search, &snapshot, &Scope::All)?;
        let command = AdminCommand {
            is_explicit: true,
            as_of,
            repairs: repairs.iter().map(|repair| (repair.id, repair)).collect(),
            ..AdminCommand::new(Action::Retry, by, &criteria)
        };
        let mut entry = self.audit_entry(caller, Deed::Replay, Object::Group, name);
        entry.detail = truncate_detail(format!("with changes: {}", join_ids(&ids)));
        let outcome = self.run_command(targets, &command, Some(&entry)).await?;
        let mut replayed = Replayed::new(outcome.changed.count);
        replayed.missing = ids.into_iter().filter(|id| !outcome.ids.contains(id)).collect();
        Ok(replayed)
    }

    /// Applies `command` to `targets`, in as many transactions as needed. Each of them adds its
    /// count to the audit log's `entry`.
    pub(super) async fn run_command(
        &self,
        mut targets: Vec<EditTarget>,
        command: &AdminCommand<'_>,
        entry: Option<&AuditEntry>,
    ) -> Result<Outcome> {
        let mut outcome = Outcome::default();
        while !targets.is_empty() {
            targets.sort_unstable();
            targets.dedup_by_key(|target| target.id());
            let applied = transact!(self.storage, |tx| {
                let applied = apply(&self.storage, tx, &targets, command).await?;
                if let Some(mut entry) = entry.filter(|_| applied.changed.count > 0).cloned() {
                    let catalog = self.storage.cached_catalog();
                    let topic = catalog.topic_of(targets[0].partition);
                    if let Some(topic) = topic.filter(|_| entry.kind == Object::Topic) {
                        entry.name = topic.name.to_string();
                    }
                    entry.count = Some(applied.changed.count);
                    tx.insert_audit_entry(entry).await?;
                }
                Ok(applied)
            })
            .await?;
            outcome.changed.add(applied.changed);
            outcome.ids.extend(applied.changed_ids);
            targets.splice(..applied.handled, applied.moved);
        }
        let groups = outcome.changed.groups.iter().map(|it| it.group.clone());
        self.dispatcher.wake_receivers(groups.collect());
        Ok(outcome)
    }

    /// The entry for the audit log, still without the topic and the count.
    pub(super) fn command_audit_entry(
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
        // Hide the key, the tag and the reason. They are about the message's content, which must
        // not stay in the audit log after the message is erased.
        for text in [&mut search.key, &mut search.tag, &mut search.reason].into_iter().flatten() {
            "*".clone_into(text);
        }
        let conditions = serde_urlencoded::to_string(search).unwrap_or_default();
        let mut entry = self.audit_entry(caller, deed, Object::Topic, "");
        entry.detail = truncate_detail(format!("{conditions} {}", join_ids(ids)).trim().to_owned());
        entry
    }
}

fn join_ids(ids: &[MessageId]) -> String {
    Vec::from_iter(ids.iter().map(MessageId::to_string)).join(" ")
}

pub(super) fn check_body_size(field: String, size: usize, topic: &Topic) -> Result<(), Problem> {
    if size <= topic.spec.max_message_bytes as usize {
        return Ok(());
    }
    Err(too_large(field, size))
}

pub(super) fn too_large(field: String, size: usize) -> Problem {
    let reason = format!("is {size} bytes long, which is more than the topic takes");
    Problem::of_field(Code::TooLarge, Invalid::new(field, reason))
}
