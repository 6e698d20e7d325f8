//! Applies an admin's command to one cursor: to its state, its dead letters and its replays.

use std::collections::BTreeMap;

use rowmq_api::Mode;
use rowmq_engine::{
    Changes, Cursor, DeliveryId, Disposition, LogEntry, Millis, NewDeadLetter, Offset,
    SelectedMessage,
};
use rowmq_store::{
    Amendment, CursorRow, DeadLetterCause, DeadLetterRow, Result, Rewrite, Session, StoredMessage,
};

use crate::{
    message::{GroupStatus, InspectedMessage},
    plan::{AdminCommand, CursorAction, EditPlan},
};

const DEAD_REASON: &str = "marked dead by an admin";

/// A message with the plan for it.
pub struct PlannedMessage<'a> {
    pub inspected: InspectedMessage,
    pub plan: EditPlan<'a>,
    amendments: Vec<Amendment>,
    /// The message as the log will have it.
    pub amended: StoredMessage,
}

impl<'a> PlannedMessage<'a> {
    pub fn new(
        inspected: InspectedMessage,
        plan: EditPlan<'a>,
        amendments: Vec<Amendment>,
    ) -> Result<Self> {
        let amended = amend(&inspected.message, &amendments, plan.rewrite)?;
        Ok(Self { inspected, plan, amendments, amended })
    }

    pub fn edits(&self) -> impl Iterator<Item = CursorEdit<'_>> {
        let actions = self.inspected.statuses.iter().zip(&self.plan.actions);
        actions.map(|(in_group, &action)| CursorEdit { planned: self, in_group, action })
    }
}

fn amend(message: &StoredMessage, new: &[Amendment], rewrite: Rewrite) -> Result<StoredMessage> {
    Ok(StoredMessage { record: message.record.amended(new, rewrite)?, ..*message })
}

/// What one cursor must do with one message.
pub struct CursorEdit<'a> {
    planned: &'a PlannedMessage<'a>,
    pub in_group: &'a GroupStatus,
    action: CursorAction,
}

impl CursorEdit<'_> {
    /// The message for the cursor's copy at `offset`. A copy that differs from the log keeps its
    /// own content, unless the command `is_for_copy` and replaces that.
    fn copy(&self, offset: Offset, is_for_copy: bool) -> Result<StoredMessage> {
        let PlannedMessage { plan, amendments, amended, .. } = self.planned;
        let message = match self.in_group.copied_messages.get(&offset) {
            Some(own) => amend(own, amendments, plan.rewrite)?,
            None => amended.clone(),
        };
        match self.action {
            CursorAction::EditDeadLetters | CursorAction::Replay if is_for_copy => {
                amend(&message, &[], plan.copy_rewrite)
            }
            // The attempts of a retry are counted in its lane.
            CursorAction::Reschedule => {
                amend(&message, &[], Rewrite { max_attempts: None, ..plan.copy_rewrite })
            }
            _ => Ok(message),
        }
    }
}

/// The edits of one cursor, grouped by the engine call or the table write that they need.
#[derive(Default)]
struct EditBatch {
    settle: Vec<SelectedMessage>,
    dead_letter: Vec<SelectedMessage>,
    reschedule: Vec<SelectedMessage>,
    /// The retries that get a body of their own.
    use_copies: Vec<SelectedMessage>,
    redeliver: Vec<(Offset, LogEntry)>,
    notes_to_erase: Vec<DeliveryId>,

    dead_letters_to_delete: Vec<Offset>,
    /// New dead letters, and existing dead letters with the edited message.
    dead_letters_to_write: Vec<DeadLetterRow>,
    replays: BTreeMap<Offset, StoredMessage>,
    /// The messages of `dead_letter`, until the engine has turned them into dead letters.
    messages_to_dead_letter: BTreeMap<Offset, StoredMessage>,
}

impl EditBatch {
    fn add(&mut self, edit: &CursorEdit, command: &AdminCommand) -> Result<()> {
        let &CursorEdit { planned, in_group, action } = edit;
        match action {
            CursorAction::Settle | CursorAction::SettleWaiting => {
                self.settle.extend(&in_group.pending)
            }
            CursorAction::Redeliver => {
                self.settle.extend(&in_group.pending);
                if let Some(offset) = planned.inspected.location.offset() {
                    self.add_replay(offset, planned.amended.clone())?;
                }
            }
            CursorAction::DeadLetter => {
                for pending in &in_group.pending {
                    self.dead_letter.push(*pending);
                    let message = edit.copy(pending.offset, false)?;
                    self.messages_to_dead_letter.insert(pending.offset, message);
                }
            }
            CursorAction::Reschedule => {
                self.reschedule.extend(&in_group.pending);
                let has_own_body = planned.plan.copy_rewrite.body.is_some();
                for logged in in_group.pending.iter().filter(|it| has_own_body && !it.replayed) {
                    self.use_copies.push(*logged);
                    self.replays.insert(logged.offset, edit.copy(logged.offset, true)?);
                }
            }
            _ => {}
        }
        for copy in &in_group.copies {
            let offset = copy.offset;
            let Some(cause) = &copy.dead_letter else {
                self.replays.insert(offset, edit.copy(offset, false)?);
                continue;
            };
            match (action, command.selects_dead_letter(cause)) {
                (CursorAction::Settle, _) | (CursorAction::DeleteDeadLetters, true) => {
                    self.dead_letters_to_delete.push(offset);
                }
                (CursorAction::Replay, true) => {
                    self.dead_letters_to_delete.push(offset);
                    self.add_replay(offset, edit.copy(offset, true)?)?;
                }
                (_, is_selected) => {
                    let DeadLetterCause { dead_at, attempts, reason } = cause.clone();
                    let message = edit.copy(offset, is_selected)?;
                    let row = DeadLetterRow { offset, dead_at, attempts, reason, message };
                    self.dead_letters_to_write.push(row);
                }
            }
        }
        Ok(())
    }

