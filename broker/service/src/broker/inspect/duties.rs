//! One cursor's part in an admin's order: its state, and its copies of the messages.

use std::collections::BTreeMap;

use rowmq_api::Mode;
use rowmq_engine::{Changes, Cursor, Death, Fate, LogEntry, Millis, Offset, Subject};
use rowmq_store::{CursorRow, DeadRow, Result, Session, Stored};

use super::{
    case::{Case, Stand},
    ruling::{Order, Step},
};

const DEAD_REASON: &str = "marked dead by an admin";

/// What the cursor has to do with one message, which has been amended already.
pub(super) struct Duty<'a> {
    pub case: &'a Case,
    pub stand: &'a Stand,
    pub step: Step,
}

/// The duties, sorted by what they ask of the engine and of the tables.
#[derive(Default)]
struct Work {
    settle: Vec<Subject>,
    kill: Vec<Subject>,
    reschedule: Vec<Subject>,
    redeliver: Vec<(Offset, LogEntry)>,
    /// The dead letters that go, and those that stay.
    forget: Vec<Offset>,
    dead: Vec<DeadRow>,
    replays: BTreeMap<Offset, Stored>,
    killed: BTreeMap<Offset, Stored>,
}

impl Work {
    fn add(&mut self, &Duty { case, stand, step }: &Duty) -> Result<()> {
        let message = &case.message;
        match step {
            Step::Settle | Step::Redeliver => self.settle.extend(&stand.pending),
            Step::Kill => {
                self.kill.extend(&stand.pending);
                self.killed.extend(stand.pending.iter().map(|it| (it.offset, message.clone())));
            }
            Step::Reschedule => self.reschedule.extend(&stand.pending),
            Step::Leave | Step::Forget | Step::Revive => {}
        }
        let mut again = Vec::from_iter(case.place.offset().filter(|_| step == Step::Redeliver));
        for copy in &stand.copies {
            let offset = copy.offset;
            match (copy.death.clone(), step) {
                (None, _) => drop(self.replays.insert(offset, message.clone())),
                (Some(_), Step::Settle | Step::Forget | Step::Revive) => {
                    self.forget.push(offset);
                    again.extend(Some(offset).filter(|_| step == Step::Revive));
                }
                (Some((dead_at, attempts, reason)), _) => {
                    self.dead.push(DeadRow {
                        offset,
                        dead_at,
                        attempts,
                        reason,
                        message: message.clone(),
                    });
                }
            }
        }
        for offset in again {
            self.redeliver.push((offset, message.entry(None)?));
            self.replays.insert(offset, message.clone());
        }
        Ok(())
    }

    fn moves_cursor(&self) -> bool {
        self.settle.len()
            + self.kill.len()
            + self.reschedule.len()
            + self.redeliver.len()
            + self.forget.len()
            > 0
    }
}

/// The caller saves `row`.
pub(super) async fn amend_cursor(
    tx: &mut Session,
    row: &mut CursorRow,
    duties: &[Duty<'_>],
    order: &Order<'_>,
    now: Millis,
) -> Result<()> {
    let mut work = Work::default();
    duties.iter().try_for_each(|duty| work.add(duty))?;
    if let Some(mode) =
        duties.first().filter(|_| work.moves_cursor()).map(|it| it.stand.reader.feed.mode)
        && let Some(mut changes) = decide(tx, row, mode, &work, order, now).await?
    {
        for Death { ticket, reason } in std::mem::take(&mut changes.deaths) {
            let (offset, attempts) = (ticket.offset, ticket.failures);
            let message = work.killed.remove(&offset);
            work.dead.extend(message.map(|message| DeadRow {
                offset,
                dead_at: now,
                attempts,
                reason,
                message,
            }));
        }
        work.replays.retain(|offset, _| !changes.finished_replays.contains(offset));
        tx.forget_replays(row.id, std::mem::take(&mut changes.finished_replays)).await?;
        (row.progress, row.ledger) = (changes.progress, changes.ledger.clone());
        tx.save_exceptions(&[(row.id, changes)]).await?;
    }
    tx.forget_dead(row.id, work.forget).await?;
    tx.bury(row.id, &work.dead).await?;
    tx.save_replays(row.id, &Vec::from_iter(work.replays)).await
}

async fn decide(
    tx: &mut Session,
    row: &CursorRow,
    mode: Mode,
    work: &Work,
    order: &Order<'_>,
    now: Millis,
) -> Result<Option<Changes>> {
    let cursor = &mut Cursor::new(mode, row.progress, row.ledger.clone());
    let (dead, due_at) = (Fate::Dead { reason: DEAD_REASON.to_owned() }, order.due_at(now));
    tx.drive(row.id, cursor, |it| it.dismiss(&work.settle, &Fate::Settled, now)).await?;
    tx.drive(row.id, cursor, |it| it.dismiss(&work.kill, &dead, now)).await?;
    tx.drive(row.id, cursor, |it| {
        it.reschedule(&work.reschedule, due_at, order.attempts_left(), now)
    })
    .await?;
    tx.drive(row.id, cursor, |it| it.redeliver(&work.redeliver, now)).await?;
    cursor.forget_dead(work.forget.len());
    Ok(cursor.take_changes())
}
