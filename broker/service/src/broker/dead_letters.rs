//! Lists and replays the dead letters of a group.

use std::sync::Arc;

use rowmq_api::{
    DeadLetter, DeadLetterQuery, DeadLetters, Deed, Invalid, MessageId, Name, Object, Replay,
    Replayed,
};
use rowmq_commit::{Result, Target, Work};
use rowmq_engine::{Offset, timestamp};
use rowmq_store::{CursorId, DeadLetterRow, Group, Session, StoredMessage};
use serde_json::json;

use super::{Broker, Caller, Right, audit::truncate_detail};

const BEFORE_ALL: Offset = Offset(-1);
/// A page ends early when its messages reach this size.
const PAGE_BYTES: usize = 8 << 20;
/// The number of dead letters whose reasons one statement reads.
const REASONS_PER_READ: i64 = 1000;
/// A page ends early when it has passed over this many dead letters with other reasons.
const MAX_REASONS_PER_PAGE: i64 = 20_000;

impl Broker {
    /// Lists dead letters by partition, and within a partition by offset.
    pub async fn dead_letters(
        &self,
        caller: &Caller,
        group: &Name,
        query: &DeadLetterQuery,
    ) -> Result<DeadLetters> {
        let start =
            query.cursor.as_deref().map_or(Ok((CursorId(0), BEFORE_ALL)), parse_position)?;
        let (mut session, snapshot) = self.storage.read().await?;
        caller.check(&snapshot.catalog, Right::Consume(group))?;
        let group = snapshot.group(group)?;
        let (mut page, mut bytes, mut last) = (DeadLetters::default(), 0, start);
        let mut reasons_left = MAX_REASONS_PER_PAGE;
        for (cursor, _) in cursors_with_dead_letters(&mut session, group).await? {
            let Some(feed) = group.feed_of(cursor).filter(|_| cursor >= start.0) else { continue };
            let mut after = if cursor == start.0 { start.1 } else { BEFORE_ALL };
            loop {
                if reasons_left <= 0 {
                    page.next = Some(format!("{cursor}.{after}"));
                    return Ok(page);
                }
                // Read one row more than fits, to learn whether there is a next page.
                let wanted = query.limit as usize + 1 - page.messages.len();
                let step = read_step(&mut session, cursor, after, query.reason.as_deref(), wanted);
                let Some(step) = step.await? else { break };
                for row in step.rows {
                    if page.messages.len() == query.limit as usize || bytes >= PAGE_BYTES {
                        page.next = Some(format!("{}.{}", last.0, last.1));
                        return Ok(page);
                    }
                    (last, bytes) =
                        ((cursor, row.offset), bytes + row.message.record.bytes().len());
                    page.messages.push(dead_letter(feed.topic.clone(), row)?);
                }
                (after, reasons_left) = (step.end, reasons_left - step.passed_over);
            }
        }
        Ok(page)
    }

    /// Replays dead letters in steps that commit separately. A replay that fails can be repeated.
    pub async fn replay(
        &self,
        caller: &Caller,
        name: &Name,
        mut replay: Replay,
    ) -> Result<Replayed> {
        let (mut session, snapshot) = self.storage.read().await?;
        caller.check(&snapshot.catalog, Right::Consume(name))?;
        let cursors = cursors_with_dead_letters(&mut session, snapshot.group(name)?).await?;
        // Give the connection back before waiting for the commit batches, which need one too.
        drop(session);
        let (mut count, mut result) = (0, Ok(()));
        for (cursor, dead) in cursors {
            let mut cursor_replay =
                CursorReplay { broker: self, group: name, cursor, count: &mut count };
            result = match &replay.reason {
                Some(reason) => cursor_replay.with_reason(reason, dead).await,
                None => {
                    cursor_replay
                        .run((!replay.all).then(|| replay.ids.as_slice().into()), dead)
                        .await
                }
            };
            if result.is_err() {
                break;
            }
        }
        if count > 0 {
            // A reason may quote a message, which must not stay in the audit log after it is erased.
            replay.reason = replay.reason.map(|_| "*".to_owned());
            let mut entry = self.audit_entry(caller, Deed::Replay, Object::Group, name);
            (entry.count, entry.detail) = (Some(count), truncate_detail(json!(replay).to_string()));
            self.audit_after_commit(entry).await;
        }
        result.map(|()| Replayed::new(count))
    }
}

