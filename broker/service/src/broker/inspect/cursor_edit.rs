//! Applies an admin's command to one cursor: to its state, its dead letters and its replays.

use std::collections::BTreeMap;

use rowmq_api::Mode;
use rowmq_engine::{
    Changes, Cursor, Disposition, LogEntry, Millis, NewDeadLetter, Offset, SelectedMessage,
};
use rowmq_store::{CursorRow, DeadLetterCause, DeadLetterRow, Result, Session, StoredMessage};

use super::{
    message::{GroupStatus, InspectedMessage},
    plan::{AdminCommand, CursorAction},
};

const DEAD_REASON: &str = "marked dead by an admin";

/// What the cursor must do with one message. The message already contains the edit.
pub(super) struct CursorEdit<'a> {
    pub inspected: &'a InspectedMessage,
    pub in_group: &'a GroupStatus,
    pub action: CursorAction,
}

/// The edits of one cursor, grouped by the engine call or the table write that they need.
#[derive(Default)]
struct EditBatch {
    settle: Vec<SelectedMessage>,
    dead_letter: Vec<SelectedMessage>,
    reschedule: Vec<SelectedMessage>,
    redeliver: Vec<(Offset, LogEntry)>,

    dead_letters_to_delete: Vec<Offset>,
    /// New dead letters, and existing dead letters with the edited message.
    dead_letters_to_write: Vec<DeadLetterRow>,
    replays: BTreeMap<Offset, StoredMessage>,
    /// The messages of `dead_letter`, until the engine has turned them into dead letters.
    messages_to_dead_letter: BTreeMap<Offset, StoredMessage>,
}

impl EditBatch {
    fn add(&mut self, &CursorEdit { inspected, in_group, action }: &CursorEdit) -> Result<()> {
        let message = &inspected.message;
        match action {
            CursorAction::Settle | CursorAction::Redeliver => self.settle.extend(&in_group.pending),
            CursorAction::DeadLetter => {
                self.dead_letter.extend(&in_group.pending);
                self.messages_to_dead_letter
                    .extend(in_group.pending.iter().map(|it| (it.offset, message.clone())));
            }
            CursorAction::Reschedule => self.reschedule.extend(&in_group.pending),
            CursorAction::Keep | CursorAction::DeleteDeadLetters | CursorAction::Replay => {}
        }
        let mut redelivered = Vec::from_iter(
            inspected.location.offset().filter(|_| action == CursorAction::Redeliver),
        );
        for copy in &in_group.copies {
            let offset = copy.offset;
            match (copy.dead_letter.clone(), action) {
                (None, _) => drop(self.replays.insert(offset, message.clone())),
                (
                    Some(_),
                    CursorAction::Settle | CursorAction::DeleteDeadLetters | CursorAction::Replay,
                ) => {
                    self.dead_letters_to_delete.push(offset);
                    redelivered.extend(Some(offset).filter(|_| action == CursorAction::Replay));
                }
                (Some(DeadLetterCause { dead_at, attempts, reason }), _) => {
                    self.dead_letters_to_write.push(DeadLetterRow {
                        offset,
                        dead_at,
                        attempts,
                        reason,
                        message: message.clone(),
                    });
                }
            }
        }
        for offset in redelivered {
            self.redeliver.push((offset, message.entry(None)?));
            self.replays.insert(offset, message.clone());
        }
        Ok(())
    }

    fn moves_cursor(&self) -> bool {
        self.settle.len()
            + self.dead_letter.len()
            + self.reschedule.len()
            + self.redeliver.len()
            + self.dead_letters_to_delete.len()
            > 0
    }
}

/// Applies `edits` to the locked cursor. The caller must save `row`.
pub(super) async fn edit_cursor(
    tx: &mut Session,
    row: &mut CursorRow,
    edits: &[CursorEdit<'_>],
    command: &AdminCommand<'_>,
    now: Millis,
) -> Result<()> {
    let mut batch = EditBatch::default();
    edits.iter().try_for_each(|edit| batch.add(edit))?;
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
    tx.run_cursor_operation(row.id, cursor, |it| it.redeliver(&batch.redeliver, now)).await?;
    cursor.subtract_dead_letters(batch.dead_letters_to_delete.len());
    tx.run_cursor_operation(row.id, cursor, |it| it.require_bounds()).await?;
    Ok(cursor.take_changes())
}
