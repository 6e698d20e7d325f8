//! Listing and replaying the messages that a group gave up on.

use std::sync::Arc;

use rowmq_api::{DeadLetter, DeadLetters, Invalid, Name, PageQuery, Replay, Replayed};
use rowmq_engine::Offset;
use rowmq_store::{CursorId, DeadRow, Group, Session, Stored};

use super::{Broker, timestamp};
use crate::{
    commit::{Target, Work},
    failure::Result,
};

const BEFORE_ALL: Offset = -1;
/// A page ends early once its messages add up to this.
const PAGE_BYTES: i64 = 8 << 20;

impl Broker {
    /// Dead letters are listed by partition, and within one in the order of the log.
    pub async fn dead_letters(&self, group: &Name, query: &PageQuery) -> Result<DeadLetters> {
        let start = query.cursor.as_deref().map_or(Ok((0, BEFORE_ALL)), parse_position)?;
        let (mut session, snapshot) = self.storage.read().await?;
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
    pub async fn replay(&self, name: &Name, replay: Replay) -> Result<Replayed> {
        let cursors = {
            let (mut session, snapshot) = self.storage.read().await?;
            cursors_with_dead(&mut session, snapshot.group(name)?).await?
        };
        let ids: Option<Arc<[_]>> = (!replay.all).then(|| replay.ids.into());
        let mut count = 0;
        for (cursor, dead) in cursors {
            // Stopping at the count keeps messages that die meanwhile from making this endless.
            let (mut after, enough) = (BEFORE_ALL, count + dead.unsigned_abs());
            while count < enough {
                let work = Work::Replay { cursor, after, ids: ids.clone() };
                let replayed =
                    self.dispatcher.submit(Target::Group(name.clone()), work).await?.replayed;
                let Some(last) = replayed.last() else { break };
                (after, count) = (*last, count + replayed.len() as u64);
            }
        }
        Ok(Replayed::new(count))
    }
}

/// By id, each with its number of dead letters.
async fn cursors_with_dead(session: &mut Session, group: &Group) -> Result<Vec<(CursorId, i64)>> {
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
