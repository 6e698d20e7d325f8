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
mod walk;

use std::time::{Duration, Instant};

use rowmq_api::{
    Code, Found, MessageId, Problem, Report, ReportQuery, Resolution, Search, StoredMessage, Tally,
};
use rowmq_engine::NEVER;
use rowmq_store::Period;

use self::{criteria::Criteria, site::Whereabouts, walk::Walk};
use super::{Broker, timestamp};
use crate::failure::Result;

/// A request starts no further step after this, and answers with a `next`.
const PAGE_TIME: Duration = Duration::from_millis(250);
const PAGE_BYTES: usize = 8 << 20;
const PAGE_MESSAGES: u32 = 100;

impl Broker {
    /// One message, with its trace.
    pub async fn message(&self, id: MessageId) -> Result<StoredMessage> {
        let (_turn, mut session, snapshot) = self.storage.browse().await?;
        let found = Whereabouts::of(&mut session, &snapshot, id).await?;
        let Whereabouts { site, place, message } = found.ok_or_else(|| no_message(id))?;
        let cases = site.cases(&mut session, vec![(place, message)]).await?;
        cases.first().ok_or_else(|| no_message(id))?.traced(&site)
    }

    pub async fn search(&self, search: &Search) -> Result<Found> {
        let (_turn, mut session, snapshot) = self.storage.browse().await?;
        let criteria = Criteria::new(search, &snapshot)?;
        let mut walk = Walk::new(&criteria, &snapshot, search.cursor.as_deref())?;
        let limit = search.limit.unwrap_or(PAGE_MESSAGES) as usize;
        let (started, mut found, mut bytes) = (Instant::now(), Found::default(), 0);
        while let Some((site, cases)) =
            walk.step(&mut session, limit - found.messages.len()).await?
        {
            for case in cases {
                bytes += case.message.record.bytes().len();
                found.messages.push(case.describe(&site, criteria.group())?);
            }
            if found.messages.len() >= limit
                || bytes >= PAGE_BYTES
                || started.elapsed() >= PAGE_TIME
            {
                break;
            }
        }
        found.next = walk.position();
        Ok(found)
    }

    pub async fn report(&self, query: &ReportQuery) -> Result<Report> {
        let (mut session, snapshot) = self.storage.read().await?;
        let topic = query.topic.as_ref().map(|name| snapshot.topic(name)).transpose()?;
        let period = if query.by == Resolution::Day { Period::DAY } else { Period::MINUTE };
        let millis = |time: jiff::Timestamp| time.as_millisecond();
        let times = query.from.map_or(0, millis)..query.to.map_or(NEVER, millis);
        let tallies = session.tallies(topic.map(|topic| topic.id), period, times).await?;
        let mut report = Report::default();
        report.periods = tallies
            .into_iter()
            .map(|(start, counts)| Tally::new(timestamp(start), counts))
            .collect();
        Ok(report)
    }
}

fn no_message(id: MessageId) -> Problem {
    let detail =
        format!("there is no message {id}; it was cancelled, or its retention has run out");
    Problem::new(Code::NotFound, detail)
}