    fn add_replay(&mut self, offset: Offset, message: StoredMessage) -> Result<()> {
        self.redeliver.push((offset, message.entry(None)?));
        self.replays.insert(offset, message);
        Ok(())
    }

    fn moves_cursor(&self) -> bool {
        self.settle.len()
            + self.dead_letter.len()
            + self.reschedule.len()
            + self.redeliver.len()
            + self.notes_to_erase.len()
            + self.dead_letters_to_delete.len()
            > 0
    }
}

/// Applies `edits` to the locked cursor. The caller must save `row`.
pub async fn edit_cursor(
    tx: &mut Session,
    row: &mut CursorRow,
    edits: &[CursorEdit<'_>],
    command: &AdminCommand<'_>,
    now: Millis,
) -> Result<()> {
    let mut batch = EditBatch::default();
    edits.iter().try_for_each(|edit| batch.add(edit, command))?;
    if row.state.delivered() > 0 {
        let erased = edits.iter().map(|edit| edit.planned).filter(|it| it.plan.rewrite.erase);
        let mut offsets = Vec::from_iter(erased.filter_map(|it| it.inspected.location.offset()));
        offsets.sort_unstable();
        batch.notes_to_erase = tx.list_noted_deliveries(row.id, &offsets).await?;
    }
    if let Some(mode) =
        edits.first().filter(|_| batch.moves_cursor()).map(|it| it.in_group.reader.feed.mode)
        && let Some(mut changes) = run_engine(tx, row, mode, &batch, command, now).await?
    {
        for NewDeadLetter { message: pending, reason } in std::mem::take(&mut changes.dead_letters)
        {
            let (offset, attempts) = (pending.offset, pending.failures);
            let message = batch.messages_to_dead_letter.remove(&offset);
            batch.dead_letters_to_write.extend(message.map(|message| DeadLetterRow {
                offset,
                dead_at: now,
                attempts,
                reason,
                message,
            }));
        }
        batch.replays.retain(|offset, _| !changes.finished_replays.contains(offset));
        tx.delete_replays(row.id, std::mem::take(&mut changes.finished_replays)).await?;
        (row.progress, row.state) = (changes.progress, changes.state.clone());
        tx.update_delivery_state(&[(row.id, changes)]).await?;
    }
    tx.delete_dead_letters(row.id, batch.dead_letters_to_delete).await?;
    tx.insert_dead_letters(row.id, &batch.dead_letters_to_write).await?;
    tx.upsert_replays(row.id, &Vec::from_iter(batch.replays)).await
}

/// Runs the edits through the engine, and returns the changes to store.
async fn run_engine(
    tx: &mut Session,
    row: &CursorRow,
    mode: Mode,
    batch: &EditBatch,
    command: &AdminCommand<'_>,
    now: Millis,
) -> Result<Option<Changes>> {
    let cursor = &mut Cursor::new(mode, row.progress, row.state.clone());
    let dead = Disposition::Dead { reason: DEAD_REASON.to_owned() };
    let due_at = command.due_at(now);
    tx.run_cursor_operation(row.id, cursor, |it| {
        it.dismiss(&batch.settle, &Disposition::Settled, now)
    })
    .await?;
    tx.run_cursor_operation(row.id, cursor, |it| it.dismiss(&batch.dead_letter, &dead, now))
        .await?;
    tx.run_cursor_operation(row.id, cursor, |it| {
        it.reschedule(&batch.reschedule, due_at, command.attempts_left(), now)
    })
    .await?;
    tx.run_cursor_operation(row.id, cursor, |it| it.use_copies(&batch.use_copies, now)).await?;
    tx.run_cursor_operation(row.id, cursor, |it| it.redeliver(&batch.redeliver, now)).await?;
    tx.run_cursor_operation(row.id, cursor, |it| it.erase_notes(&batch.notes_to_erase)).await?;
    tx.run_cursor_operation(row.id, cursor, Cursor::pass_dismissed).await?;
    cursor.subtract_dead_letters(batch.dead_letters_to_delete.len());
    tx.run_cursor_operation(row.id, cursor, |it| it.require_bounds()).await?;
    Ok(cursor.take_changes())
}
