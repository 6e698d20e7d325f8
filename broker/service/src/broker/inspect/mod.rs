//! Finds single messages, traces them, and edits them on an admin's command.
//!
//! No table has a row for each message. So a message's status and trace are derived on request,
//! from the rows that delivery keeps anyway. A *copy* of a message is a dead letter or a replay,
//! which is stored outside the log.
//!
//! | Module | Job |
//! |---|---|
//! | `partition` | One partition and the cursors that read it. Loads their rows for some messages |
//! | `cursor_rows`, `message` | Derive each message's status from those rows. No I/O |
//! | `locate` | Finds a message by its id |
//! | `criteria`, `scan` | The conditions of a search, and the scan that finds matches in bounded steps |
//! | `tail` | Reads the newest messages, or those after a position |
//! | `plan` | Decides what an admin's command does to one message. No I/O |
//! | `apply`, `cursor_edit` | Apply the plans, in a transaction that locks the partition and all its cursors |
//! | `commands` | The operations that change messages |

mod apply;
mod commands;
mod criteria;
mod cursor_edit;
mod cursor_rows;
mod locate;
mod message;
mod partition;
mod plan;
mod scan;
mod tail;

use std::time::{Duration, Instant};

use rowmq_api::{Code, Found, Kind, MessageId, Name, Problem, Search, Span, Status, StoredMessage};
use rowmq_commit::Result;
use rowmq_engine::Millis;

use self::{criteria::Criteria, locate::LocatedMessage, scan::Scan};
use super::{Broker, Caller};

/// After this time, a request that has done its minimum work starts no further step, and returns a
/// `next` position.
const PAGE_TIME: Duration = Duration::from_millis(150);
const PAGE_BYTES: usize = 8 << 20;
const PAGE_MESSAGES: u32 = 100;

impl Broker {
    /// Returns one message with its trace. A member who may not see the topic may still read a
    /// message that was meant for one of the member's groups.
    pub async fn get_message(
        &self,
        caller: &Caller,
        id: MessageId,
        group: Option<&Name>,
    ) -> Result<StoredMessage> {
        let (_permit, mut session, snapshot) = self.storage.bulk_read().await?;
        let scope = caller.scope(&snapshot.catalog)?;
        let found = LocatedMessage::find(&mut session, &snapshot, id).await?;
        let LocatedMessage { view, location, message } = found.ok_or_else(|| no_message(id))?;
        let inspected = view.inspect(&mut session, vec![(location, message)]).await?.pop();
        let mut inspected = inspected.ok_or_else(|| no_message(id))?;
        if let Err(refusal) = scope.check(&snapshot.catalog, Kind::Topic, &view.topic.name) {
            inspected.statuses.retain(|it| {
                let was_meant =
                    matches!(it.status, Status::Ready | Status::Dead) || !it.deliveries.is_empty();
                was_meant && scope.includes(&it.reader.group.spec.application)
            });
            inspected.statuses.first().ok_or(refusal)?;
        }
        inspected.statuses.retain(|it| it.reader.is_of(group));
        inspected.describe_with_trace(&view)
    }

    /// Returns a time that is after all that has happened, and before all that happens after this
    /// call. The clock counts whole milliseconds, so this waits for the next one.
    pub async fn as_of(&self) -> Result<Millis> {
        let next = self.snapshot().await?.now + Span::MILLISECOND;
        tokio::time::sleep(Duration::from_millis(1)).await;
        Ok(next)
    }

    pub async fn search(&self, caller: &Caller, search: &Search) -> Result<Found> {
        let (_permit, mut session, snapshot) = self.storage.bulk_read().await?;
        let started = Instant::now();
        let mut criteria = Criteria::new(search, &snapshot, caller.scope(&snapshot.catalog)?)?;
        criteria.narrow(&mut session, &snapshot).await?;
        let mut scan = Scan::new(&criteria, &snapshot, search.cursor.as_deref())?;
        let limit = search.limit.unwrap_or(PAGE_MESSAGES) as usize;
        let (mut found, mut bytes) = (Found::default(), 0);
        while let Some((view, matches)) =
            scan.step(&mut session, limit - found.messages.len()).await?
        {
            for inspected in matches {
                bytes += inspected.message.record.bytes().len();
                found.messages.push(inspected.describe(&view, criteria.group())?);
            }
            if found.messages.len() >= limit || bytes >= PAGE_BYTES || scan.may_pause(started) {
                break;
            }
        }
        found.next = scan.position();
        Ok(found)
    }
}

fn no_message(id: MessageId) -> Problem {
    let detail =
        format!("there is no message {id}; it was cancelled, or its retention has run out");
    Problem::new(Code::NotFound, detail)
}
