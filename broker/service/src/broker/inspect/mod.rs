//! Finding single messages, telling their story and changing them by hand.
//!
//! No table has a row for each message. So a message's status and its trace are worked out when
//! they are asked for, from what delivery keeps anyway.
//!
//! | Module | Job |
//! |---|---|
//! | `site` | One partition and the cursors that read it. Loads the evidence on some of its messages |
//! | `evidence`, `case` | Judge from that where each message stands. No I/O |
//! | `criteria`, `walk` | Which messages a search wants, and how it gets to them in bounded steps |
//! | `tail` | The newest messages, and those that have come since |
//! | `ruling` | What an admin's order means for one message. No I/O |
//! | `amend`, `duties` | Carry rulings out, in a transaction that holds the partition and all its cursors |
//! | `orders` | The calls that change messages |

mod amend;
mod case;
mod criteria;
mod duties;
mod evidence;
mod orders;
mod ruling;
mod site;
mod tail;
mod walk;

use std::time::{Duration, Instant};

use rowmq_api::{Code, Found, Kind, MessageId, Problem, Search, Status, StoredMessage};
use rowmq_commit::Result;

use self::{criteria::Criteria, site::Whereabouts, walk::Walk};
use super::{Broker, Caller};

/// A request that has done its share starts no further step after this, and answers with a `next`.
const PAGE_TIME: Duration = Duration::from_millis(150);
const PAGE_BYTES: usize = 8 << 20;
const PAGE_MESSAGES: u32 = 100;

impl Broker {
    /// One message, with its trace. A member may read what is delivered to a group of theirs, too.
    pub async fn message(&self, caller: &Caller, id: MessageId) -> Result<StoredMessage> {
        let (_turn, mut session, snapshot) = self.storage.browse().await?;
        let scope = caller.scope(&snapshot.catalog)?;
        let found = Whereabouts::of(&mut session, &snapshot, id).await?;
        let Whereabouts { site, place, message } = found.ok_or_else(|| no_message(id))?;
        let cases = site.cases(&mut session, vec![(place, message)]).await?;
        let mut case = cases.into_iter().next().ok_or_else(|| no_message(id))?;
        if let Err(refusal) = scope.check(&snapshot.catalog, Kind::Topic, &site.topic.name) {
            case.stands.retain(|it| {
                let was_meant =
                    matches!(it.status, Status::Ready | Status::Dead) || !it.deliveries.is_empty();
                was_meant && scope.has(&it.reader.group.spec.application)
            });
            case.stands.first().ok_or(refusal)?;
        }
        case.traced(&site)
    }

    pub async fn search(&self, caller: &Caller, search: &Search) -> Result<Found> {
        let (_turn, mut session, snapshot) = self.storage.browse().await?;
        let started = Instant::now();
        let mut criteria = Criteria::new(search, &snapshot, caller.scope(&snapshot.catalog)?)?;
        criteria.narrow(&mut session, &snapshot).await?;
        let mut walk = Walk::new(&criteria, &snapshot, search.cursor.as_deref())?;
        let limit = search.limit.unwrap_or(PAGE_MESSAGES) as usize;
        let (mut found, mut bytes) = (Found::default(), 0);
        while let Some((site, cases)) =
            walk.step(&mut session, limit - found.messages.len()).await?
        {
            for case in cases {
                bytes += case.message.record.bytes().len();
                found.messages.push(case.describe(&site, criteria.group())?);
            }
            if found.messages.len() >= limit || bytes >= PAGE_BYTES || walk.may_pause(started) {
                break;
            }
        }
        found.next = walk.position();
        Ok(found)
    }
}

fn no_message(id: MessageId) -> Problem {
    let detail =
        format!("there is no message {id}; it was cancelled, or its retention has run out");
    Problem::new(Code::NotFound, detail)
}
