//! Listing and replaying the messages that a group gave up on.

use std::sync::Arc;

use rowmq_api::{
    DeadLetter, DeadLetters, Deed, Invalid, MessageId, Name, Object, PageQuery, Replay, Replayed,
};
use rowmq_commit::{Result, Target, Work};
use rowmq_engine::Offset;
use rowmq_store::{CursorId, DeadRow, Group, Session, Stored};
use serde_json::json;

use super::{Broker, Caller, Right, audit::shortened};
use crate::time::timestamp;

const BEFORE_ALL: Offset = -1;
/// A page ends early once its messages add up to this.
const PAGE_BYTES: i64 = 8 << 20;
/// The dead letters whose reasons are read at once.
const SCAN_STEP: i64 = 1000;

impl Broker {
    /// Dead letters are listed by partition, and within one in the order of the log.
    pub async fn dead_letters(
        &self,
        caller: &Caller,
        group: &Name,
        query: &PageQuery,
    ) -> Result<DeadLetters> {
        let start = query.cursor.as_deref().map_or(Ok((0, BEFORE_ALL)), parse_position)?;
        let (mut session, snapshot) = self.storage.read().await?;
        caller.check(&snapshot.catalog, Right::Consume(group))?;
        let group = snapshot.group(group)?;
        let (mut page, mut bytes, mut last) = (DeadLetters::default(), 0, start);
        for (cursor, _) in cursors_with_dead(&mut session, group).await? {
            let Some(feed) = group.feed_of(cursor).filter(|_| cursor >= start.0) else { continue };
            let mut after = if cursor == start.0 { start.1 } else { BEFORE_ALL };
            loop {
                // One more than fits tells whether there is a next page.
                let wanted = query.limit as usize + 1 - page.messages.len();
                let rows = session.dead_letters(cursor, after, None, wanted).await?;
                let Some(end) = rows.last().map(|row| row.offset) else { break };
                for row in rows {
                    if page.messages.len() == query.limit as usize || bytes >= PAGE_BYTES {
                        page.next = Some(format!("{}.{}", last.0, last.1));
                        return Ok(page);
                    }
                    (last, bytes) = ((cursor, row.offset), bytes + row.message.record.size());
                    page.messages.push(dead_letter(feed.topic.clone(), row)?);
                }
                after = end;
            }
        }
        Ok(page)
    }

    /// Works in steps that commit one by one, so a replay that fails can simply be repeated.
    pub async fn replay(&self, caller: &Caller, name: &Name, replay: Replay) -> Result<Replayed> {
        let (mut session, snapshot) = self.storage.read().await?;
        caller.check(&snapshot.catalog, Right::Consume(name))?;
        let cursors = cursors_with_dead(&mut session, snapshot.group(name)?).await?;
        drop(session);
        let (mut count, mut result) = (0, Ok(()));
        for (cursor, dead) in cursors {
            let mut revival = Revival { broker: self, group: name, cursor, count: &mut count };
            result = match &replay.reason {
                Some(reason) => revival.with_reason(reason, dead).await,
                None => {
                    revival.run((!replay.all).then(|| replay.ids.as_slice().into()), dead).await
                }
            };
            if result.is_err() {
                break;
            }
        }
        if count > 0 {
            let mut entry = self.entry(caller, Deed::Replay, Object::Group, name);
            (entry.count, entry.detail) = (Some(count), shortened(json!(replay).to_string()));
            self.audit_afterwards(entry).await;
        }
        result.map(|()| Replayed::new(count))
    }
}

/// A replay within one cursor. It looks at no more than the `dead` letters that there were at its
/// start, so that messages which die meanwhile do not make it endless.
struct Revival<'a> {
    broker: &'a Broker,
    group: &'a Name,
    cursor: CursorId,
    count: &'a mut u64,
}

impl Revival<'_> {
    async fn run(&mut self, ids: Option<Arc<[MessageId]>>, dead: i64) -> Result<()> {
        let (mut after, enough) = (BEFORE_ALL, *self.count + dead.unsigned_abs());
        while *self.count < enough {
            let work = Work::Replay { cursor: self.cursor, after, ids: ids.clone() };
            let group = Target::Group(self.group.clone());
            let replayed = self.broker.dispatcher.submit(group, work).await?.replayed;
            let Some(last) = replayed.last() else { break };
            (after, *self.count) = (*last, *self.count + replayed.len() as u64);
        }
        Ok(())
    }

    async fn with_reason(&mut self, reason: &str, mut dead: i64) -> Result<()> {
        let mut after = BEFORE_ALL;
        while dead > 0 {
            let mut session = self.broker.storage.store.read().await?;
            let step = session.obituaries(self.cursor, Some(after), dead.min(SCAN_STEP)).await?;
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

/// By id, each with its number of dead letters.
pub(super) async fn cursors_with_dead(
    session: &mut Session,
    group: &Group,
) -> Result<Vec<(CursorId, i64)>> {
    let surveys = session.survey(group.cursors().collect()).await?;
    let mut cursors: Vec<_> = surveys
        .iter()
        .map(|it| (it.cursor, it.progress.dead))
        .filter(|(_, dead)| *dead > 0)
        .collect();
    cursors.sort_unstable();
    Ok(cursors)
}

fn parse_position(text: &str) -> Result<(CursorId, Offset), Invalid> {
    let position = text
        .split_once('.')
        .and_then(|(cursor, offset)| cursor.parse().ok().zip(offset.parse().ok()));
    position
        .ok_or_else(|| Invalid::new("cursor", "is not a position; send the previous page's next"))
}

fn dead_letter(topic: Name, row: DeadRow) -> Result<DeadLetter> {
    let Stored { id, published_at, record } = row.message;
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