/// Some consecutive dead letters of one cursor, without those that have another reason.
struct Step {
    rows: Vec<DeadLetterRow>,
    /// The offset up to which the dead letters have been read.
    end: Offset,
    passed_over: i64,
}

/// Reads up to `wanted` dead letters above `after`. Returns `None` at the cursor's end.
async fn read_step(
    session: &mut Session,
    cursor: CursorId,
    after: Offset,
    reason: Option<&str>,
    wanted: usize,
) -> Result<Option<Step>> {
    let Some(reason) = reason else {
        let rows = session.list_dead_letters(cursor, after, None, wanted).await?;
        return Ok(rows.last().map(|row| row.offset).map(|end| Step { rows, end, passed_over: 0 }));
    };
    let infos = session.list_dead_letter_infos(cursor, Some(after), REASONS_PER_READ).await?;
    let Some(last) = infos.last().map(|it| it.offset) else { return Ok(None) };
    let ids = Vec::from_iter(infos.iter().filter(|it| it.reason == reason).map(|it| it.id));
    let mut rows = session.list_dead_letters(cursor, after, Some(&ids), wanted).await?;
    // After a seek, a message can have a second dead letter, further on and with another reason.
    let end = rows.last().map_or(last, |row| row.offset.min(last));
    rows.retain(|row| row.offset <= end && row.reason.as_deref().unwrap_or_default() == reason);
    let passed_over = (infos.partition_point(|it| it.offset <= end) as i64) - rows.len() as i64;
    Ok(Some(Step { rows, end, passed_over }))
}

/// A replay within one cursor. Each method stops after `dead` dead letters, the number at the
/// start. Otherwise messages that are dead-lettered again could keep the replay running for ever.
struct CursorReplay<'a> {
    broker: &'a Broker,
    group: &'a Name,
    cursor: CursorId,
    count: &'a mut u64,
}

impl CursorReplay<'_> {
    async fn run(&mut self, ids: Option<Arc<[MessageId]>>, dead: i64) -> Result<()> {
        let (mut after, enough) = (BEFORE_ALL, *self.count + dead.unsigned_abs());
        while *self.count < enough {
            let work = Work::Replay { cursor: self.cursor, after, ids: ids.clone() };
            let group = Target::Group(self.group.clone());
            let replayed = self.broker.forwarder.submit(group, work).await?.replayed;
            let Some(last) = replayed.last() else { break };
            (after, *self.count) = (*last, *self.count + replayed.len() as u64);
        }
        Ok(())
    }

    async fn with_reason(&mut self, reason: &str, mut dead: i64) -> Result<()> {
        let mut after = BEFORE_ALL;
        while dead > 0 {
            let mut session = self.broker.storage.store.read().await?;
            let step = session
                .list_dead_letter_infos(self.cursor, Some(after), dead.min(REASONS_PER_READ))
                .await?;
            drop(session);
            let Some(last) = step.last() else { break };
            (after, dead) = (last.offset, dead - step.len() as i64);
            let ids: Arc<[_]> =
                step.iter().filter(|it| it.reason == reason).map(|it| it.id).collect();
            self.run(Some(ids.clone()), ids.len() as i64).await?;
        }
        Ok(())
    }
}

/// Returns the group's cursors that have dead letters, sorted by id, each with their number.
pub(super) async fn cursors_with_dead_letters(
    session: &mut Session,
    group: &Group,
) -> Result<Vec<(CursorId, i64)>> {
    let snapshots = session.list_cursor_snapshots(group.cursors().collect()).await?;
    let mut cursors: Vec<_> = snapshots
        .iter()
        .map(|it| (it.cursor, it.progress.dead))
        .filter(|(_, dead)| *dead > 0)
        .collect();
    cursors.sort_unstable();
    Ok(cursors)
}

fn parse_position(text: &str) -> Result<(CursorId, Offset), Invalid> {
    let position = text.split_once('.').and_then(|(cursor, offset)| {
        cursor.parse().ok().map(CursorId).zip(offset.parse().ok().map(Offset))
    });
    position
        .ok_or_else(|| Invalid::new("cursor", "is not a position; send the previous page's next"))
}

fn dead_letter(topic: Name, row: DeadLetterRow) -> Result<DeadLetter> {
    let StoredMessage { id, published_at, record } = row.message;
    let mut letter = DeadLetter::new(
        id,
        topic,
        record.decode()?,
        timestamp(published_at),
        timestamp(row.dead_at),
    );
    (letter.attempts, letter.reason) = (row.attempts, row.reason);
    Ok(letter)
}
